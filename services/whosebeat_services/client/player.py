"""Plays recordings into ingest, as bedside monitors would."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from whosebeat.recording import Recording
from whosebeat_services.client.api_client import Client, signal_body

# More than the partial window that an earlier replay may have left, and than any gap that is filled in.
_BETWEEN_REPLAYS = timedelta(minutes=2)


@dataclass(frozen=True)
class Bed:
    stream_id: str
    recording: Recording
    claimed: str | None = None
    ward: str | None = None
    bed: str | None = None


async def play(
    client: Client, beds: Sequence[Bed], chunk_s: float, speed: float, on_progress: Callable[[float], None]
) -> datetime:
    """Send all beds side by side, at `speed` times real time (0: flat out). Returns their start time."""
    # An earlier replay that was faster than real time has left the stream's clock in the future.
    earlier = [status for bed in beds if (status := await client.status(bed.stream_id))]
    start = max([datetime.now(UTC).replace(microsecond=0), *(s.time + _BETWEEN_REPLAYS for s in earlier)])
    duration_s = max(bed.recording.duration_s for bed in beds)
    began = time.monotonic()
    for step in range(math.ceil(duration_s / chunk_s)):
        from_s, to_s = step * chunk_s, (step + 1) * chunk_s
        if speed:
            await asyncio.sleep(began + min(to_s, duration_s) / speed - time.monotonic())
        await asyncio.gather(*(_send(client, bed, start, from_s, to_s) for bed in beds))
        on_progress(min(to_s, duration_s))
    return start


async def _send(client: Client, bed: Bed, start: datetime, from_s: float, to_s: float) -> None:
    chunk = bed.recording.slice(from_s, to_s)
    if chunk.duration_s:
        first_sample = start + timedelta(seconds=round(from_s * chunk.fs) / chunk.fs)
        body = signal_body(chunk, first_sample, patient_id=bed.claimed, ward=bed.ward, bed=bed.bed)
        await client.send_chunk(bed.stream_id, body)
