"""Sending to Kafka."""

import asyncio
import math
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from typing import Any, NamedTuple

from aiokafka import AIOKafkaProducer
from aiokafka.client import AIOKafkaClient
from aiokafka.errors import (
    KafkaError,
    KafkaTimeoutError,
    MessageSizeTooLargeError,
    RecordListTooLargeError,
)

from whosebeat_services.base.errors import OperationError, UnavailableError
from whosebeat_services.base.sealing import seal
from whosebeat_services.base.settings import Settings
from whosebeat_services.broker.admin import bootstrap_servers
from whosebeat_services.broker.batches import partition_of, queue_batches
from whosebeat_services.broker.cluster import Cluster
from whosebeat_services.broker.kafka_connection import security_options
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.parcels import in_parcels, pack_parcel
from whosebeat_services.contracts.stage import Record, TooLargeError

_REQUEST_TIMEOUT_MS = 15_000
_ALWAYS_FITS_BYTES = 1_000_000  # Under a broker's default limit.
_RETRY_S = 0.5
_SEQUENCES = 2**31


class _Message(NamedTuple):
    topic: str
    value: bytes
    key: bytes | None
    partition: int | None
    records: Sequence[Record]


class KafkaPublisher:
    def __init__(self, producer: AIOKafkaProducer, cluster: Cluster, access: dict[str, Any]) -> None:
        self._producer, self.cluster, self._access = producer, cluster, access
        self._refusal: asyncio.Future[str] = asyncio.Future()

    async def publish(self, records: Sequence[Record]) -> None:
        receipts, too_large = list[asyncio.Future[Any]](), list[Record]()
        try:
            for (topic, partition), waiting in self._by_partition(records).items():
                if topic == topics.IDENTITIES and isinstance(partition, int):
                    verdicts = ((record.key, record.value, record.headers) for record in waiting)
                    receipts += await queue_batches(self._producer, topic, partition, verdicts, insist=True)
                    continue
                for message in _messages(topic, partition if isinstance(partition, int) else None, waiting):
                    if len(message.value) <= _ALWAYS_FITS_BYTES:
                        receipts.append(await self._queue(message))
                        continue
                    await asyncio.gather(*receipts)
                    if not await self._send_alone(message):
                        too_large += message.records
            for receipt in receipts:
                await receipt
        except KafkaError as error:
            if not self._refusal.done():
                self._refusal.set_result(type(error).__name__)
            raise UnavailableError(f"Kafka did not take the message ({type(error).__name__})") from error
        if too_large:
            raise TooLargeError(too_large)

    async def is_ready(self) -> bool:
        return await self.cluster.is_writable(topics.CHUNKS)

    async def run(self) -> None:
        """Raises once Kafka has refused a send for good. The producer's sequence then has a hole."""
        cause = await asyncio.shield(self._refusal)
        raise OperationError(f"Kafka refused a message ({cause}), which was not acknowledged")

    def _by_partition(self, records: Sequence[Record]) -> dict[tuple[str, int | bytes], list[Record]]:
        """A stream's messages go where Kafka's clients would put its key. If that is unknown, by key."""
        known = self._producer.client.cluster.partitions_for_topic
        by_place: dict[tuple[str, int | bytes], list[Record]] = defaultdict(list)
        topic, count = None, 0
        for record in records:
            if record.topic != topic:
                count = len(known(topic := record.topic) or ())
            key = record.key or b""
            by_place[record.topic, partition_of(key, count) if key and count else key].append(record)
        return by_place

    async def _queue(self, message: _Message) -> asyncio.Future[object]:
        while True:
            try:
                return await self._producer.send(*message[:4], headers=list(message.records[0].headers))
            except KafkaTimeoutError:  # The partition's buffer stayed full.
                continue

    async def _send_alone(self, message: _Message) -> bool:
        """False if it is too large. That refusal would end an idempotent producer, so another one asks."""
        while True:
            producer = AIOKafkaProducer(acks="all", max_request_size=topics.MAX_MESSAGE_BYTES, **self._access)
            try:
                await producer.start()
                await producer.send_and_wait(*message[:4])
                return True
            except (MessageSizeTooLargeError, RecordListTooLargeError):
                return False
            except KafkaError as error:
                if not (error.retriable or isinstance(error, KafkaTimeoutError)):
                    raise
            finally:
                await producer.stop()
            await asyncio.sleep(_RETRY_S)


def _messages(topic: str, partition: int | None, records: Sequence[Record]) -> Iterator[_Message]:
    if topic not in topics.SEALED:
        yield from (_Message(topic, record.value, record.key, partition, (record,)) for record in records)
        return
    for parcel in in_parcels(records):
        key = parcel[0].key if all(one.key == parcel[0].key for one in parcel) else None
        yield _Message(topic, seal(pack_parcel(parcel), topic), key, partition, parcel)


def idempotent_producer(**options: Any) -> AIOKafkaProducer:
    """One whose sequence numbers go on from 0 after 2^31 - 1, as Kafka's do. aiokafka's turn negative."""
    producer = AIOKafkaProducer(enable_idempotence=True, **options)
    sequences = producer._txn_manager._sequence_numbers

    def advance(partition: Any, count: int) -> None:
        sequences[partition] = (sequences[partition] + count) % _SEQUENCES

    producer._txn_manager.increment_sequence_number = advance
    return producer


@asynccontextmanager
async def kafka_publisher(kafka: str, settings: Settings | None = None) -> AsyncIterator[KafkaPublisher]:
    access = {
        "bootstrap_servers": bootstrap_servers(kafka),
        "client_id": "whosebeat",
        "request_timeout_ms": _REQUEST_TIMEOUT_MS,
        **security_options(settings),
    }
    # Not Faust's own producer, which is idempotent only inside transactions. Without idempotence a
    # retried send can overtake a later one, and the matcher would take the window for a replay.
    producer = idempotent_producer(
        max_batch_size=2**19,
        max_request_size=topics.MAX_MESSAGE_BYTES,
        metadata_max_age_ms=topics.PARTITIONS_NOTICED_S * 1000,
        **access,
    )
    # aiokafka would drop a batch whose partition has long had no leader, and then send those behind it.
    producer._message_accumulator._batch_ttl = math.inf
    client = AIOKafkaClient(**access)
    try:
        try:
            await producer.start()
            await client.bootstrap()
            # Known from the start, since a first send during an outage could not ask.
            await producer.client.set_topics(topics.ALL[1:])
        except KafkaError as error:
            raise OperationError(f"cannot publish to Kafka at {kafka}: {error}") from None
        yield KafkaPublisher(producer, Cluster(client), access)
    finally:
        # With the broker gone this would wait for ever, and nothing unsent has been acknowledged.
        await asyncio.wait(
            [asyncio.ensure_future(one) for one in (producer.stop(), client.close())], timeout=3
        )
