"""What a FHIR Observation becomes: a signal, its claim, and the counts of what was made of it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from whosebeat.errors import InputError
from whosebeat.formats.fhir.observation import read_observation
from whosebeat.formats.fhir.parties import Subject, read_device, read_subject
from whosebeat.formats.identifiers import Issuer, PatientIdRule
from whosebeat_services.base import metrics
from whosebeat_services.contracts.bodies import FieldError, Signal, checked_signal, checked_text
from whosebeat_services.contracts.limits import MAX_FHIR_BYTES
from whosebeat_services.ingest.feed_counts import FeedCounts

_REFUSED_KINDS = {"subject": "fhir_subject", "device": "fhir_device", "effectiveDateTime": "fhir_time"}
_REFUSED_OTHERWISE = "fhir_observation"
_MOST_COUNTED = 100  # Of one Observation's parts, since counting holds up the event loop.


class ObservationError(FieldError):
    """A FHIR body is wrong. The message names no patient."""


@dataclass
class Observed(Signal):
    """Its `patient_id` is the one that holds without WHOSEBEAT_PATIENT_ID, until `FhirFeed` has seen it."""

    subject: Subject | None = None
    passed_over: tuple[tuple[str, str], ...] = ()
    """The kind and an example of each part that is not used."""


def parse_observation(data: bytes, *, names_stream: bool = False) -> Observed:
    try:
        return _observed(data, names_stream)
    except FieldError as error:
        raise ObservationError(error.field, str(error).removeprefix(f"{error.field}: ")) from None


def _observed(data: bytes, names_stream: bool) -> Observed:
    if len(data) > MAX_FHIR_BYTES:
        raise FieldError("Observation", f"is over {MAX_FHIR_BYTES // 2**20} MiB; send less at a time")
    try:
        found = read_observation(data)
    except InputError as error:
        # The reader's remedies are flags of the command line.
        problem = str(error).removeprefix("the Observation ")
        if "--" in problem:
            problem = f"{problem.partition('; ')[0]}; state each lead's code, period and origin.code"
        raise FieldError("Observation", problem[:500]) from None
    if found.start is None:
        raise FieldError("effectiveDateTime", "must give the time of the first sample, with its zone")
    with _about("device"):
        stream_id = read_device(found.document) if names_stream else None
    if names_stream and stream_id is None:
        raise FieldError("device", "must name the monitor; or post to /v1/streams/{stream_id}/chunks")
    with _about("subject"):
        subject = read_subject(found.document)
    passed_over = [
        *(("fhir_not_ecg", code) for code in found.other_components),
        *(("fhir_other_observation", code) for code in found.other_observations),
    ][:_MOST_COUNTED]
    if isinstance(subject, str):
        passed_over.append(("fhir_subject_not_patient", subject))
        subject = None
    signal = Observed(found.recording, found.start, found.patient_id, None, None, stream_id)
    checked_signal(replace(signal, patient_id=None))
    return replace(signal, subject=subject, passed_over=tuple(passed_over))


@contextmanager
def _about(field: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise ObservationError(field, str(error).removeprefix(f"{field}: ")) from None


class FhirFeed:
    def __init__(self, rule: PatientIdRule, counts: FeedCounts) -> None:
        self._rule, self._counts = rule, counts
        metrics.start_at_zero(metrics.FEED_ITEMS, ["refused"], [*_REFUSED_KINDS.values(), _REFUSED_OTHERWISE])

    def with_patient(self, signal: Observed) -> Observed:
        if signal.subject is None:
            return signal
        with _about("subject"):
            chosen = signal.subject.choose(self._rule)
            checked_text("subject", chosen.value)
        # With no `patient_id`, `Claims` compares the issuer with those that ADT knows.
        if chosen.issuer != Issuer():
            return replace(signal, patient_id=None, identifiers=(chosen,))
        return replace(signal, patient_id=chosen.value)

    def count_used(self, signal: Observed) -> None:
        self._counts.count("used", "fhir_ecg" if signal.subject else "fhir_ecg_without_patient")
        for kind, example in signal.passed_over:
            self._counts.count("passed_over", kind, example)

    def count_refused(self, error: InputError) -> None:
        field = error.field if isinstance(error, FieldError) else "subject"
        self._counts.count("refused", _REFUSED_KINDS.get(field, _REFUSED_OTHERWISE), str(error))
