"""The ways in. Each takes a chunk at once, and keeps a stream's chunks in order."""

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

Send: TypeAlias = Callable[[str, bytes], Awaitable[None]]

_CONNECTIONS = 500
_MOST_WAITING = 50_000
_LINGER_S = 0.05  # As `Gateway`'s.
_WARD_LINGER_S = 0.1


@asynccontextmanager
async def by_http(connection: Connection, streams: int, counts: Counter[str]) -> AsyncIterator[Send]:
    places: dict[str, tuple[Poster, bytes]] = {}

    async def send(stream_id: str, body: bytes) -> None:
        if stream_id not in places:
            path = f"/v1/streams/{path_segment(stream_id)}/chunks"
            places[stream_id] = posters[len(places) % len(posters)], path.encode()
        poster, target = places[stream_id]
        if poster.refusal:
            raise OperationError(poster.refusal)
        poster.post(target, body)

    async with _posters(connection, streams, counts) as posters:
        yield send


@asynccontextmanager
async def by_ward(
    connection: Connection, beds: Sequence[Bed], as_json: bool, counts: Counter[str]
) -> AsyncIterator[Send]:
    """Each ward's gateway posts what it has, `_WARD_LINGER_S` after the first of it."""
    numbers = {ward: number for number, ward in enumerate(dict.fromkeys(bed.ward for bed in beds))}
    wards = {bed.stream_id: numbers[bed.ward] for bed in beds}
    waiting: dict[int, list[msgspec.Raw]] = defaultdict(list)
    encode = msgspec.json.encode if as_json else msgspec.msgpack.encode
    for bed in beds:
        bed.name_stream_in_chunks()

    def post(ward: int) -> None:
        bodies = waiting.pop(ward)
        posters[ward % len(posters)].post(b"/v1/chunks", encode(bodies), len(bodies))

    async def send(stream_id: str, body: bytes) -> None:
        if (ward := wards[stream_id]) not in waiting:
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
async def by_kafka(kafka: str, counts: Counter[str]) -> AsyncIterator[Send]:
    from aiokafka.errors import KafkaError

    from whosebeat_services.broker.batches import Message, partition_of, queue_batches
    from whosebeat_services.broker.producer import idempotent_producer

    options = await asyncio.to_thread(checked_options, kafka, Settings.from_environment())
    producer = idempotent_producer(max_batch_size=2**18, **options)
    waiting: list[Message] = []

    def count(chunks: int, receipt: asyncio.Future) -> None:
        counts["accepted"] += chunks * (not (receipt.cancelled() or receipt.exception()))

    async def send(stream_id: str, body: bytes) -> None:
        waiting.append((stream_id.encode(), body, ()))
        while len(waiting) > _MOST_WAITING or flushing.done():
            if (await asyncio.wait([flushing], timeout=_LINGER_S))[0]:
                flushing.result()

    async def flush() -> None:
        while True:
            await asyncio.sleep(_LINGER_S)
            partitions, by_partition = len(await producer.partitions_for(topics.RAW)), defaultdict(list)
            for message in waiting:
                by_partition[partition_of(message[0] or b"", partitions)].append(message)
            waiting.clear()
            for partition, messages in by_partition.items():
                for receipt, chunks in (
                    await queue_batches(producer, topics.RAW, partition, messages)
                ).items():
                    receipt.add_done_callback(partial(count, chunks))

    try:
        await producer.start()
        flushing = asyncio.create_task(flush())
        try:
            yield send
            if flushing.done():
                flushing.result()
        finally:
            await end_tasks(flushing)
    except KafkaError as error:
        raise OperationError(f"cannot publish to {topics.RAW} at {kafka}: {error}") from None
    finally:
        await asyncio.wait([asyncio.ensure_future(producer.stop())], timeout=3)
