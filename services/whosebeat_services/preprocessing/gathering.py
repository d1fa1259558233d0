"""Keeps chunks in memory until they can complete a window, so that Redis is written once for each window.

Kafka still has them: the runner commits no further than `unfinished`. Gathering only decides when a
stream's messages are fed, never their order, so the windows are the same with any timing.
"""

import time
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from whosebeat_services.contracts.messages import Chunk, CountedChunk, Timeout
from whosebeat_services.contracts.stage import Record
from whosebeat_services.preprocessing.assembly import Assembler
from whosebeat_services.preprocessing.windowing import Stretch

Arrival: TypeAlias = tuple[Record, Chunk | CountedChunk | Timeout]

_LONGEST_S = 15  # A window's length, and a margin. This reaches streams that have stopped.
_MOST_CHUNKS = 200


@dataclass(slots=True)
class Gathered:
    stretch: Stretch
    since: float
    records: list[Record] = field(default_factory=list)
    received_us: list[int] = field(default_factory=list)
    """Of each record. The decoded chunks are not kept: freeing them later would cost more than reading."""
    completing: Chunk | CountedChunk | None = None
    """The last record's chunk, if the stretch ends with it."""


class Due(NamedTuple):
    """What a stream must be fed now, in this order."""

    gathered: Gathered | None
    arrivals: list[Arrival]


class Gathering:
    def __init__(self) -> None:
        self._streams: dict[str, Gathered] = {}
        """Oldest first."""
        self._first_offsets: dict[int | None, dict[str, int]] = defaultdict(dict)
        """By partition and stream."""

    def take(self, arrivals: Iterable[Arrival], *, is_idle: bool) -> dict[str, Due]:
        """When idle, everything is due.

        A batch may fail and come again. Its chunks then no longer follow on, so they are due, and the
        stream's journal knows them for repeats.
        """
        due, oldest_kept = {}, time.monotonic() - _LONGEST_S
        for stream_id, old in self._streams.items():
            if old.since > oldest_kept and not is_idle:
                break
            if old.records:
                due[stream_id] = Due(old, [])
        for record, message in arrivals:
            if (stream_id := message.stream_id) in due:
                due[stream_id].arrivals.append((record, message))
                continue
            if (gathered := self._streams.get(stream_id)) is None:
                due[stream_id] = Due(None, [(record, message)])
                continue
            records = gathered.records
            if (
                isinstance(message, Timeout)
                or record.offset is None
                or len(records) >= _MOST_CHUNKS
                or not gathered.stretch.add(message, record.value)
            ):
                due[stream_id] = Due(gathered if records else None, [(record, message)])
                continue
            if not records:
                self._first_offsets[record.partition][stream_id] = record.offset
            records.append(record)
            gathered.received_us.append(message.received_us)
            if gathered.stretch.missing <= 0:
                gathered.completing, due[stream_id] = message, Due(gathered, [])
        return due

    def settle(self, saved: Mapping[str, Assembler]) -> None:
        """Call once the streams that were due are saved."""
        now = time.monotonic()
        for stream_id, assembler in saved.items():
            if (fed := self._streams.pop(stream_id, None)) and fed.records:
                del self._first_offsets[fed.records[0].partition][stream_id]
            if stretch := assembler.stretch():
                self._streams[stream_id] = Gathered(stretch, now)
        while self._streams:
            stream_id, gathered = next(iter(self._streams.items()))
            if gathered.records or gathered.since > now - _LONGEST_S:
                break
            del self._streams[stream_id]

    def unfinished(self) -> dict[int, int]:
        return {part or 0: min(firsts.values()) for part, firsts in self._first_offsets.items() if firsts}

    def clear(self) -> None:
        self._streams.clear()
        self._first_offsets.clear()
