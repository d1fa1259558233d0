"""Temporal and spatial two-dimensional PCA of beat bundles, and the single-lead PCA they are set against.

After Wu and Chen, "Block Projection Based Feature Extraction for Biometric Recognition with Multi-lead
ECG", 2015. docs/research/methods.md lists the departures.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whosebeat.methods import heartbeats
from whosebeat.methods.interface import Scorer, Scores, fit_from
from whosebeat.methods.neighbours import Neighbours
from whosebeat.recording import Recording

PAPER_LEADS = ("I", "II", "III")
BEFORE_S, AFTER_S = 0.24, 0.42

_FS = 250.0  # The paper finds little lost down to 200 Hz.
_FEWEST_BEATS = 3
# On the relative distance between whole bundles. In svdb and ptbdb, about 1% of strangers come closer
# than the first, and 5% of a person's own windows lie beyond the second.
_ACCEPT_ONE_LEAD, _ACCEPT, _REJECT = 0.33, 0.45, 0.73


def cut_bundles(samples: np.ndarray, peaks: np.ndarray, fs: float) -> np.ndarray:
    """Return (beats, leads, samples) for the peaks that have a whole bundle around them."""
    peaks = heartbeats.whole_beats(peaks, BEFORE_S, AFTER_S, samples.shape[1], fs)
    return samples[:, heartbeats.spans_from(peaks, -BEFORE_S, AFTER_S, fs)].transpose(1, 0, 2)


@dataclass(frozen=True)
class BlockProjection:
    dimensions: int
    """The paper's d."""
    spatial: bool = False
    single_lead: bool = False
    """On one lead the temporal covariance is the ordinary one, so this is the paper's PCA."""

    def basis(self, bundles: np.ndarray) -> np.ndarray:
        """The leading eigenvectors, as columns, of the temporal (6) or spatial (11) covariance matrix."""
        centred = self._oriented(bundles - bundles.mean(axis=0))
        vectors = centred.reshape(-1, centred.shape[2])
        return np.linalg.eigh(vectors.T @ vectors / len(bundles))[1][:, ::-1][:, : self.dimensions]

    def project(self, bundles: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Equation (3) or (8), for every vector of the basis."""
        return self._oriented(bundles) @ basis

    def choose_leads(self, usable: tuple[str, ...]) -> tuple[str, ...]:
        return heartbeats.one_lead(usable, "I") if self.single_lead else usable[: len(PAPER_LEADS)]

    def describe(self, rec: Recording) -> np.ndarray:
        samples = heartbeats.without_wander(heartbeats.resampled(rec, _FS), _FS)
        bundles = cut_bundles(samples, heartbeats.r_peaks(samples, _FS), _FS)
        heartbeats.require_beats(len(bundles), _FEWEST_BEATS)
        return bundles.astype(np.float32)

    def fit(self, people: Sequence[np.ndarray]) -> Scorer:
        basis = self.basis(np.concatenate(people))
        projected = Neighbours([self.project(bundles, basis) for bundles in people])
        # A basis learnt from a few people cannot see how a stranger differs, so the fit is on whole bundles.
        whole = Neighbours(people)
        accept = _ACCEPT if people[0].shape[1] > 1 else _ACCEPT_ONE_LEAD

        def score(bundles: np.ndarray) -> Scores:
            nearest = np.median(projected.distances(self.project(bundles, basis)), axis=0)
            apart = np.median(whole.distances(bundles, relative=True), axis=0)
            return Scores(-nearest, fit_from(apart, accept, _REJECT))

        return score

    def _oriented(self, bundles: np.ndarray) -> np.ndarray:
        return bundles.transpose(0, 2, 1) if self.spatial else bundles


# The values of d are those of the paper's second experiment.
TEMPORAL = BlockProjection(5)
SPATIAL = BlockProjection(1, spatial=True)
SINGLE_LEAD = BlockProjection(5, single_lead=True)
