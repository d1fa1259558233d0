"""Runs a stage's batches and ticks, on Faust or embedded, and wraps what it refuses."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from whosebeat.errors import InputError
from whosebeat_services.base import metrics
from whosebeat_services.base.sealing import seal
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.stage import (
    SOURCES,
    DeadLetter,
    Publisher,
    Record,
    Stage,
    TooLargeError,
)
from whosebeat_services.stores.redis_client import REDIS_OUTAGE, ConflictError

log = logging.getLogger(__name__)
T = TypeVar("T")
_READERS = {topic: name for name, topic in SOURCES.items()}
_TICK_S = 1.0
_RETRY_S = 0.5
# As base64 this stays under a broker's default limit, so a dead letter is never refused in its turn.
_DEAD_LETTER_BYTES = 700_000


def each_or_error(step: Callable[[Sequence[T]], list[Any]], items: Sequence[T]) -> list[Any]:
    """Run a step on all items at once, which is quicker. One that fails gets its exception as its result."""
    try:
        return step(items) if items else []
    except Exception as error:
        return [error] if len(items) == 1 else [each_or_error(step, [item])[0] for item in items]


def start_metrics(stage: Stage) -> None:
    for metric in (metrics.MESSAGES_CONSUMED, metrics.MESSAGES_PRODUCED, metrics.BATCH_SECONDS):
        metric.labels(stage.name)
    metrics.DEAD_LETTERS.labels(stage.source)
    metrics.REFUSALS.labels(stage.name, "dead_letter")


def dead_letter(record: Record, error: Exception) -> Record:
    """Wrap a record that cannot be processed. Retrying it would stop every stream on its partition."""
    if isinstance(error, MemoryError):
        raise error  # The machine's fault, not the record's.
    refused = isinstance(error, InputError)
    reason = str(error) if refused else f"{type(error).__name__}: {error}"
    metrics.DEAD_LETTERS.labels(record.topic).inc()
    metrics.REFUSALS.labels(_READERS.get(record.topic, ""), "dead_letter").inc()
    log.warning(
        "dead letter from %s, partition %s, offset %s",
        record.topic,
        record.partition,
        record.offset,
        exc_info=None if refused else error,
    )
    value = record.sealed or (record.value if record.index is None else seal(record.value, record.topic))
    letter = DeadLetter(
        reason=reason[:1000].encode(errors="replace").decode(),
        topic=record.topic,
        partition=record.partition,
        offset=record.offset,
        value_base64=value[:_DEAD_LETTER_BYTES],
        truncated=len(value) > _DEAD_LETTER_BYTES,
    )
    key = record.key and record.key[:1000]
    headers = (("content-type", b"application/json"),)
    return Record(topics.DEAD_LETTER, key, msgspec.json.encode(letter), headers)


async def run_batch(stage: Stage, batch: Sequence[Record], publisher: Publisher) -> None:
    """Process and deliver a batch. When this returns, and not before, the batch may be acknowledged."""
    outage_logged = False
    with metrics.BATCH_SECONDS.labels(stage.name).time():
        while True:
            try:
                outcome = await stage.process(batch)
                await _deliver(outcome.records, publisher)
                if outcome.on_delivered:
                    await outcome.on_delivered()
                break
            except ConflictError:
                log.info("%s: another replica moved a stream on; reading its state again", stage.name)
            except REDIS_OUTAGE as error:
                if not outage_logged:
                    log.warning("%s is waiting for Redis (%s)", stage.name, type(error).__name__)
                outage_logged = True
                await asyncio.sleep(_RETRY_S)
    metrics.MESSAGES_CONSUMED.labels(stage.name).inc(len(batch))
    metrics.MESSAGES_PRODUCED.labels(stage.name).inc(len(outcome.records))


async def _deliver(records: Sequence[Record], publisher: Publisher) -> None:
    try:
        await publisher.publish(records)
    except TooLargeError as error:
        await publisher.publish([_refused_for_size(record) for record in error.records])


def _refused_for_size(record: Record) -> Record:
    reason = (
        f"its {len(record.value):,} bytes are over the max.message.bytes of {record.topic}; "
        "`whosebeat topics --update` raises that"
    )
    log.error("a window gets no verdict: %s", reason)
    return dead_letter(replace(record, sealed=seal(record.value, record.topic)), InputError(reason))


async def run_ticks(stage: Stage, publisher: Publisher, every_s: float = _TICK_S) -> None:
    while type(stage).tick is not Stage.tick:
        await asyncio.sleep(every_s)
        try:
            await publisher.publish(await stage.tick())
        except REDIS_OUTAGE:
            await asyncio.sleep(_RETRY_S)
