"""Wards of intensive care patients, on which cables and transmitters change hands."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from whosebeat.evaluation import datasets, metrics
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.reports import Figure, Report
from whosebeat.evaluation.wards import scenes
from whosebeat.evaluation.wards.scenes import Patient, is_caught, leads_off, play
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.verdicts import Verdict
from whosebeat.methods.default import Features
from whosebeat.signal.quality import Fault
from whosebeat.signal.windows import WINDOW_S

_LENGTH_S = 300.0
_WARD = 40
_CHANGE = 12  # The window at which a scene's beds change.
_LATE_S = 1.3
_CAUGHT = {"swap": 60, "crossed": 60, "twice": 60, "newcomer": 120}


def evaluate_icu(study: Study, visits: Sequence[datasets.Visit] | None = None) -> Report:
    patients, late = [], {}
    for visit in study.track(visits or datasets.intensive_care(study.data), "Reading records"):
        rec = visit.read_all()
        if {"II", "V"} <= set(rec.leads):
            rec = rec.pick(["II", "V"]).slice(0, _LENGTH_S)
            patients.append(Patient.of(visit.person, rec))
            late[visit.person] = scenes.features_of(rec.slice(_CHANGE * WINDOW_S - _LATE_S))
    return report_on(patients, late, study.placement_weights(without={"challenge-2015"}), study)


def report_on(
    patients: list[Patient], late: dict[str, list[Features]], weights: np.ndarray, study: Study
) -> Report:
    count = max(2, round(len(patients) / _WARD))
    wards = [patients[first::count] for first in range(count)]
    figures = []
    for setting, enrolled in scenes.SETTINGS.items():
        steady: list[tuple[str, list[Verdict]]] = []
        returned, caught = [], defaultdict(list)
        for index in study.track(range(count), f"Following wards, {setting}"):
            ward, gallery = wards[index], scenes.gallery_of(wards[index], enrolled, weights)
            beds = {one.person: one.windows for one in ward}
            steady += play(beds, gallery).items()
            # Every bed changes once: half of them in each of two runs.
            for first in (0, 1):
                changed, rest = ward[first::2], ward[1 - first :: 2]
                back = play(beds | {one.person: _changed(one, 60, one) for one in changed}, gallery)
                returned += [(one.person, back[one.person]) for one in changed]
                # Neighbouring numbers may be one person, so newcomers come from a ward that is far off.
                strangers = wards[(index + count // 2) % count][::-1]
                for scene, person, hit in _changes(beds, changed, rest, strangers, late, gallery):
                    caught[scene].append((person, hit))
        figures += scenes.quiet_figures(f"{setting}, steady", steady, after_s=60.0)
        figures.append(_reversed(f"{setting}, steady", steady))
        for scene, within_s in _CAUGHT.items():
            people, hits = zip(*caught[scene], strict=True)
            figures.append(metrics.rate(f"{setting}, {scene}", f"caught within {within_s} s", people, hits))
        figures.append(scenes.false_alarms(f"{setting}, return", returned))
    return Report(
        "icu",
        f"{len(patients)} intensive care records of five minutes, leads II and V, in {count} wards. "
        "The models were fitted on none of them.",
        figures,
    )


def _changes(
    beds: dict[str, list[Features]],
    changed: list[Patient],
    rest: list[Patient],
    strangers: list[Patient],
    late: dict[str, list[Features]],
    gallery: Gallery,
) -> Iterator[tuple[str, str, bool]]:
    """Yield the scene, a bed that changed, and whether that was caught."""
    change_s, half = _CHANGE * WINDOW_S, len(changed) // 2
    pairs = list(zip(changed[:half], changed[half:], strict=False))
    for scene, off_s in (("swap", 30), ("crossed", 0)):
        exchanged = {
            own.person: _changed(own, off_s, other) for a, b in pairs for own, other in ((a, b), (b, a))
        }
        verdicts = play(beds | exchanged, gallery)
        for pair in pairs:
            hit = any(is_caught(verdicts[one.person], change_s + off_s, _CAUGHT[scene]) for one in pair)
            yield scene, pair[0].person, hit

    twice = {
        own.person: own.windows[:_CHANGE] + late[other.person]
        for own, other in zip(changed, rest[::-1], strict=False)
    }
    newcomers = {own.person: _changed(own, 60, other) for own, other in zip(changed, strangers, strict=False)}
    for scene, new, off_s in (("twice", twice, 0), ("newcomer", newcomers, 60)):
        verdicts = play(beds | new, gallery)
        yield from (
            (scene, name, is_caught(verdicts[name], change_s + off_s, _CAUGHT[scene])) for name in new
        )


def _changed(own: Patient, off_s: float, other: Patient) -> list[Features]:
    gap = leads_off(off_s)
    return own.windows[:_CHANGE] + gap + other.windows[_CHANGE + len(gap) :]


def _reversed(setting: str, runs: scenes.Runs) -> Figure:
    counts = [sum(one.cause == Fault.REVERSED for one in verdicts) for _, verdicts in runs]
    people, totals = [person for person, _ in runs], [len(verdicts) for _, verdicts in runs]
    return metrics.rate(setting, "windows called reversed", people, counts, totals)
