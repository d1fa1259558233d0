"""Chunks that gateways publish to `ecg.raw`."""

import asyncio
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from whosebeat.errors import InputError
from whosebeat_services.base import metrics
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.bodies import FieldError, Signal, checked_text
from whosebeat_services.contracts.counted import sample_count
from whosebeat_services.contracts.stage import Outcome, Record, Stage
from whosebeat_services.hosting.stages import dead_letter
from whosebeat_services.ingest.chunks import Intake, parse_chunk

_MOST_HELD_BYTES = 2**24


class RawChunks(Stage):
    name = "ingest"
    source = topics.RAW

    def __init__(self, intake: Intake) -> None:
        self._intake = intake

    def is_paused(self) -> bool:
        return self._intake.backlog.is_full or self._intake.backlog.is_paused

    async def process(self, batch: Sequence[Record]) -> Outcome:
        waiting, outputs = deque(batch), list[Record]()
        while waiting:
            # Compressed chunks grow a lot, so a batch of them goes out in parts.
            await self._intake.publisher.publish(outputs)
            metrics.MESSAGES_PRODUCED.labels(self.name).inc(len(outputs))
            read, outputs = await asyncio.to_thread(_parse_some, waiting)
            results = await self._intake.records_of_each(read.stream_ids, read.signals)
            for record, result in zip(read.records, results, strict=True):
                outputs += [dead_letter(record, result)] if isinstance(result, InputError) else result
        return Outcome(outputs)


class _Read(NamedTuple):
    records: list[Record]
    stream_ids: list[str]
    signals: list[Signal]


def _parse_some(waiting: deque[Record]) -> tuple[_Read, list[Record]]:
    read, refused, size = _Read([], [], []), [], 0
    while waiting and size < _MOST_HELD_BYTES:
        record = waiting.popleft()
        try:
            if record.key is None:
                raise FieldError("key", "must be the stream id, which keeps a stream's chunks in order")
            stream_id = checked_text("key", record.key.decode(errors="surrogateescape"))
            signal = parse_chunk(record.value)
        except Exception as error:
            refused.append(dead_letter(record, error))
            continue
        read.records.append(record)
        read.stream_ids.append(stream_id)
        read.signals.append(signal)
        size += 4 * sample_count(signal.recording)
    return read, refused
