"""One body with the chunks of many streams, so that a gateway posts a whole ward at once."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

import msgspec

from whosebeat.errors import InputError
from whosebeat_services.base.clock import now_us
from whosebeat_services.contracts import limits
from whosebeat_services.contracts.bodies import FieldError, Signal, parse_signal
from whosebeat_services.contracts.counted import sample_count
from whosebeat_services.contracts.responses import RefusedChunk
from whosebeat_services.contracts.stage import Record
from whosebeat_services.ingest.shortcut import quick_record

_MESSAGEPACK_ARRAY = re.compile(rb"[\x90-\x9f\xdc\xdd]")
_FORM = f"must be a JSON or MessagePack array of 1 to {limits.MAX_CHUNKS:,} chunks"
_COUNT = msgspec.Meta(min_length=1, max_length=limits.MAX_CHUNKS)


class _AnyObject(msgspec.Struct):
    pass


_BINARY = msgspec.msgpack.Decoder(Annotated[list[msgspec.Raw], _COUNT])
_JSON = msgspec.json.Decoder(Annotated[list[msgspec.Raw], _COUNT])
_JSON_OBJECTS = msgspec.json.Decoder(list[_AnyObject])


@dataclass
class ManyChunks:
    records: list[Record] = field(default_factory=list)
    """Of chunks that are ready. Each comes before any of its stream's `signals`."""
    signals: dict[int, Signal] = field(default_factory=dict)
    """By their place in the array."""
    refused: list[RefusedChunk] = field(default_factory=list)
    sample_count: int = 0

    def refuse(self, index: int, error: InputError, otherwise: str) -> None:
        at_fault = error.field if isinstance(error, FieldError) else otherwise
        self.refused.append(RefusedChunk(index, str(error), at_fault))


def parse_many(data: bytes, quickly: bool = False, ward: str | None = None) -> ManyChunks:
    """One bed's bad chunk does not hold up the ward. Raises `FieldError` if the body as a whole is wrong.

    `quickly` turns the usual chunks straight into records, with the claim as sent and `ward` as the default.
    """
    many, detoured, received_us = ManyChunks(), set(), now_us()
    for index, body in enumerate(_bodies(data)):
        record = quick_record(body, None, received_us, ward) if quickly else None
        if record and record.key not in detoured:
            assert record.samples_at
            many.records.append(record)
            many.sample_count += (record.samples_at.stop - record.samples_at.start) // 2
        else:
            try:
                if (stream_id := (signal := parse_signal(bytes(body))).stream_id) is None:
                    raise FieldError("stream_id", "is needed in each chunk")
            except FieldError as error:
                many.refuse(index, error, "body")
                continue
            many.signals[index] = signal
            many.sample_count += sample_count(signal.recording)
            detoured.add(stream_id.encode())
        if many.sample_count > limits.MAX_SAMPLES:
            raise FieldError("body", f"has over {limits.MAX_SAMPLES:,} samples; send less at a time")
    return many


def _bodies(data: bytes) -> Sequence[bytes | msgspec.Raw]:
    try:
        if _MESSAGEPACK_ARRAY.match(data):
            return _BINARY.decode(data)
        # JSON's items are counted only once they are all in memory, so their number is bounded first.
        if (data := data.removeprefix(b"\xef\xbb\xbf")).count(b"{") > 100 * limits.MAX_CHUNKS:
            raise FieldError("body", _FORM)
        return _json_bodies(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise FieldError("body", f"{_FORM} ({error!s:.200})") from None


def _json_bodies(data: bytes) -> list[bytes]:
    """Encoders write NaN, which is no JSON. Digits stand in for it here, so only its chunk is refused."""
    valid = data.replace(b"NaN", b"111").replace(b"Infinity", b"11111111")
    _JSON_OBJECTS.decode(valid)
    bodies, end = [], 0
    for item in _JSON.decode(valid):
        start = valid.index(b"{", end)
        bodies.append(data[start : (end := start + len(item))])
    return bodies
