"""The body that chunks, enrollments and checks share, as JSON and in binary, and its validation."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta

from whosebeat.errors import InputError
from whosebeat.formats.compressed import MAGIC
from whosebeat.formats.identifiers import Identifier
from whosebeat.formats.units import millivolts_per
from whosebeat.leads import canonical_leads
from whosebeat.recording import Recording
from whosebeat_services.contracts import limits
from whosebeat_services.contracts.counted import LARGEST_STEP_MV, CountedRecording, sample_count

_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_FIELD_IN_MESSAGE = re.compile(r"at `\$\.(\w+)|field `(.*)`")
_MESSAGEPACK_MAP = re.compile(rb"[\x80-\x8f\xde\xdf][\xa1-\xbf\xd9]")
_XML = re.compile(rb"(?:\xef\xbb\xbf)?\s*+<")
_FHIR_KEY = re.compile(rb'"resourceType"\s*+:')
_ROW = re.compile(rb"\[([^\[\]]*+)\]")
_ROWS = re.compile(rb'\[\s*+(?:\[[^\[\]{"]*+\]\s*+,?\s*+)*+\]')
_MOST_QUOTES = 20_000
_PIECE_BYTES = 2**18
_DTYPES = {name: np.dtype(name).newbyteorder("<") for name in ("int16", "int32", "float32")}
_HINTS = {
    "start": 'give a time with its zone, such as "2026-01-05T10:00:00Z"',
    "samples": "give one list of numbers per lead, with null for a missing sample",
}

Text = Annotated[str, Meta(min_length=1, max_length=limits.MAX_TEXT_LENGTH)]


class FieldError(InputError):
    """A request is wrong, and `field` says where."""

    def __init__(self, field: str, problem: str) -> None:
        super().__init__(f"{field}: {problem}")
        self.field = field


class _Header(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Unknown fields are refused: a misspelt `patient_id` would otherwise switch the check off unseen."""

    start: Annotated[datetime, Meta(tz=True, description="The time of the first sample")]
    fs: Annotated[float, Meta(ge=limits.LOWEST_FS, le=limits.HIGHEST_FS)]
    leads: Annotated[list[Text], Meta(min_length=1, max_length=limits.MAX_LEADS)]
    unit: Annotated[Text, Meta(description="mV, uV or V; for counts, 2.44uV or 200/mV")]
    patient_id: Annotated[Text | None, Meta(description="The claim")] = None
    ward: Text | None = None
    bed: Text | None = None
    stream_id: Annotated[Text | None, Meta(description="Must agree with the path or the key")] = None


class SignalBody(_Header, frozen=True, kw_only=True):
    """ECG as JSON, with a list of samples per lead, and null for a missing one."""

    samples: list[list[float | None]]


class BinaryBody(_Header, frozen=True, kw_only=True):
    """ECG as a MessagePack map. `samples` is a bin of little-endian numbers, one lead after another."""

    version: Literal[1]
    dtype: Literal["int16", "int32", "float32"]
    samples: bytes
    interleaved: Annotated[bool, Meta(description="All leads of one moment come together")] = False
    missing: Annotated[int, Meta(ge=-(2**31), lt=2**31, description="Marks a missing sample")] | None = None


class _UnreadBody(_Header, frozen=True, kw_only=True):
    """A `SignalBody` with its samples still as text. As Python's floats they would take 16 times that."""

    samples: msgspec.Raw


@dataclass(slots=True)
class Signal:
    """A body that passed validation. It is never changed; freezing it would make it slow to build."""

    recording: Recording
    start: datetime
    patient_id: str | None
    ward: str | None
    bed: str | None
    stream_id: str | None
    facility: str | None = None
    identifiers: tuple[Identifier, ...] = ()
    """What the sender calls the patient, in place of `patient_id`. Ingest chooses the claim among them."""


_JSON = msgspec.json.Decoder(_UnreadBody)
_NUMBERS = msgspec.json.Decoder(list[float | None])
_BINARY = msgspec.msgpack.Decoder(BinaryBody)


def is_plain(data: bytes) -> bool:
    """Whether it is for `parse_signal`, being neither FHIR nor a compressed container."""
    if _MESSAGEPACK_MAP.match(data):
        return True
    return not (data.startswith(MAGIC) or _XML.match(data) or _FHIR_KEY.search(data))


def binary_body(data: bytes | msgspec.Raw) -> BinaryBody | None:
    """None unless it is a well-formed one. Its values are not checked further."""
    try:
        return _BINARY.decode(data) if _MESSAGEPACK_MAP.match(data) else None
    except (msgspec.DecodeError, UnicodeDecodeError, OverflowError, RecursionError):
        return None


def parse_signal(data: bytes) -> Signal:
    """Raises `FieldError` for anything but a valid body."""
    body = _decode(data)
    leads, scale = _understood(body.unit, *body.leads)
    if isinstance(body, BinaryBody) and body.dtype == "int16" and abs(scale) <= LARGEST_STEP_MV:
        recording: Recording = CountedRecording(
            np.ascontiguousarray(_binary_rows(body)).tobytes(), scale, body.missing, body.fs, leads
        )
    else:
        recording = _in_millivolts(body, leads, scale)
    return checked_signal(Signal(recording, body.start, body.patient_id, body.ward, body.bed, body.stream_id))


def _in_millivolts(body: _UnreadBody | BinaryBody, leads: tuple[str, ...], scale: float) -> Recording:
    rows = _binary_rows(body) if isinstance(body, BinaryBody) else _json_rows(body)
    samples = np.empty((len(rows), len(rows[0])), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for row, millivolts in (
            [(rows, samples)] if isinstance(rows, np.ndarray) else zip(rows, samples, strict=True)
        ):
            np.multiply(row, scale, out=millivolts, dtype=np.float64)
            if isinstance(body, BinaryBody) and body.missing is not None:
                millivolts[row == body.missing] = np.nan
    if np.count_nonzero(np.isinf(samples)):
        raise FieldError("samples", "holds a number too large to be a voltage")
    return Recording(samples, body.fs, leads)


def checked_signal(signal: Signal) -> Signal:
    """What holds for every form that a signal comes in. Raises `FieldError`."""
    rec = signal.recording
    if not isinstance(signal.start, datetime) or signal.start.tzinfo is None:
        raise FieldError("start", "must be a time with its zone")
    check_start_and_rate(signal.start, rec.fs)
    if len(rec.leads) > limits.MAX_LEADS:
        raise FieldError("leads", f"names {len(rec.leads)} leads; the limit is {limits.MAX_LEADS}")
    if not 0 < (count := sample_count(rec)) / len(rec.leads) / rec.fs <= limits.MAX_CHUNK_S:
        raise FieldError("samples", f"must hold between one sample and {limits.MAX_CHUNK_S} s per lead")
    _check_count(count)
    _check_names(rec.leads)
    for field in ("patient_id", "ward", "bed", "stream_id", "facility"):
        if (text := getattr(signal, field)) is not None:
            checked_text(field, text)
    return signal


@lru_cache(maxsize=256)
def _check_names(leads: tuple[str, ...]) -> None:
    for lead in leads:
        checked_text("leads", lead)


def check_start_and_rate(start: datetime, fs: float) -> None:
    if not limits.EARLIEST <= start <= limits.LATEST:
        raise FieldError("start", f"must lie between {limits.EARLIEST.year} and {limits.LATEST.year}")
    if not limits.LOWEST_FS <= fs <= limits.HIGHEST_FS:
        raise FieldError("fs", f"must lie between {limits.LOWEST_FS} and {limits.HIGHEST_FS} Hz")


def checked_text(field: str, text: str) -> str:
    """Return an id or a name, which may be any short line of text."""
    if isinstance(text, str) and len(text) <= limits.MAX_TEXT_LENGTH and text.isprintable() and text.strip():
        return text
    if not isinstance(text, str) or not text.strip():
        raise FieldError(field, "must be text, and not empty")
    if len(text) > limits.MAX_TEXT_LENGTH:
        raise FieldError(field, f"has {len(text)} characters; the limit is {limits.MAX_TEXT_LENGTH}")
    if _CONTROL_CHARACTER.search(text):
        raise FieldError(field, "must be UTF-8 text without control characters")
    return text


@lru_cache(maxsize=256)
def _understood(unit: str, *names: str) -> tuple[tuple[str, ...], float]:
    """The leads, and the millivolts in a unit."""
    try:
        leads = canonical_leads(names)
    except InputError as error:
        raise FieldError("leads", str(error)) from None
    try:
        return leads, millivolts_per(unit)
    except InputError as error:
        raise FieldError("unit", str(error)) from None


def _decode(data: bytes) -> _UnreadBody | BinaryBody:
    is_binary = _MESSAGEPACK_MAP.match(data)
    if not is_binary and data.count(b'"') > _MOST_QUOTES:
        raise FieldError("body", "has far more texts than fields and leads; samples must be numbers")
    try:
        body: Any = _BINARY.decode(data) if is_binary else _JSON.decode(data.removeprefix(b"\xef\xbb\xbf"))
    except msgspec.ValidationError as error:
        problem = str(error)[:300]
        named = _FIELD_IN_MESSAGE.search(problem)
        field = ((named and (named[1] or named[2])) or "body")[: limits.MAX_TEXT_LENGTH]
        hint = f"; {_HINTS[field]}" if field in _HINTS and not is_binary else ""
        raise FieldError(field, f"{problem}{hint}") from None
    except RecursionError:
        raise FieldError("body", "is nested too deeply; it has three levels") from None
    except (msgspec.DecodeError, UnicodeDecodeError, OverflowError) as error:
        if is_binary:
            raise FieldError("body", f"must be one MessagePack map ({error})") from None
        if re.search(rb"[\[,]\s*+-?(NaN|Infinity)\s*+[,\]]", data):
            raise FieldError("samples", "JSON has no NaN or Infinity; send null for a missing one") from None
        raise FieldError("body", f"must be a JSON object in UTF-8 ({error})") from None
    return body


def _check_count(count: int) -> None:
    if count > limits.MAX_SAMPLES:
        raise FieldError("samples", f"has {count:,} over all leads; the limit is {limits.MAX_SAMPLES:,}")


def _binary_rows(body: BinaryBody) -> np.ndarray:
    dtype, count = _DTYPES[body.dtype], len(body.leads)
    if len(body.samples) % (count * dtype.itemsize):
        raise FieldError("samples", f"{len(body.samples)} bytes do not make {count} leads of {body.dtype}")
    length = len(body.samples) // (count * dtype.itemsize)
    _check_count(count * length)
    return np.ndarray((count, length), dtype, body.samples, 0, None, "F" if body.interleaved else "C")


def _json_rows(body: _UnreadBody) -> list[np.ndarray]:
    text = bytes(body.samples)
    _check_count(text.count(b",") + 1)
    if not _ROWS.fullmatch(text):
        raise FieldError("samples", _HINTS["samples"])
    if (count := text.count(b"[") - 1) != len(body.leads):
        raise FieldError("samples", f"has {count} rows, but leads names {len(body.leads)}")
    rows = [_numbers(text, *found.span(1)) for found in _ROW.finditer(text, 1)]
    lengths = sorted({len(row) for row in rows})
    if len(lengths) > 1:
        raise FieldError("samples", f"rows must be equally long, not {lengths[0]} to {lengths[-1]} samples")
    return rows


def _numbers(text: bytes, at: int, end: int) -> np.ndarray:
    row, filled = np.empty(text.count(b",", at, end) + 1), 0
    while at < end:
        comma = text.find(b",", at + _PIECE_BYTES, end)
        until = end if comma < 0 else comma
        try:
            piece = _NUMBERS.decode(b"[%b]" % text[at:until])
        except msgspec.DecodeError as error:
            raise FieldError("samples", f"{str(error).partition(' - at')[0]}; {_HINTS['samples']}") from None
        row[filled : filled + len(piece)] = np.array(piece, np.float64)
        at, filled = until + 1, filled + len(piece)
    return row[:filled]
