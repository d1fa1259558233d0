"""A ward of Holter records: false alarms while nothing happens, and the time to catch a swap."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from whosebeat.evaluation import datasets, metrics
from whosebeat.evaluation.datasets import Visit
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.reports import Curve, Figure, Report
from whosebeat.matching.following.follower import StreamState, follow
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.offline import TimedFeatures, follow_windows, window_features
from whosebeat.matching.templates import enroll
from whosebeat.matching.verdicts import Status
from whosebeat.signal.windows import WINDOW_S

_ENROLLED_S = 60.0
_SWAP_WINDOWS = 12
_PARTNERS = 16
_SWAPS = {  # Whether the other patient is enrolled, and for how long the leads are off in between.
    "swaps": (True, 0.0),
    "swaps with a stranger": (False, 0.0),
    "swaps after 20 s off": (True, 20.0),
    "swaps with a stranger after 20 s off": (False, 20.0),
}


@dataclass(frozen=True, eq=False)
class _Bed:
    visit: Visit
    leads: tuple[str, ...]
    windows: list[TimedFeatures]
    """Of the record after its enrolled minute."""


@dataclass(frozen=True, eq=False)
class _Outcome:
    visit: Visit
    statuses: list[Status]
    delays_s: dict[str, list[float]]
    flagged: dict[str, list[bool]]
    """By an alarm or a check, within two minutes."""

    @property
    def false_alarms(self) -> int:
        pairs = pairwise([Status.PENDING, *self.statuses])
        return sum(before is not Status.MISMATCH and now is Status.MISMATCH for before, now in pairs)


def evaluate_ward(study: Study, visits: Sequence[Visit] | None = None) -> Report:
    if visits is None:
        visits = [
            v for name in ("mitdb", "svdb") for v in datasets.holter(study.data, name) if v.path.name != "202"
        ]
    gallery, beds = Gallery(), []
    gallery.placement_weights = study.placement_weights(without={"mitdb", "svdb"})
    for visit in study.track(visits, "Reading records"):
        rec = visit.read()
        gallery.put(visit.person, enroll(rec.slice(0, _ENROLLED_S)))
        beds.append(_Bed(visit, rec.leads, list(window_features(rec.slice(_ENROLLED_S)))))
    rng = np.random.default_rng(0)
    outcomes = [_follow_bed(bed, beds, gallery, rng) for bed in study.track(beds, "Following beds")]

    held_out = [one for one in outcomes if not datasets.is_development(one.visit)]
    hours = sum(len(one.statuses) for one in outcomes) * WINDOW_S / 3600
    people, groups = [one.visit.person for one in outcomes], [one.visit.groups() for one in outcomes]
    unconfirmed = [len(one.statuses) - one.statuses.count(Status.CONFIRMED) for one in outcomes]
    return Report(
        "ward",
        f"{len(beds)} Holter records, {hours:.0f} h, each enrolled on its first minute. Each is swapped "
        f"after two minutes with up to {_PARTNERS} others, at a random time of theirs. No Holter record is "
        f"in the model's training set; {len(beds) - len(held_out)} of them are development records.",
        _figures("all records", outcomes) + (_figures("the other records", held_out) if held_out else []),
        metrics.rates_by_group(
            "windows not confirmed", groups, people, unconfirmed, [len(o.statuses) for o in outcomes]
        ),
        [_curve(kind, [delay for one in outcomes for delay in one.delays_s[kind]]) for kind in _SWAPS],
    )


def _follow_bed(bed: _Bed, beds: list[_Bed], gallery: Gallery, rng: np.random.Generator) -> _Outcome:
    person, state = bed.visit.person, None
    for start_s, end_s, features in bed.windows[:_SWAP_WINDOWS]:
        state, _ = follow(state, features, gallery, person, start_s, end_s)
    statuses = [verdict.status for verdict in follow_windows(bed.windows, gallery, person)]
    outcome = _Outcome(bed.visit, statuses, {kind: [] for kind in _SWAPS}, {kind: [] for kind in _SWAPS})
    partners = [other for other in beds if other is not bed and other.leads == bed.leads]
    for index in rng.permutation(len(partners))[:_PARTNERS]:
        partner = partners[index]
        first = rng.integers(len(partner.windows) - _SWAP_WINDOWS + 1)
        windows = partner.windows[first : first + _SWAP_WINDOWS]
        for kind, (enrolled, off_s) in _SWAPS.items():
            with nullcontext() if enrolled else gallery.without(partner.visit.person):
                delay_s, flagged = _time_to_alarm(state, windows, gallery, person, off_s)
            outcome.delays_s[kind].append(delay_s)
            outcome.flagged[kind].append(flagged)
    return outcome


def _time_to_alarm(
    state: StreamState | None, windows: list[TimedFeatures], gallery: Gallery, claimed: str, off_s: float
) -> tuple[float, bool]:
    checked = False
    for index, (_, _, features) in enumerate(windows):
        start_s = off_s + (_SWAP_WINDOWS + index) * WINDOW_S
        state, verdict = follow(state, features, gallery, claimed, start_s, start_s + WINDOW_S)
        if verdict.status is Status.MISMATCH:
            return (index + 1) * WINDOW_S, True
        checked |= verdict.needs_check
    return np.inf, checked


def _figures(setting: str, outcomes: list[_Outcome]) -> list[Figure]:
    people = [one.visit.person for one in outcomes]
    alarms, windows = (
        np.array([one.false_alarms for one in outcomes]),
        [len(one.statuses) for one in outcomes],
    )
    spread = metrics.interval(people, lambda cases: float(alarms[cases].sum()))
    confirmed = [one.statuses.count(Status.CONFIRMED) for one in outcomes]

    def caught(what: str, limit_s: float) -> Figure:
        events = [sum(delay <= limit_s for delay in one.delays_s[what]) for one in outcomes]
        totals = [len(one.delays_s[what]) for one in outcomes]
        return metrics.rate(setting, f"{what} caught within {limit_s:.0f} s", people, events, totals)

    def flagged(what: str) -> Figure:
        cases = [one.flagged[what] for one in outcomes]
        return metrics.rate(
            setting, f"{what} flagged within 120 s", people, list(map(sum, cases)), list(map(len, cases))
        )

    hours = sum(windows) * WINDOW_S / 3600
    return [
        Figure(setting, "false alarms", float(alarms.sum()), f"in {hours:.0f} h", spread, hours=hours),
        metrics.rate(setting, "steady windows confirmed", people, confirmed, windows),
        *(caught(kind, limit_s) for kind in _SWAPS for limit_s in (60, 30)),
        *map(flagged, _SWAPS),
    ]


def _curve(label: str, delays_s: list[float]) -> Curve:
    times_s = [WINDOW_S * index for index in range(_SWAP_WINDOWS + 1)]
    shares = [100 * sum(delay <= time_s for delay in delays_s) / max(1, len(delays_s)) for time_s in times_s]
    return Curve("time-to-alarm", label, times_s, shares)
