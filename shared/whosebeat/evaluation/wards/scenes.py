"""Wards made of recordings that are cut and joined, and what is counted on them.

A window's features depend on its own samples alone. So a scene that is cut between windows is put together
from features that are worked out once, and gets the verdicts that `monitor_ward` would give.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np

from whosebeat.errors import SignalError
from whosebeat.evaluation import metrics
from whosebeat.evaluation.reports import Figure
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.offline import follow_ward, window_features
from whosebeat.matching.templates import Template, enroll
from whosebeat.matching.verdicts import Status, Verdict
from whosebeat.methods.default import Features
from whosebeat.recording import Recording
from whosebeat.signal.windows import WINDOW_S

ENROLLED_S = 30.0
SETTINGS = {"nobody enrolled": False, "everybody enrolled": True}
FALSE_ALARMS = "false alarms"

Runs = Sequence[tuple[str, Sequence[Verdict]]]
"""Each stream's verdicts, with the person whom it claims."""


@dataclass(frozen=True, eq=False)
class Patient:
    person: str
    windows: list[Features]
    template: Template | None

    @classmethod
    def of(cls, person: str, rec: Recording, enrolled_s: float = ENROLLED_S) -> "Patient":
        template = None
        with suppress(SignalError):
            template = enroll(rec.slice(0, enrolled_s))
        return cls(person, features_of(rec), template)


def features_of(rec: Recording) -> list[Features]:
    return [features for _, _, features in window_features(rec)]


def leads_off(seconds: float) -> list[Features]:
    return [_no_signal()] * round(seconds / WINDOW_S)


@cache
def _no_signal() -> Features:
    return features_of(Recording(np.full((1, round(100 * WINDOW_S)), np.nan), 100.0, ("II",)))[0]


def gallery_of(
    patients: Iterable[Patient], enrolled: bool, placement_weights: np.ndarray | None = None
) -> Gallery:
    gallery = Gallery({one.person: one.template for one in patients if enrolled and one.template})
    if placement_weights is not None:
        gallery.placement_weights = placement_weights
    return gallery


def play(beds: Mapping[str, Sequence[Features]], gallery: Gallery) -> dict[str, list[Verdict]]:
    """Each bed is named after the patient whom it claims."""
    timed = {
        name: [(index * WINDOW_S, (index + 1) * WINDOW_S, one) for index, one in enumerate(windows)]
        for name, windows in beds.items()
    }
    return follow_ward(timed, gallery, {name: name for name in beds})


def alarms(verdicts: Sequence[Verdict]) -> int:
    return _entries([verdict.status is Status.MISMATCH for verdict in verdicts])


def is_flagged(verdict: Verdict) -> bool:
    return verdict.status is Status.MISMATCH or verdict.needs_check


def is_followed(verdict: Verdict) -> bool:
    return not is_flagged(verdict) and (
        verdict.status is Status.CONFIRMED or verdict.same_heart_since_s is not None
    )


def is_caught(verdicts: Sequence[Verdict], from_s: float, within_s: float) -> bool:
    return any(one.status is Status.MISMATCH and from_s < one.time_s <= from_s + within_s for one in verdicts)


def false_alarms(setting: str, runs: Runs) -> Figure:
    return _count(setting, FALSE_ALARMS, runs, [alarms(verdicts) for _, verdicts in runs])


def quiet_figures(setting: str, runs: Runs, after_s: float = 0.0) -> list[Figure]:
    """For streams on which the claim is true throughout."""
    people, counted = (
        [person for person, _ in runs],
        [[v for v in own if v.time_s > after_s] for _, own in runs],
    )
    totals = list(map(len, counted))
    followed = [[one for one in own if is_followed(one)] for own in counted]
    compared = [sum(one.status is not Status.POOR_SIGNAL for one in own) for own in followed]
    return [
        false_alarms(setting, runs),
        _count(setting, "checks", runs, [_entries([one.needs_check for one in own]) for _, own in runs]),
        metrics.rate(setting, "windows followed", people, list(map(len, followed)), totals),
        metrics.rate(setting, "windows followed, and not poor_signal", people, compared, totals),
    ]


def _entries(states: Sequence[bool]) -> int:
    return sum(now and not before for before, now in pairwise([False, *states]))


def _count(setting: str, measure: str, runs: Runs, counts: Sequence[int]) -> Figure:
    events, hours = np.array(counts), sum(len(verdicts) for _, verdicts in runs) * WINDOW_S / 3600
    spread = metrics.interval([person for person, _ in runs], lambda cases: float(events[cases].sum()))
    return Figure(setting, measure, float(events.sum()), f"in {hours:.0f} h", spread, hours=hours)
