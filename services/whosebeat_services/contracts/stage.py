"""The contract between a stage and whatever hosts it, Faust or the embedded run."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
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


class Record(msgspec.Struct, gc=False):
    topic: str
    key: bytes | None
    value: bytes
    headers: tuple[tuple[str, bytes], ...] = ()
    partition: int | None = None
    offset: int | None = None
    """Set on records read from Kafka. The embedded run has no log, and never replays."""
    sealed: bytes | None = None
    """The value as Kafka has it, where that is encrypted. A dead letter keeps it so."""
    index: int | None = None
    """Its place in the parcel that it came in. A parcel's records share one offset."""
    samples_at: slice | None = None
    """Where the value holds 16-bit samples, which a parcel compresses in their own way."""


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


class TooLargeError(Exception):
    """The broker refused these records for their size. It has all the others."""

    def __init__(self, records: Sequence[Record]) -> None:
        super().__init__(f"Kafka refused {len(records)} messages as too large")
        self.records = records


class Publisher(Protocol):
    async def publish(self, records: Sequence[Record]) -> None:
        """Return once the broker has every record, in order per key. Waits while it is away or full.

        Raises `TooLargeError`, but only for records over a broker's default limit.
        """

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
        """Called about once a second or more, also during a batch, for work that no record triggers."""
        return ()

    def is_paused(self) -> bool:
        """While it is, records wait on their topic."""
        return False

    def unfinished(self) -> Mapping[int, int]:
        """By partition, the offset of the first record that it holds only in memory. No commit passes it.

        An empty batch tells the stage that nothing more is coming for now, so that it finishes them.
        """
        return {}

    def forget_unfinished(self) -> None:
        """The partitions were dealt out anew, so those records come again, here or elsewhere."""


def group_of(stage_name: str) -> str:
    return f"whosebeat-{stage_name}"
