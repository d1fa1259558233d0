"""What the matcher keeps about a stream."""

import logging
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

import msgspec

from whosebeat.errors import InputError
from whosebeat.matching.following.stream_state import StreamState
from whosebeat.methods.default.model import shipped_model
from whosebeat.methods.registry import DEFAULT
from whosebeat.packing import pack, unpack
from whosebeat_services.contracts.active_method import method
from whosebeat_services.contracts.events import Identity
from whosebeat_services.contracts.redaction import without_erased
from whosebeat_services.stores.erasures import Erased
from whosebeat_services.stores.stream_states import Change
from whosebeat_services.stores.swaps import Suspicion

log = logging.getLogger(__name__)

T = TypeVar("T")

OUTBOX = "outbox"


class Progress(msgspec.Struct, kw_only=True):
    version: Literal[1] = 1
    epoch: int | None = None
    sequence: int = -1
    latest: Identity | None = None
    suspicion: Suspicion | None = None
    cleaned_us: int = 0
    """The latest erasure that the state has been cleaned of."""
    received_us: int = 0
    """Of the latest window."""
    answer_id: str | None = None
    """The latest answer from staff that has been dealt with."""

    @property
    def claimed(self) -> str | None:
        return self.latest.claimed_patient_id if self.latest else None


class _Evidence(msgspec.Struct, Generic[T], frozen=True, kw_only=True):
    version: Literal[1, 2] = 2
    state: T
    method: str = DEFAULT


class _FirstState(msgspec.Struct, frozen=True):
    """What is still of use in the default method's evidence of version 1."""

    claimed: str | None
    end_s: float | None
    doubt_s: float
    alarm: bool


@dataclass
class Followed:
    progress: Progress = field(default_factory=Progress)
    evidence: Any = None
    """Of the method's `state_type`, or None."""
    outbox: list[Identity] = field(default_factory=list)
    """Verdicts that are decided and stored, and that the broker may not have yet."""
    outdated: bool = False
    """Redis holds evidence that was left unread, and that may name anybody."""

    @classmethod
    def restore(cls, fields: dict[str, bytes]) -> "Followed":
        # Three fields, so that evidence from another release of the model is dropped without
        # forgetting which windows have been counted.
        evidence, outdated = _read_evidence(fields)
        progress, outbox = _read(fields, "progress", Progress), _read(fields, OUTBOX, list[Identity])
        return cls(progress or Progress(), evidence, outbox or [], outdated)

    def forget(self, erased: Erased) -> bool:
        """Drop the names and shapes of patients erased since the last call. Say if there may be any."""
        progress, since_us = self.progress, self.progress.cleaned_us
        progress.cleaned_us = erased.latest_us
        if erased.latest_us <= since_us:
            return self.outdated
        found = False

        def is_erased(patient_id: str | None) -> bool:
            nonlocal found
            found |= (answer := erased.since(patient_id, since_us))
            return answer

        self.evidence, latest = self.evidence and self.evidence.without(is_erased), progress.latest
        if progress.suspicion and any(map(is_erased, progress.suspicion.pair)):
            progress.suspicion = None
        progress.latest = latest and without_erased(latest, is_erased)
        self.outbox = [without_erased(identity, is_erased) for identity in self.outbox]
        return found or self.outdated

    def as_change(self) -> Change:
        evidence, self.outdated = _Evidence(state=self.evidence, method=method().name), False
        return Change(
            {"progress": pack(self.progress), "evidence": pack(evidence), OUTBOX: pack(self.outbox)}
        )


def _read_evidence(fields: dict[str, bytes]) -> tuple[Any, bool]:
    """Return the method's state or None, and `Followed.outdated`."""
    kind: Any = _Evidence
    stored = _read(fields, "evidence", kind[msgspec.Raw])
    if stored is None or stored.method != method().name:
        return None, "evidence" in fields
    state = {"evidence": bytes(stored.state)}
    if stored.version > 1 or stored.method != DEFAULT:
        return _read(state, "evidence", method().state_type | None), False
    first: Any = _read(state, "evidence", _FirstState | None)
    encoder = shipped_model().encoder.fingerprint  # No vector is carried over, so any model may go on.
    return first and StreamState(encoder=encoder, **msgspec.structs.asdict(first)), True


def _read(fields: dict[str, bytes], name: str, kind: Any) -> Any:
    try:
        return unpack(fields[name], kind) if name in fields else None
    except InputError:
        log.exception("a stream's %s cannot be read and starts afresh", name)
        return None
