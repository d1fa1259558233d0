"""Hosts any stage on Faust, in the one way that loses no message (see docs/architecture.md)."""

import asyncio
import logging
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import faust
from aiokafka.errors import KafkaError

from whosebeat.errors import InputError
from whosebeat_services.base import metrics
from whosebeat_services.base.sealing import MissingKeyError, sealed_with, unseal
from whosebeat_services.base.settings import Settings
from whosebeat_services.broker.admin import bootstrap_servers
from whosebeat_services.broker.kafka_connection import security_options
from whosebeat_services.contracts import parcels, topics
from whosebeat_services.contracts.stage import Publisher, Record, Stage, group_of
from whosebeat_services.hosting.faust_overrides import BatchApp
from whosebeat_services.hosting.stages import dead_letter, run_batch

log = logging.getLogger(__name__)

_SMALLEST_BATCH, _LARGEST_BATCH = 8, 8000  # Of Kafka's records.
_BATCH_S = 0.5  # What a batch should take. Commits, rebalances and SIGTERM all wait for the one in hand.
_BATCH_EVERY_S = 0.2  # Messages gather for this long: a batch has its own cost, and warms the caches.
_PARTITION_BUFFER_BYTES = 2**20
_COMMIT_S, _LAG_S, _PAUSED_S = 2, 8, 0.5
_LAG_ANSWER_S = 10
_DRAIN_S, _LEAVE_S = 10, 5


@dataclass
class _Batch:
    messages: list[Record]
    done: asyncio.Event = field(default_factory=asyncio.Event)


class FaustRunner:
    def __init__(
        self, stage: Stage, publisher: Publisher, kafka: str, settings: Settings | None = None
    ) -> None:
        self._stage, self._publisher = stage, publisher
        self._key_wait_s = (settings or Settings()).max_backlog_s / 2
        self._error: BaseException | None = None
        self._assigned, self._lacks_key = False, False
        self._agent_started = asyncio.Event()
        self._progress_at = time.monotonic()
        self._messages_per_record = 1.0
        """In recent parcels. Kafka counts only records."""
        self._tasks: list[asyncio.Task[None]] = []
        # Faust makes folders for its tables as it starts, even with none to keep.
        self._folder = tempfile.TemporaryDirectory(prefix="whosebeat-faust-")
        self._app = BatchApp(
            group_of(stage.name),
            broker=[f"kafka://{server}" for server in bootstrap_servers(kafka)],
            broker_credentials=_credentials(settings),
            datadir=self._folder.name,
            web_enabled=False,
            topic_allow_declare=False,
            topic_disable_leader=True,
            table_standby_replicas=0,  # No tables, so Faust leaves the assignment to aiokafka.
            consumer_auto_offset_reset="earliest",
            consumer_max_fetch_size=_PARTITION_BUFFER_BYTES,
            consumer_metadata_max_age_ms=topics.PARTITIONS_NOTICED_S * 1000,
            broker_commit_interval=3600,  # Faust has nothing to commit; `_commit` does that.
            broker_session_timeout=10,
            broker_heartbeat_interval=3,
            broker_rebalance_timeout=20,
            broker_request_timeout=25,
            stream_recovery_delay=0,
        )
        self._batches: Any = self._app.channel()
        self._app.agent(self._batches, name=stage.name)(self._agent)
        self._app.on_partitions_assigned.connect(self._on_assigned)
        self._app.finalize()
        self._consumer = self._app.batch_consumer(stage.source)

    async def is_ready(self) -> bool:
        return self._assigned and not self._app.rebalancing and not self._lacks_key

    def idle_s(self) -> float:
        """How long it has had work, or has not known whether it has, without finishing any."""
        return 0 if self._lacks_key else time.monotonic() - self._progress_at

    async def run(self) -> None:
        """Consume until `stop`. Raises whatever goes wrong, and the process must then end."""
        with self._folder:
            await self._app.start()
        self._tasks = [asyncio.create_task(work()) for work in (self._feed, self._commit, self._measure_lag)]
        while not (self._error or self._app.crashed or self._app.should_stop):
            await asyncio.wait(self._tasks, timeout=1, return_when=asyncio.FIRST_COMPLETED)
            self._error = self._error or next((task.exception() for task in self._tasks if task.done()), None)
        raise self._error or self._app.crash_reason or RuntimeError("Faust stopped by itself")

    async def stop(self) -> None:
        """Finish the batch in hand, commit, and leave the group."""
        if not self._tasks or self._error:
            return
        try:
            async with asyncio.timeout(_DRAIN_S), self._consumer.in_hand:
                for task in self._tasks:
                    task.cancel()
        except TimeoutError:
            log.warning("%s could not finish its batch, which will come again", self._stage.name)
            return
        await self._consumer.commit_finished()
        await asyncio.wait([asyncio.ensure_future(self._app.stop())], timeout=_LEAVE_S)

    async def _on_assigned(self, *_: Any, **__: Any) -> None:
        self._assigned = True

    async def _feed(self) -> None:
        await self._agent_started.wait()
        size = _SMALLEST_BATCH
        while True:
            while self._stage.is_paused():
                self._progress_at = time.monotonic()
                await self._consumer.stay_in_group()
                await asyncio.sleep(_PAUSED_S)
            messages, is_dealt_anew = await self._consumer.fetch(size)
            if is_dealt_anew:
                self._stage.forget_unfinished()
            started, count = time.monotonic(), len(messages)
            async with self._consumer.in_hand:
                if count or self._stage.unfinished():
                    await self._batches.put(batch := _Batch(messages))
                    await batch.done.wait()
                    self._progress_at = time.monotonic()
                await self._consumer.finish(self._stage.unfinished())
            if count:
                took_s = time.monotonic() - started
                if count < size and took_s < _BATCH_EVERY_S:
                    await asyncio.sleep(_BATCH_EVERY_S - took_s)
                size = min(max(_SMALLEST_BATCH, int(count * _BATCH_S / took_s)), _LARGEST_BATCH)

    async def _agent(self, stream: Any) -> None:
        try:
            self._agent_started.set()
            async for batch in stream:
                await run_batch(self._stage, await self._opened(batch.messages), self._publisher)
                batch.messages.clear()
                batch.done.set()
        except Exception as error:
            # If this reached Faust, it would restart the agent.
            self._error = error
            await asyncio.Future()

    async def _commit(self) -> None:
        while True:
            await asyncio.sleep(_COMMIT_S)
            await self._consumer.commit_finished()

    async def _measure_lag(self) -> None:
        gauge = metrics.CONSUMER_LAG.labels(self._stage.name)
        while True:
            with suppress(KafkaError, TimeoutError):
                async with asyncio.timeout(_LAG_ANSWER_S):
                    lag = await self._consumer.lag()
                gauge.set(round(lag * self._messages_per_record))
                if not lag and await self.is_ready():
                    self._progress_at = time.monotonic()
            await asyncio.sleep(_LAG_S)

    async def _opened(self, messages: list[Record]) -> list[Record]:
        if self._stage.source not in topics.SEALED:
            return messages
        records, refused = list[Record](), []
        for record in messages:
            try:
                records += _unsealed(record)
            except InputError as error:
                refused.append(dead_letter(record, error))
            except MissingKeyError:
                refused.append(await self._refuse_after_a_wait(record))
        if records:
            self._messages_per_record += (
                max(1, len(records) / len(messages)) - self._messages_per_record
            ) / 8
        if refused:
            await self._publisher.publish(refused)
        return records

    async def _refuse_after_a_wait(self, record: Record) -> Record:
        """Either this service was given too few keys, or the message is a stray.

        A wait for each such message serves both: a stray does not stop its partition for good, and a
        service that lacks a key in use gets nowhere until it is restarted with it.
        """
        reason = f"it is encrypted with a key that {self._stage.name} lacks (id {sealed_with(record.value)})"
        log.error(
            "%s, partition %s, offset %s: %s. Restart it with that key, or in %g s this is a dead letter",
            *(record.topic, record.partition, record.offset, reason, self._key_wait_s),
        )
        self._lacks_key = True
        await asyncio.sleep(self._key_wait_s)
        self._lacks_key, self._progress_at = False, time.monotonic()
        return dead_letter(record, InputError(reason))


def _credentials(settings: Settings | None) -> Any:
    options = security_options(settings)
    context = options.get("ssl_context")
    if "sasl_mechanism" not in options:
        return context and faust.SSLCredentials(context)
    return faust.SASLCredentials(
        username=options["sasl_plain_username"],
        password=options["sasl_plain_password"],
        mechanism=options["sasl_mechanism"],
        ssl_context=context,
    )


def _unsealed(record: Record) -> list[Record]:
    topic, partition, offset = record.topic, record.partition, record.offset
    if not (value := unseal(record.value, topic)).startswith(parcels.MAGIC):
        return [Record(topic, record.key, value, (), partition, offset, record.value)]
    messages = enumerate(parcels.unpack_parcel(value))
    return [Record(topic, key, value, (), partition, offset, None, index) for index, (key, value) in messages]
