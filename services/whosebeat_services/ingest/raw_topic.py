"""Chunks that gateways publish to `ecg.raw`."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from whosebeat.errors import InputError
from whosebeat_services.base import metrics
from whosebeat_services.base.clock import now_us
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.bodies import FieldError, Signal, checked_text, is_plain, parse_signal
from whosebeat_services.contracts.counted import sample_count
from whosebeat_services.contracts.limits import ORDINARY_BODY_BYTES
from whosebeat_services.contracts.stage import Outcome, Record, Stage
from whosebeat_services.hosting.stages import dead_letter
from whosebeat_services.ingest.chunks import Intake, parse_chunk
from whosebeat_services.ingest.shortcut import quick_record

_MOST_HELD_BYTES = 2**24
_QUICK_AT_ONCE = 500  # Then requests get their turn.


class RawChunks(Stage):
    name = "ingest"
    source = topics.RAW

    def __init__(self, intake: Intake) -> None:
        self._intake = intake

    def is_paused(self) -> bool:
        return self._intake.backlog.is_full or self._intake.backlog.is_paused

    async def process(self, batch: Sequence[Record]) -> Outcome:
        outputs, waiting = await _quickly(batch) if self._intake.claims.are_as_sent else ([], deque(batch))
        held_bytes = 0
        while waiting:
            if held_bytes >= _MOST_HELD_BYTES:  # Compressed chunks grow a lot, so they go out in parts.
                await self._intake.publisher.publish(outputs)
                metrics.MESSAGES_PRODUCED.labels(self.name).inc(len(outputs))
                outputs, held_bytes = [], 0
            if ordinary := _take_ordinary(waiting):
                read = _parse_some(ordinary, parse_signal)
                await asyncio.sleep(0)
            else:
                read = await asyncio.to_thread(_parse_some, waiting, parse_chunk)
            results = await self._intake.records_of_each(read.stream_ids, read.signals)
            outputs += read.refused
            held_bytes += read.size_bytes
            for record, result in zip(read.records, results, strict=True):
                outputs += [dead_letter(record, result)] if isinstance(result, InputError) else result
        return Outcome(outputs)


async def _quickly(batch: Sequence[Record]) -> tuple[list[Record], deque[Record]]:
    """Return the usual chunks' records, and what is left. No chunk overtakes one of its own stream."""
    done, left, detoured = [], deque[Record](), {None, b""}
    for first in range(0, len(batch), _QUICK_AT_ONCE):
        received_us = now_us()
        for record in batch[first : first + _QUICK_AT_ONCE]:
            if record.key not in detoured and (quick := quick_record(record.value, record.key, received_us)):
                done.append(quick)
            else:
                left.append(record)
                detoured.add(record.key)
        await asyncio.sleep(0)
    return done, left


@dataclass(slots=True)
class _Read:
    records: list[Record] = field(default_factory=list)
    stream_ids: list[str] = field(default_factory=list)
    signals: list[Signal] = field(default_factory=list)
    refused: list[Record] = field(default_factory=list)
    size_bytes: int = 0


def _take_ordinary(waiting: deque[Record]) -> deque[Record]:
    """So few that they need no thread, and stay in the CPU's cache from one step to the next."""
    taken, room = deque[Record](), ORDINARY_BODY_BYTES
    while waiting and (room := room - len(value := waiting[0].value)) >= 0 and is_plain(value):
        taken.append(waiting.popleft())
    return taken


def _parse_some(waiting: deque[Record], parse: Callable[[bytes], Signal]) -> _Read:
    read = _Read()
    while waiting and read.size_bytes < _MOST_HELD_BYTES:
        record = waiting.popleft()
        try:
            if record.key is None:
                raise FieldError("key", "must be the stream id, which keeps a stream's chunks in order")
            stream_id = checked_text("key", record.key.decode(errors="surrogateescape"))
            signal = parse(record.value)
        except Exception as error:
            read.refused.append(dead_letter(record, error))
            continue
        read.records.append(record)
        read.stream_ids.append(stream_id)
        read.signals.append(signal)
        read.size_bytes += 4 * sample_count(signal.recording)
    return read
