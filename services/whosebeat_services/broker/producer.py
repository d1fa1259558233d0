"""Sending to Kafka."""

import asyncio
import math
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

from aiokafka import AIOKafkaProducer
from aiokafka.client import AIOKafkaClient
from aiokafka.errors import KafkaError, KafkaTimeoutError

from whosebeat_services.base.errors import OperationError, UnavailableError
from whosebeat_services.base.sealing import seal
from whosebeat_services.base.settings import Settings
from whosebeat_services.broker.admin import bootstrap_servers
from whosebeat_services.broker.cluster import Cluster
from whosebeat_services.broker.kafka_connection import security_options
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.stage import Record

_REQUEST_TIMEOUT_MS = 15_000


class KafkaPublisher:
    def __init__(self, producer: AIOKafkaProducer, cluster: Cluster) -> None:
        self._producer, self.cluster = producer, cluster
        self._refusal: asyncio.Future[str] = asyncio.Future()

    async def publish(self, records: Sequence[Record]) -> None:
        try:
            for receipt in [await self._queue(record) for record in records]:
                await receipt
        except KafkaError as error:
            if not self._refusal.done():
                self._refusal.set_result(type(error).__name__)
            raise UnavailableError(f"Kafka did not take the message ({type(error).__name__})") from error

    async def is_ready(self) -> bool:
        return await self.cluster.is_writable(topics.CHUNKS)

    async def run(self) -> None:
        """Raises once Kafka has refused a send for good. The producer's sequence then has a hole."""
        cause = await asyncio.shield(self._refusal)
        raise OperationError(f"Kafka refused a message ({cause}), which was not acknowledged")

    async def _queue(self, record: Record) -> asyncio.Future[object]:
        value = seal(record.value, record.topic) if record.topic in topics.SEALED else record.value
        while True:
            try:
                return await self._producer.send(
                    record.topic, value, record.key, headers=list(record.headers)
                )
            except KafkaTimeoutError:  # The partition's buffer stayed full.
                continue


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
    producer = AIOKafkaProducer(
        enable_idempotence=True, max_batch_size=2**19, max_request_size=topics.MAX_MESSAGE_BYTES, **access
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
        yield KafkaPublisher(producer, Cluster(client))
    finally:
        # With the broker gone this would wait for ever, and nothing unsent has been acknowledged.
        await asyncio.wait(
            [asyncio.ensure_future(one) for one in (producer.stop(), client.close())], timeout=3
        )
