"""Faust, made to hand an agent whole fetches and to commit only what the agent has finished.

Faust's own path tracks each message, drops those in hand at a rebalance, and counts its buffers in
messages. Here nothing that was fetched is ever dropped, and the next fetch waits for the batch before it.
So between two fetches the consumer's positions are exactly what has been read. A stage may hold some of that
in memory: the commit then stops short of it, and its metadata tells how far the stage has read.

No other file uses Faust's private parts. `test_faust_overrides.py` fails when a release changes them.
"""

import asyncio
import logging
import time
from collections import OrderedDict
from collections.abc import Awaitable, Coroutine, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, TypeVar

import faust
from aiokafka.consumer.fetcher import FetchResult
from aiokafka.errors import KafkaError
from faust.app.base import BootStrategy as DefaultBootStrategy
from faust.transport.drivers import aiokafka as driver
from mode.utils.queues import FlowControlEvent, ThrowableQueue

from whosebeat_services.broker.cluster import READ_TO
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.stage import Record

T = TypeVar("T")

# Gateways send a trickle. The broker gathers it, and every later stage then works in the same rhythm.
# The bytes are 2,000 chunks of a second. More would take the stages so long that verdicts came late.
_RAW_GATHERS_MS, _RAW_ENOUGH_BYTES = 900, 2_400_000
_FETCH_WAIT_MS = 1500
_POLL_MS = 1500
# After 0.1 s aiokafka would ask for the partitions that had nothing, and the others would wait for that.
_PREFETCH_AFTER_S = 30
_COMMIT_WAIT_S = 3
_RECOMMIT_S = 10


def _as_record(part: Any, message: Any) -> Record:
    return Record(part.topic, message.key, message.value or b"", (), part.partition, message.offset)


class _Fetched(OrderedDict[Any, Any]):
    """aiokafka's fetches by partition. Each message becomes a `Record` at once, which is far cheaper."""

    def __setitem__(self, part: Any, result: Any) -> None:
        if isinstance(result, FetchResult):
            result._partition_records._consumer_record = _as_record
        super().__setitem__(part, result)


class _Thread(driver.AIOKafkaConsumerThread):
    """Its coroutines run on the consumer's thread, which keeps up the heartbeat while a stage computes."""

    _finished: tuple[Any, dict[Any, tuple[int, int]]] = (None, {})
    """The assignment, and for each partition the offset to commit and the one to read next."""
    _committed: tuple[Any, dict[Any, tuple[int, int]]] = (None, {})
    _fetched_under: Any = None
    _committed_at = 0.0

    def _create_consumer(self, loop: Any) -> Any:
        consumer = super()._create_consumer(loop)
        consumer._fetch_max_wait_ms = _FETCH_WAIT_MS
        if self.consumer.topic == topics.RAW:  # type: ignore[attr-defined]
            consumer._fetch_max_wait_ms, consumer._fetch_min_bytes = _RAW_GATHERS_MS, _RAW_ENOUGH_BYTES
        consumer._isolation_level = "read_committed"  # Or a gateway's aborted transaction would be judged.
        return consumer

    async def _keepalive2(self) -> None:
        """It wakes both threads every second. `_thread_keepalive` and the runner do that already."""

    async def fetch(self, most: int) -> tuple[list[Record], bool]:
        consumer = self._ensure_consumer()
        if not isinstance((fetcher := consumer._fetcher)._records, _Fetched):
            fetcher._records, fetcher._prefetch_backoff = _Fetched(fetcher._records), _PREFETCH_AFTER_S
        fetched = await consumer.getmany(timeout_ms=_POLL_MS, max_records=most)
        before, self._fetched_under = self._fetched_under, consumer._subscription.subscription.assignment
        is_new = before is not self._fetched_under
        return list(chain.from_iterable(fetched.values())), is_new

    async def stay_in_group(self) -> None:
        with self._ensure_consumer()._subscription.fetch_context():
            pass

    async def finish(self, unfinished: Mapping[int, int]) -> None:
        assignment = self._ensure_consumer()._subscription.subscription.assignment
        if assignment and assignment is self._fetched_under:
            read = {part: position.offset for part, position in assignment.all_consumed_offsets().items()}
            offsets = {part: (min(at, unfinished.get(part.partition, at)), at) for part, at in read.items()}
            self._finished = (assignment, offsets)

    async def commit_finished(self) -> None:
        assignment, offsets = finished = self._finished
        # Repeated now and then, in case a commit of the partition's last owner came in late.
        is_due = finished != self._committed or time.monotonic() - self._committed_at > _RECOMMIT_S
        if offsets and assignment.active and is_due:
            # After a failure the next commit makes up for it, or the messages come again.
            with suppress(KafkaError, TimeoutError):
                async with asyncio.timeout(_COMMIT_WAIT_S):
                    await self._ensure_consumer().commit(
                        {part: (done, f"{READ_TO}{read}") for part, (done, read) in offsets.items()}
                    )
                self._committed, self._committed_at = finished, time.monotonic()

    async def lag(self) -> int:
        consumer, (assignment, finished) = self._ensure_consumer(), self._finished
        waiting = 0
        for part, end in (await consumer.end_offsets(list(consumer.assignment()))).items():
            is_known = part in finished and assignment.active
            waiting += max(0, end - (finished[part][1] if is_known else await consumer.committed(part) or 0))
        return waiting


class BatchConsumer(driver.Consumer):
    _thread: _Thread
    topic: str

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.in_hand = asyncio.Lock()
        """Hold it from a fetch's return until `finish`. A rebalance waits for it."""

    async def fetch(self, most: int) -> tuple[list[Record], bool]:
        """Also says whether the partitions were dealt out anew, and so are read from their commits again."""
        return await self._call(self._thread.fetch(most))

    async def stay_in_group(self) -> None:
        """Counts as a fetch. aiokafka leaves the group when it has long seen none, until the next."""
        await self._call(self._thread.stay_in_group())

    async def finish(self, unfinished: Mapping[int, int]) -> None:
        """What was fetched so far may be committed, short of these offsets in these partitions."""
        await self._call(self._thread.finish(unfinished))

    async def commit_finished(self) -> None:
        await self._call(self._thread.commit_finished())

    async def lag(self) -> int:
        """The messages on this member's partitions that are not finished, by the broker's count."""
        return await self._call(self._thread.lag())

    async def subscribe(self, topics: Any) -> None:
        await super().subscribe([self.topic])

    async def on_partitions_revoked(self, revoked: Any) -> None:
        async with self.in_hand:
            await self.commit_finished()
        await super().on_partitions_revoked(revoked)

    async def perform_seek(self) -> None:
        """aiokafka starts each assignment from the committed offsets by itself."""

    async def verify_all_partitions_active(self) -> None:
        """It goes by Faust's record of each message. `health.Watchdog` does its job."""

    async def _drain_messages(self, fetcher: Any) -> None:
        """The runner fetches."""

    def _new_consumer_thread(self) -> _Thread:
        return _Thread(self, loop=self.loop, beacon=self.beacon)

    def _call(self, work: Coroutine[Any, Any, T]) -> Awaitable[T]:
        # Not `call_thread`: its two workers can both be waiting for a broker that is away.
        return asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, self._thread.thread_loop))


class BatchApp(faust.App):
    logger = logging.getLogger("faust.app")

    class BootStrategy(DefaultBootStrategy):
        enable_kafka_producer = False
        enable_sensors = False  # They would wake every second, to count messages that pass them by.

    def batch_consumer(self, topic: str) -> BatchConsumer:
        """Call it once, before the app starts."""
        transport: Any = self.transport
        transport.Consumer = BatchConsumer
        consumer: Any = self.consumer
        consumer.topic = topic
        return consumer

    def FlowControlQueue(self, maxsize: int | None = None, **_: Any) -> ThrowableQueue:
        """A channel's queue that a rebalance neither closes nor empties."""
        return ThrowableQueue(flow_control=FlowControlEvent(initially_suspended=False))
