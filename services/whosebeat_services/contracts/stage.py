"""The contract between a stage and whatever hosts it, Faust or the embedded run."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import msgspec

from whosebeat_services.contracts import topics

SOURCES = {
    "ingest": topics.RAW,
    "preprocessing": topics.CHUNKS,
    "delineation": topics.WINDOWS,
    "features": topics.BEAT_BUNDLES,
    "matcher": topics.FEATURES,
}
TARGETS = dict(zip(SOURCES, (*topics.SEALED, topics.IDENTITIES), strict=True))


@dataclass(frozen=True, slots=True)
class Record:
    topic: str
    key: bytes | None
    value: bytes
    headers: tuple[tuple[str, bytes], ...] = ()
    partition: int | None = None
    offset: int | None = None
    """Set on records read from Kafka. The embedded run has no log, and never replays."""
    sealed: bytes | None = None
    """The value as Kafka has it, where that is encrypted. A dead letter keeps it so."""


@dataclass(frozen=True)
class Outcome:
    records: Sequence[Record]
    on_delivered: Callable[[], Awaitable[None]] | None = None
    """Called once the broker has every record, and before the batch is acknowledged."""


class DeadLetter(msgspec.Struct, frozen=True, kw_only=True):
    """A message that was refused, where it came from, and why."""

    version: Literal[1] = 1
    reason: str
    topic: str
    partition: int | None
    offset: int | None
    value_base64: bytes
    truncated: bool


class Publisher(Protocol):
    async def publish(self, records: Sequence[Record]) -> None:
        """Return once the broker has every record, in order per key. Waits while it is away or full."""

    async def is_ready(self) -> bool:
        """Whether a record published now would be taken."""


class Stage:
    """Turns a batch of records into a batch of records.

    A batch may come again, whole or in part, and must then do no harm. A bad record becomes a dead
    letter. Any exception but a Redis outage or a conflict ends the process, with the batch unacknowledged.
    """

    name: str
    source: str

    async def process(self, batch: Sequence[Record]) -> Outcome:
        raise NotImplementedError

    async def tick(self) -> Sequence[Record]:
        """Called every `TICK_S`, also while a batch is in progress, for work that no record triggers."""
        return ()

    def is_paused(self) -> bool:
        """While it is, records wait on their topic."""
        return False


def group_of(stage_name: str) -> str:
    return f"whosebeat-{stage_name}"
