"""Many small messages handed to aiokafka at once, which is far quicker than a `send` for each."""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from typing import Any, TypeAlias

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaTimeoutError
from aiokafka.partitioner import murmur2

Message: TypeAlias = tuple[bytes | None, bytes, Sequence[tuple[str, bytes]]]
"""Its key, value and headers."""

_MOST_HASHES = 2**16


class _Hashes(dict[bytes, int]):
    """Not an `lru_cache`: over thousands of streams, keeping its order costs more than the look-up."""

    def __missing__(self, key: bytes) -> int:
        if len(self) >= _MOST_HASHES:
            self.clear()
        self[key] = found = murmur2(key) & 0x7FFFFFFF
        return found


_HASHES = _Hashes()


def partition_of(key: bytes, count: int) -> int:
    """Where Kafka's clients would put it."""
    return _HASHES[key] % count


async def queue_batches(
    producer: AIOKafkaProducer,
    topic: str,
    partition: int,
    messages: Iterable[Message],
    *,
    insist: bool = False,
) -> dict[asyncio.Future[Any], int]:
    """Queue them in order. Returns each batch's receipt and its length.

    Raises `KafkaTimeoutError` if the partition's buffer stays full, unless told to `insist`.
    """
    batches: list[Any] = []
    for key, value, headers in messages:
        while not (batches and batches[-1].append(timestamp=None, key=key, value=value, headers=[*headers])):
            batches.append(producer.create_batch())  # An empty one takes a message of any size.
    receipts: dict[asyncio.Future[Any], int] = {}
    while len(receipts) < len(batches):
        with suppress(KafkaTimeoutError) if insist else nullcontext():
            batch = batches[len(receipts)]
            receipts[await producer.send_batch(batch, topic, partition=partition)] = batch.record_count()
    return receipts
