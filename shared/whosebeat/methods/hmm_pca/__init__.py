"""Velchev, Sokolov and Boumbarov, "Features Selection for Automatic ECG Personal Identification".

An HMM cuts one lead into cycles. A cycle is described by five durations and by its principal components,
and a person by LBG clusters of those. docs/research/waves.md lists the departures from the paper.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from whosebeat.errors import SignalError
from whosebeat.methods.hmm_pca.clusters import cluster_means, lbg, most_correlated, principal_subspace
from whosebeat.methods.hmm_pca.observations import FS, clean
from whosebeat.methods.hmm_pca.segmentation import segment, shipped_hmm
from whosebeat.methods.interface import Scorer, Scores, fit_from
from whosebeat.recording import Recording
from whosebeat.signal.filters import band_pass

DURATIONS = 5
"""A row starts with the seconds of P, PQ, QRS, JT and T. The cycle follows, in mV."""
TRAINING_CYCLES = 16
"""The paper's M."""

_PREFERRED_LEADS = ("II", "I", "V5", "V6", "V4")
_CYCLE = np.arange(-150, 250, 2)  # Samples around the QRS: -300 to +500 ms.
_QRS_S = (0.04, 0.25)
_COMPONENTS = 20
_LBG_SPLITS = 2
_MV_PER_SECOND = 2.0  # What a duration weighs beside the principal components.
# Of 1,000 strangers in LUDB about 6 come closer than the first; most PTB repeat visits are within the second.
_ACCEPT, _REJECT = 0.25, 0.6


class HmmPca:
    def choose_leads(self, usable: tuple[str, ...]) -> tuple[str, ...]:
        return (next((lead for lead in _PREFERRED_LEADS if lead in usable), usable[0]),)

    def describe(self, rec: Recording) -> np.ndarray:
        cleaned = clean(rec.samples[0], rec.fs)
        bounds = segment(shipped_hmm(), cleaned)
        durations_s = np.diff(bounds) / FS
        whole = np.isfinite(bounds).all(axis=1)
        whole &= (_QRS_S[0] <= durations_s[:, 2]) & (durations_s[:, 2] <= _QRS_S[1])
        if not whole.any():
            raise SignalError(f"lead {rec.leads[0]} has no whole cycle of P, QRS and T, which hmm-pca needs")
        smooth = band_pass(cleaned, FS, out_fs=FS)
        cycles = [_cycle(smooth, edges) for edges in np.ceil(bounds[whole]).astype(np.int64)]
        return np.column_stack([durations_s[whole], cycles]).astype(np.float32)

    def fit(self, people: Sequence[np.ndarray]) -> Scorer:
        return _Classifier([typical_rows(rows, TRAINING_CYCLES) for rows in people])


METHOD = HmmPca()


def typical_rows(rows: np.ndarray, most: int) -> np.ndarray:
    """The strongly correlated cycles: at most two thirds, since the rest may be ectopic or badly cut."""
    count = min(most, (2 * len(rows) + 2) // 3)
    return rows[most_correlated(rows[:, DURATIONS:], count)].astype(np.float64)


def _cycle(samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """P onset to T offset, centred on the QRS and padded with zeros to the common length."""
    energy = np.square(np.diff(samples[edges[2] - 1 : edges[3]])) + 1e-12
    places = edges[2] + energy @ np.arange(len(energy)) / energy.sum() + _CYCLE
    span = np.arange(edges[0], edges[5])
    return np.interp(places, span, samples[span] - np.median(samples[span]), left=0, right=0)


class _Classifier:
    def __init__(self, people: list[np.ndarray]) -> None:
        self._subspace = principal_subspace(np.concatenate(people)[:, DURATIONS:], _COMPONENTS)
        centres = [cluster_means(rows, lbg(self._features(rows), _LBG_SPLITS)) for rows in people]
        self._firsts = np.cumsum([0, *map(len, centres[:-1])])
        self._centres = self._features(np.concatenate(centres))
        self._cycles = np.concatenate(centres)[:, DURATIONS:]

    def __call__(self, rows: np.ndarray) -> Scores:
        rows = typical_rows(rows, len(rows))
        distance = self._per_person(cdist(self._features(rows), self._centres))
        # A small gallery's subspace is blind to how a stranger differs, so fit is judged on whole cycles.
        cycles = rows[:, DURATIONS:]
        sizes = np.outer(np.linalg.norm(cycles, axis=1), np.linalg.norm(self._cycles, axis=1))
        relative = self._per_person(cdist(cycles, self._cycles) / np.sqrt(sizes + 1e-12))
        return Scores(-distance, fit_from(relative, _ACCEPT, _REJECT))

    def _features(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack([_MV_PER_SECOND * rows[:, :DURATIONS], self._subspace.project(rows[:, DURATIONS:])])

    def _per_person(self, distances: np.ndarray) -> np.ndarray:
        """The median over the probe's cycles of the distance to a person's nearest centre."""
        return np.median(np.minimum.reduceat(distances, self._firsts, axis=1), axis=0)
