"""Many streams' messages in one Kafka record. A record costs more to move than a message does to handle.

A parcel is compressed before it is sealed, since sealed bytes do not compress. ECG in 16 bits shrinks to a
third once it is differenced and its low bytes are parted from its high ones, so that is done first.
"""

from collections.abc import Iterator, Sequence
from typing import Literal

import cramjam
import msgspec
import numpy as np

from whosebeat.errors import InputError
from whosebeat.packing import pack, unpack
from whosebeat_services.contracts.stage import Record

MAGIC = b"\xc1wbp"  # No MessagePack starts so, which tells a parcel from a single message.
_MOST_BYTES = 480_000  # Before compression. Any broker takes it, and a dead letter holds it whole.
_ITEM_BYTES = 20


class _Item(msgspec.Struct, frozen=True, array_like=True, gc=False):
    """A message without its samples, which belong between `head` and `tail`."""

    key: bytes
    head: bytes
    sample_bytes: int
    tail: bytes


class _Parcel(msgspec.Struct, frozen=True):
    version: Literal[1]
    items: list[_Item]
    samples: bytes


def in_parcels(records: Sequence[Record]) -> Iterator[Sequence[Record]]:
    """Divide records, in order. One that is too large for a parcel has its own."""
    first = size = 0
    for at, record in enumerate(records):
        more = len(record.value) + len(record.key or b"") + _ITEM_BYTES
        if size and size + more > _MOST_BYTES:
            yield records[first:at]
            first, size = at, 0
        size += more
    if size:
        yield records[first:]


def pack_parcel(records: Sequence[Record]) -> bytes:
    items, samples = [], []
    for record in records:
        value, span = record.value, record.samples_at or slice(0, 0)
        samples.append(part := value[span])
        items.append(_Item(record.key or b"", value[: span.start], len(part), value[span.stop :]))
    plain = pack(_Parcel(1, items, _differenced(b"".join(samples))))
    return MAGIC + bytes(cramjam.zstd.compress(plain, level=1))


def unpack_parcel(data: bytes) -> list[tuple[bytes, bytes]]:
    """Return each message's key and value. Raises `InputError`. Trust only a parcel that was sealed."""
    try:
        parcel = unpack(bytes(cramjam.zstd.decompress(data[len(MAGIC) :])), _Parcel)
        samples = _summed(parcel.samples)
    except (cramjam.DecompressionError, ValueError) as error:
        raise InputError(f"not a valid parcel: {error}") from None
    messages, at = [], 0
    for item in parcel.items:
        messages.append((item.key, item.head + samples[at : at + item.sample_bytes] + item.tail))
        at += item.sample_bytes
    return messages


def _differenced(samples: bytes) -> bytes:
    """Second differences, with the sign in the lowest bit. They wrap around, so any bytes come back whole."""
    if not samples:
        return b""
    padded = np.frombuffer(bytes(4) + samples, "<i2")
    slopes = padded[1:] - padded[:-1]
    bends = slopes[1:] - slopes[:-1]
    folded = ((bends << 1) ^ (bends >> 15)).view("<u2")
    return folded.astype(np.uint8).tobytes() + (folded >> 8).astype(np.uint8).tobytes()


def _summed(planes: bytes) -> bytes:
    if not planes:
        return b""
    low, high = np.frombuffer(planes, np.uint8).reshape(2, -1).astype("<u2")
    folded = low | (high << 8)
    bends = (folded >> 1) ^ -(folded & 1)
    return np.add.accumulate(np.add.accumulate(bends, dtype="<u2"), dtype="<u2").tobytes()
