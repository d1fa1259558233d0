"""Fits `methods.default.placement` on pairs of windows from long recordings."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from sklearn.linear_model import LogisticRegression

from whosebeat.evaluation import datasets
from whosebeat.matching.comparing import placement_measures
from whosebeat.matching.following.rhythm import Rhythm, rhythm_of
from whosebeat.matching.offline import window_features
from whosebeat.methods.default import Features
from whosebeat.methods.default.features import describe
from whosebeat.methods.default.model import shipped_model
from whosebeat.methods.default.placement import save_weights
from whosebeat.progress import Track, silent
from whosebeat.signal.windows import WINDOW_S

_WINDOWS = 8
_PAIRS = 8000
_ONE_LEAD_SHARE = 0.25

Pairs = tuple[np.ndarray, np.ndarray]
"""The measures of each pair, and whether it is one heart's."""


def training_pairs(data: Path, track: Track = silent) -> dict[str, Pairs]:
    """As many pairs from each data set, half of them of one heart."""
    sources = {
        "challenge-2015": datasets.intensive_care(data),
        "afpdb": datasets.afpdb(data),
        "mitdb": datasets.holter(data, "mitdb"),
        "svdb": datasets.holter(data, "svdb"),
    }
    return {name: _pairs(track(visits, f"Reading {name}")) for name, visits in sources.items()}


def fit_weights(pairs: Mapping[str, Pairs], without: Collection[str] = ()) -> np.ndarray:
    measures, same = map(
        np.concatenate, zip(*(pairs[name] for name in pairs if name not in without), strict=True)
    )
    fitted = LogisticRegression(C=100.0, class_weight="balanced", max_iter=1000).fit(measures[:, 1:], same)
    return np.concatenate([fitted.intercept_, fitted.coef_[0]])


def rebuild(data: Path, out: Path, track: Track = silent) -> None:
    save_weights(fit_weights(training_pairs(data, track)), out)


def _pairs(visits: Iterable[datasets.Visit]) -> Pairs:
    rng, model = np.random.default_rng(0), shipped_model()
    records = [(visit.person, own) for visit in visits if len(own := _windows(visit)) > 1]
    measures: list[np.ndarray] = []
    labels: list[bool] = []
    while len(labels) < _PAIRS:
        same = len(labels) % 2 == 0
        (person, own), (other, others) = (records[index] for index in rng.integers(len(records), size=2))
        if same:
            window, known = (own[index] for index in rng.permutation(len(own))[:2])
        else:
            window, known = own[rng.integers(len(own))], others[rng.integers(len(others))]
        if rng.random() < _ONE_LEAD_SHARE:
            row = int(rng.integers(len(window.leads)))
            window = describe(window.shapes.take(slice(1), [row]), window.leads[row : row + 1], {})
        found = placement_measures(model, window, known)
        if found is not None and (same or person != other):
            measures.append(found[0, found[0, :, 1].argmin()])  # The commonest shape, and the nearest to it.
            labels.append(same)
    return np.array(measures), np.array(labels)


def _windows(visit: datasets.Visit) -> Sequence[Features]:
    rec = visit.read_all()
    starts_s = np.linspace(0, min(rec.duration_s, 1800.0) - WINDOW_S - 1, _WINDOWS)
    found = (next(window_features(rec.slice(start_s, start_s + WINDOW_S)))[2] for start_s in starts_s)
    return [one for one in found if rhythm_of(one) in (Rhythm.ORDINARY, Rhythm.NOISY)]
