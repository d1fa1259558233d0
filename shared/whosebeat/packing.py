"""MessagePack for typed records, with arrays as raw bytes."""

from functools import cache
from typing import Any, TypeVar

import msgspec
import numpy as np

from whosebeat.errors import InputError

T = TypeVar("T")

# Plain little-endian numbers only: an array of objects would be a pickle by another name.
_DTYPES = frozenset({"<f2", "<f4", "<f8", "<i2", "<i4", "<i8", "|i1", "|u1", "|b1"})


def _encode_numpy(value: object) -> object:
    if isinstance(value, np.ndarray) and value.dtype.str in _DTYPES:
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"cannot pack {type(value).__name__}")


def _decode_numpy(kind: type, value: Any) -> np.ndarray:
    if kind is not np.ndarray:
        raise NotImplementedError(f"cannot unpack {kind}")
    dtype, shape, data = value
    if dtype not in _DTYPES:
        raise ValueError(f"array type {dtype!r} is not allowed")
    return np.frombuffer(data, dtype).reshape(shape).copy()


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_encode_numpy)


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder:
    return msgspec.msgpack.Decoder(kind, dec_hook=_decode_numpy)


def pack(record: object) -> bytes:
    return _ENCODER.encode(record)


def unpack(data: bytes, kind: type[T]) -> T:
    """Decode and validate a record. Raises `InputError` for anything that is not a `kind`."""
    try:
        return _decoder(kind).decode(data)  # type: ignore[arg-type]
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"not a valid {getattr(kind, '__name__', 'record')}: {error}") from None
