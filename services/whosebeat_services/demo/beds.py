"""The demo's ward: its patients, who has an emergency, and which two beds get swapped."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np

import whosebeat as wb
from whosebeat.leads import STANDARD_LEADS
from whosebeat.signal.synthetic import Emergency, simulate_ecg
from whosebeat_services.client.player import Bed
from whosebeat_services.demo.records import ALARM_AT_S, Header

WARD = "demo"
ENROLLED_S = 60
SWAP_AT_S = 60
CAUGHT_WITHIN_S = 60
SHORTEST_RECORD_S = ENROLLED_S + SWAP_AT_S + CAUGHT_WITHIN_S

SIMULATED_BEDS = 8
SIMULATED_S = 300

_ILL_PATIENT = 3  # The first who is not swapped.
_EMERGENCY_AT_S = 130  # After the swap has been seen, if the replay is long enough.
_EMERGENCY_AND_RECOVERY_S = 70
_BEFORE_ALARM_S = 10  # A monitor must sound within this time of the onset.


@dataclass(frozen=True)
class Episode:
    """An emergency in a patient's signal, timed from the start of the replay. whosebeat is not told of it."""

    rhythm: str
    from_s: float
    to_s: float


@dataclass(frozen=True)
class Patient:
    id: str
    enrollment: wb.Recording
    """What comes before the replay; empty unless the ward is enrolled."""
    signal: wb.Recording
    emergency: Episode | None = None


@dataclass(frozen=True)
class Ward:
    beds: list[Bed]
    swapped: tuple[Bed, Bed]
    own_signals: list[wb.Recording]
    """What each bed would carry without the swap."""
    emergencies: dict[str, Episode]
    """By stream."""


def simulated_patients(count: int, enrolled_s: float, replayed_s: float, method: str) -> Iterator[Patient]:
    leads = STANDARD_LEADS if method == "vcg" else ("II", "V1")  # A vectorcardiogram needs the chest leads.
    onset_s = min(_EMERGENCY_AT_S, replayed_s - _EMERGENCY_AND_RECOVERY_S)
    course = Emergency(enrolled_s + onset_s)
    episode = Episode("ventricular tachycardia, then fibrillation", onset_s, course.end_s - enrolled_s)
    for number in range(1, count + 1):
        is_ill = number == _ILL_PATIENT
        rec = simulate_ecg(number, enrolled_s + replayed_s, leads=leads, emergency=course if is_ill else None)
        parts = rec.slice(0, enrolled_s), rec.slice(enrolled_s)
        yield Patient(f"simulated-{number}", *parts, episode if is_ill else None)


def recorded_patient(header: Header, enrolled_s: float, replayed_s: float | None) -> Patient:
    rec = wb.read(header.path)
    if rec.duration_s < SHORTEST_RECORD_S:
        raise wb.InputError(f"it lasts {rec.duration_s:.0f} s, and the demo needs {SHORTEST_RECORD_S}")
    signal, alarm_s = rec.slice(enrolled_s).slice(0, replayed_s), ALARM_AT_S - enrolled_s
    episode = None
    if header.emergency and alarm_s <= signal.duration_s:
        episode = Episode(header.emergency, alarm_s - _BEFORE_ALARM_S, signal.duration_s)
    return Patient(header.path.stem, rec.slice(0, enrolled_s), signal, episode)


def lay_out(patients: list[Patient]) -> Ward:
    """Give each patient a bed. The first two with the same leads change places, but not claims.

    Those with an emergency are left where they are, if there are others.
    """
    signals = [patient.signal for patient in patients]
    own_signals = list(signals)
    well = [place for place, patient in enumerate(patients) if not patient.emergency]
    alike = (
        (a, b)
        for a, b in chain(combinations(well, 2), combinations(range(len(signals)), 2))
        if (signals[a].fs, signals[a].leads) == (signals[b].fs, signals[b].leads)
    )
    first, second = next(alike, (None, None))
    if first is None or second is None:
        raise wb.InputError(
            f"the demo needs two usable records of {SHORTEST_RECORD_S} s or more with the same leads and rate"
        )
    signals[first], signals[second] = (
        _spliced(signals[first], signals[second]),
        _spliced(signals[second], signals[first]),
    )
    beds = [
        Bed(f"demo-{number}", signal, patient.id, WARD, str(number))
        for number, (patient, signal) in enumerate(zip(patients, signals, strict=True), 1)
    ]
    emergencies = {
        beds[place].stream_id: patient.emergency
        for place, patient in enumerate(patients)
        if patient.emergency and place not in (first, second)
    }
    return Ward(beds, (beds[first], beds[second]), own_signals, emergencies)


def _spliced(before: wb.Recording, after: wb.Recording) -> wb.Recording:
    samples = np.hstack([before.slice(0, SWAP_AT_S).samples, after.slice(SWAP_AT_S).samples])
    return wb.Recording(samples, before.fs, before.leads)
