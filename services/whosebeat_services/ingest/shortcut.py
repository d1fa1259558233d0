"""The usual chunk, binary in 16 bits, goes from its body to its record in one step.

It gives the record that `parse_signal` and `chunk_records` give. Whatever they would refuse or treat
otherwise is left to them, so every error has one wording.
"""

from functools import lru_cache
from typing import NamedTuple

import msgspec

from whosebeat_services.base.clock import to_us
from whosebeat_services.contracts import limits
from whosebeat_services.contracts.bodies import BinaryBody, binary_body, checked_text, parse_signal
from whosebeat_services.contracts.counted import CountedRecording, lead_after_lead
from whosebeat_services.contracts.messages import CountedChunk
from whosebeat_services.contracts.stage import Record
from whosebeat_services.ingest.chunks import counted_record, latest_start_us, stays_counted


class _Layout(NamedTuple):
    leads: tuple[str, ...]
    step_mv: float
    latest_start_us: int


def quick_record(
    data: bytes | msgspec.Raw, key: bytes | None, received_us: int, ward: str | None = None
) -> Record | None:
    """None for a chunk that must go the long way.

    Without a `key`, the body must name its stream. `ward` is for a body that names none.
    """
    try:
        body = binary_body(data)
        if body is None or body.dtype != "int16" or len(data) > limits.ORDINARY_BODY_BYTES:
            return None
        layout = _layout(body.fs, body.unit, len(body.samples), *body.leads)
        stream_id = body.stream_id if key is None else key.decode()
        if layout is None or stream_id is None or body.stream_id not in (None, stream_id):
            return None
        leads, step_mv, latest_us = layout
        if (start_us := to_us(body.start)) > latest_us:
            return None
        for text in (stream_id, body.patient_id, body.ward, body.bed):
            if text is not None:
                checked_text("", text)
        chunk = CountedChunk(
            stream_id=stream_id,
            start_us=start_us,
            fs=body.fs,
            leads=leads,
            claimed=body.patient_id,
            ward=body.ward or ward,
            bed=body.bed,
            received_us=received_us,
            step_mv=step_mv,
            missing=body.missing,
            counts=lead_after_lead(body.samples, len(leads)) if body.interleaved else body.samples,
        )
    except ValueError:  # Also `FieldError`, a key that is not UTF-8, and a start before 1970.
        return None
    return counted_record(chunk)


@lru_cache(maxsize=4096)
def _layout(fs: float, unit: str, size: int, *leads: str) -> _Layout | None:
    """Streams share a few of these. Each is checked once, by taking a blank chunk the long way."""
    blank = BinaryBody(
        version=1, start=limits.EARLIEST, fs=fs, leads=[*leads], unit=unit, dtype="int16", samples=bytes(size)
    )
    rec = parse_signal(msgspec.msgpack.encode(blank)).recording
    if not (isinstance(rec, CountedRecording) and stays_counted(rec)):
        return None
    return _Layout(rec.leads, rec.step_mv, latest_start_us(rec))
