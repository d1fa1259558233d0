"""MessagePack for typed records, with arrays as raw bytes."""

from functools import cache
from typing import Any, TypeVar

import msgspec
import numpy as np

from whosebeat.errors import InputError

T = TypeVar("T")

# Plain little-endian numbers only: an array of objects would be a pickle by another name.
_DTYPES = {name: np.dtype(name) for name in ("<f2", "<f4", "<f8", "<i2", "<i4", "<i8", "|i1", "|u1", "|b1")}
_NAMES = {dtype: name for name, dtype in _DTYPES.items()}

STEPS_PER_MV = 512
"""Filtered samples are whole steps, so 16 bits hold them exactly up to 64 mV."""
NAN_STEP = -(2**15)
_STEPS = "steps"


def _encode_numpy(value: object) -> object:
    if isinstance(value, np.ndarray) and (name := _NAMES.get(value.dtype)):
        return name, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    raise NotImplementedError(f"cannot pack {type(value).__name__}")


def _decode_numpy(kind: type, value: Any) -> np.ndarray:
    if kind is not np.ndarray:
        raise NotImplementedError(f"cannot unpack {kind}")
    dtype, shape, data = value
    if dtype == _STEPS:
        return _from_steps(np.frombuffer(data, "<i2").reshape(shape))
    if dtype not in _DTYPES:
        raise ValueError(f"array type {dtype!r} is not allowed")
    return np.frombuffer(data, _DTYPES[dtype]).reshape(shape).copy()


_ENCODER = msgspec.msgpack.Encoder(enc_hook=_encode_numpy)


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder:
    return msgspec.msgpack.Decoder(kind, dec_hook=_decode_numpy)


def pack(record: object) -> bytes:
    return _ENCODER.encode(record)


def pack_in_steps(
    record: object, samples: np.ndarray, steps: np.ndarray | None
) -> tuple[bytes, slice | None]:
    """As `pack`, with the record's array `samples` as its `steps`, if it has any. Says where those lie."""
    if steps is None:
        return pack(record), None
    raw = steps.tobytes()

    def encode(value: object) -> object:
        return (_STEPS, samples.shape, raw) if value is samples else _encode_numpy(value)

    data = msgspec.msgpack.encode(record, enc_hook=encode)
    return data, slice(start := data.find(raw[:64]), start + len(raw))


def _from_steps(steps: np.ndarray) -> np.ndarray:
    samples = steps.astype(np.float32)
    samples *= 1 / STEPS_PER_MV
    if np.count_nonzero(missing := steps == NAN_STEP):
        samples[missing] = np.nan
    return samples


def unpack(data: bytes, kind: type[T]) -> T:
    """Decode and validate a record. Raises `InputError` for anything that is not a `kind`."""
    try:
        return _decoder(kind).decode(data)  # type: ignore[arg-type]
    except (msgspec.DecodeError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"not a valid {getattr(kind, '__name__', 'record')}: {error}") from None
