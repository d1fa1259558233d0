"""How an assembler is stored: a snapshot, and the messages fed since.

A chunk that completes no window is only appended, so a partial window is not rewritten with each one. That
is rare on Kafka, where such chunks are gathered in memory.
"""

import logging
from dataclasses import dataclass, field
from typing import Any, Literal

import msgspec

from whosebeat.errors import InputError
from whosebeat.packing import pack, unpack
from whosebeat_services.contracts.messages import Chunk, CountedChunk, Timeout
from whosebeat_services.contracts.stage import Record
from whosebeat_services.preprocessing.assembly import Assembled, Assembler
from whosebeat_services.preprocessing.gathering import Gathered
from whosebeat_services.stores.erasures import Erased
from whosebeat_services.stores.stream_states import Change

log = logging.getLogger(__name__)

_LONGEST_JOURNAL = 200
_MESSAGE: Any = Chunk | CountedChunk | Timeout


class _Position(msgspec.Struct, frozen=True):
    """The last record fed. The time tells a replay from a new Kafka whose offsets start again."""

    partition: int | None = None
    offset: int | None = None
    latest_received_us: int = 0
    index: int = 0


class _Snapshot(msgspec.Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    assembler: Assembler


def read_message(value: bytes) -> Chunk | CountedChunk | Timeout:
    return unpack(value, _MESSAGE)


def _feedable(message: Chunk | CountedChunk | Timeout) -> Chunk | Timeout:
    return message.in_millivolts() if isinstance(message, CountedChunk) else message


@dataclass
class JournaledAssembler:
    assembler: Assembler = field(default_factory=Assembler)
    _position: _Position = field(default_factory=_Position)
    _stored: int = -1
    """How many messages Redis has after the snapshot. Unknown for a new or unreadable state."""
    _unsaved: list[bytes] = field(default_factory=list)
    _snapshot_due: bool = True
    _has_forgotten: bool = False

    @classmethod
    def restore(cls, fields: dict[str, bytes]) -> "JournaledAssembler":
        if not fields:
            return cls()
        try:
            assembler = unpack(fields["snapshot"], _Snapshot).assembler
            length = sum(name.isdigit() for name in fields)
            for number in range(length):
                assembler.feed(_feedable(read_message(fields[str(number)])))
            return cls(assembler, unpack(fields["position"], _Position), length, [], False)
        except (InputError, KeyError):
            log.exception("a stream's partial window cannot be read; the stream starts afresh")
            return cls()

    def feed(self, record: Record, message: Chunk | CountedChunk | Timeout) -> Assembled:
        """Feed a message, unless Kafka is delivering it for the second time."""
        if self._has_seen(record, message.received_us):
            return Assembled([], [])
        self._move_to(record, message.received_us)
        claimed = self.assembler.run and self.assembler.run.claimed
        result = self.assembler.feed(_feedable(message))
        self._unsaved.append(record.value)
        # The journal must not go on holding a patient whom the assembler, and so an erasure, no longer sees.
        has_moved_on = claimed != (self.assembler.run and self.assembler.run.claimed)
        self._snapshot_due |= bool(result.windows or result.irregularities) or has_moved_on
        return result

    def feed_gathered(self, gathered: Gathered, last: Chunk | CountedChunk) -> Assembled | None:
        """A quicker `feed` for each of its records. None, with nothing changed, if that cannot be done."""
        records, has_run = gathered.records, self.assembler.run is not None
        if self._has_seen(records[0], gathered.received_us[0]):
            return None
        if (result := self.assembler.feed_stretch(gathered.stretch, last)) is None:
            return None
        self._move_to(records[-1], max(gathered.received_us))
        self._snapshot_due |= bool(result.windows) or not has_run
        self._unsaved += [record.value for record in records]
        return result

    def forget(self, erased: Erased) -> None:
        self._has_forgotten |= self.assembler.forget(erased)

    def take_change(self) -> Change | None:
        """Return what must be written for the messages fed since the last call."""
        unsaved, self._unsaved = self._unsaved, []
        has_forgotten, self._has_forgotten = self._has_forgotten, False
        if not (unsaved or has_forgotten):
            return None
        position = {"position": pack(self._position)}
        if self._snapshot_due or has_forgotten or self._stored + len(unsaved) > _LONGEST_JOURNAL:
            snapshot, has_entries = pack(_Snapshot(assembler=self.assembler)), self._stored != 0
            self._stored, self._snapshot_due = 0, False
            return Change({"snapshot": snapshot, **position}, replace=has_entries)
        entries = {str(number): value for number, value in enumerate(unsaved, self._stored)}
        self._stored += len(unsaved)
        return Change(entries | position, renew=False)

    def _has_seen(self, record: Record, received_us: int) -> bool:
        last = self._position
        return (
            record.offset is not None
            and last.offset is not None
            and record.partition == last.partition
            and (record.offset, record.index or 0) <= (last.offset, last.index)
            and received_us <= last.latest_received_us
        )

    def _move_to(self, record: Record, received_us: int) -> None:
        latest_us = max(self._position.latest_received_us, received_us)
        self._position = _Position(record.partition, record.offset, latest_us, record.index or 0)
