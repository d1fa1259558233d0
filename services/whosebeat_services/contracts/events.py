"""The verdict as subscribers get it: on `ecg.identities`, in the event stream and as a stream's status."""

import hashlib
import uuid
from datetime import datetime
from typing import Literal

import msgspec

from whosebeat_services.contracts import topics
from whosebeat_services.contracts.stage import Record

SOURCE = "/whosebeat/matcher"
_TYPE = "whosebeat.identity.v1"
_ID_NAMESPACE = uuid.UUID("6f0d1c52-7c0e-4b1e-9a55-3f1f6b7a9e21").bytes


class Swap(msgspec.Struct, frozen=True):
    """Two beds match each other's claims. Both carry the same `id`; the rest describes the other bed."""

    id: str
    stream_id: str
    ward: str | None
    bed: str | None


class Identity(msgspec.Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    id: str
    stream_id: str
    status: str
    patient_id: str | None
    claimed_patient_id: str | None
    reason: str
    cause: str | None
    doubt_s: float
    time: datetime
    """The end of the window, by the device's clock."""
    time_s: float
    """The same moment, in seconds since the stream's first sample."""
    since: datetime
    """The `time` of the first verdict in a row with this status, patient and claim."""
    decided_at: datetime
    """By the server's clock, so that a reader can tell a stale verdict."""
    ward: str | None
    bed: str | None
    swap: Swap | None = None
    needs_check: bool = False
    """Doubt has lasted, with no alarm: somebody should look at the wristband and the device."""
    same_heart_since: datetime | None = None
    """From when, by the device's clock, the stream is known to have carried one heart."""
    doubt_since: datetime | None = None
    """From when, by the device's clock, the signal has not been known to be the claimed patient's."""
    silent: bool = False
    """The ward is in a silent trial: do not show this verdict to its staff."""


class CloudEvent(msgspec.Struct, frozen=True, kw_only=True):
    """CloudEvents 1.0 in structured mode, for transports without headers."""

    specversion: str = "1.0"
    id: str
    source: str = SOURCE
    type: str = _TYPE
    time: datetime
    datacontenttype: str = "application/json"
    data: Identity


class IdentityHeaders(msgspec.Struct, frozen=True, kw_only=True, rename={"content_type": "content-type"}):
    """CloudEvents 1.0 in binary mode."""

    ce_specversion: str = "1.0"
    ce_id: str
    ce_source: str = SOURCE
    ce_type: str = _TYPE
    ce_time: datetime
    content_type: str = "application/json"


def derive_id(*parts: str | int) -> str:
    """The same parts always give the same id, and the id shows none of them."""
    # As `uuid.uuid5`, which takes several times as long.
    text = hashlib.sha1(_ID_NAMESPACE + msgspec.json.encode(parts), usedforsecurity=False).hexdigest()
    return (
        f"{text[:8]}-{text[8:12]}-5{text[13:16]}-{'89ab'[int(text[16], 16) & 3]}{text[17:20]}-{text[20:32]}"
    )


def as_cloud_event(identity: Identity) -> CloudEvent:
    return CloudEvent(id=identity.id, time=identity.time, data=identity)


def as_record(identity: Identity) -> Record:
    headers = msgspec.to_builtins(IdentityHeaders(ce_id=identity.id, ce_time=identity.time))
    return Record(
        topics.IDENTITIES,
        identity.stream_id.encode(),
        msgspec.json.encode(identity),
        tuple(zip(headers, map(str.encode, headers.values()), strict=True)),
    )
