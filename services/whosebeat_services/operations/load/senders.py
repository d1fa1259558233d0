"""The ways in. Each takes the chunks that are due, and keeps a stream's chunks in order."""

import asyncio
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import TypeAlias

import msgspec
from yarl import URL

from whosebeat_services.base import tls
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings, variable
from whosebeat_services.base.tasks import end_tasks
from whosebeat_services.broker.admin import checked_options
from whosebeat_services.client.api_client import path_segment
from whosebeat_services.contracts import topics
from whosebeat_services.local.data_folder import Connection
from whosebeat_services.operations.load.beds import Bed
from whosebeat_services.operations.load.connection import Poster

Chunks: TypeAlias = Sequence[tuple[int, bytes]]
"""Bodies, each with the number of its bed."""
Send: TypeAlias = Callable[[Chunks], Awaitable[None]]

KAFKA_LINGER_S = 0.05
"""How long chunks gather before they are sent to Kafka, as in `Gateway`."""

_CONNECTIONS = 500
_WARD_LINGER_S = 0.1


@asynccontextmanager
async def by_http(connection: Connection, beds: Sequence[Bed], counts: Counter[str]) -> AsyncIterator[Send]:
    paths = [f"/v1/streams/{path_segment(bed.stream_id)}/chunks".encode() for bed in beds]
    places: dict[int, Poster] = {}

    async def send(chunks: Chunks) -> None:
        for row, body in chunks:
            poster = places.setdefault(row, posters[len(places) % len(posters)])
            if poster.refusal:
                raise OperationError(poster.refusal)
            poster.post(paths[row], body)

    async with _posters(connection, len(beds), counts) as posters:
        yield send


@asynccontextmanager
async def by_ward(
    connection: Connection, beds: Sequence[Bed], as_json: bool, counts: Counter[str]
) -> AsyncIterator[Send]:
    """Each ward's gateway posts what it has, `_WARD_LINGER_S` after the first of it."""
    numbers = {ward: number for number, ward in enumerate(dict.fromkeys(bed.ward for bed in beds))}
    wards = [numbers[bed.ward] for bed in beds]
    waiting: dict[int, list[msgspec.Raw]] = defaultdict(list)
    encode = msgspec.json.encode if as_json else msgspec.msgpack.encode
    for bed in beds:
        bed.name_stream_in_chunks()

    def post(ward: int) -> None:
        bodies = waiting.pop(ward)
        posters[ward % len(posters)].post(b"/v1/chunks", encode(bodies), len(bodies))

    async def send(chunks: Chunks) -> None:
        for row, body in chunks:
            if (ward := wards[row]) not in waiting:
                if refusal := posters[ward % len(posters)].refusal:
                    raise OperationError(refusal)
                asyncio.get_running_loop().call_later(_WARD_LINGER_S, post, ward)
            waiting[ward].append(msgspec.Raw(body))

    async with _posters(connection, len(numbers), counts) as posters:
        yield send


@asynccontextmanager
async def _posters(connection: Connection, wanted: int, counts: Counter[str]) -> AsyncIterator[list[Poster]]:
    url = URL(connection.ingest_url)
    context = tls.client_context("", variable("CA")) if url.scheme == "https" else None
    posters = [Poster(url, connection.token, context, counts) for _ in range(min(wanted, _CONNECTIONS))]
    workers = [asyncio.create_task(poster.run()) for poster in posters]
    try:
        yield posters
    finally:
        await end_tasks(*workers)


@asynccontextmanager
async def by_kafka(kafka: str, stream_ids: Sequence[str], counts: Counter[str]) -> AsyncIterator[Send]:
    from aiokafka.errors import KafkaError

    from whosebeat_services.broker.batches import Message, partition_of, queue_batches
    from whosebeat_services.broker.producer import idempotent_producer

    options = await asyncio.to_thread(checked_options, kafka, Settings.from_environment())
    producer = idempotent_producer(max_batch_size=2**18, **options)
    keys = [stream_id.encode() for stream_id in stream_ids]

    def count(chunks: int, receipt: asyncio.Future) -> None:
        counts["accepted"] += chunks * (not (receipt.cancelled() or receipt.exception()))

    async def send(chunks: Chunks) -> None:
        by_partition: list[list[Message]] = [[] for _ in range(partition_count)]
        for row, body in chunks:
            by_partition[partitions[row]].append((keys[row], body, ()))
        for partition, messages in enumerate(by_partition):
            for receipt, length in (await queue_batches(producer, topics.RAW, partition, messages)).items():
                receipt.add_done_callback(partial(count, length))

    try:
        await producer.start()
        partition_count = len(await producer.partitions_for(topics.RAW))
        partitions = [partition_of(key, partition_count) for key in keys]
        yield send
    except KafkaError as error:
        raise OperationError(f"cannot publish to {topics.RAW} at {kafka}: {error}") from None
    finally:
        await asyncio.wait([asyncio.ensure_future(producer.stop())], timeout=3)
