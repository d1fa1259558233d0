"""Sixteen features of nine beats, reduced to six values, smoothed by a parabola and put to a vote.

After Pal and Mitra, "Increasing the accuracy of ECG based biometric analysis by data modelling",
Measurement, 2012. docs/research/methods.md lists the departures.
"""

from collections.abc import Sequence

import numpy as np

from whosebeat.methods import heartbeats
from whosebeat.methods.curve_fit.features import beat_features
from whosebeat.methods.curve_fit.signatures import BEATS, Signatures, principal_components, with_quadratic_fit
from whosebeat.methods.interface import Scorer, Scores, fit_from
from whosebeat.methods.neighbours import mean_change
from whosebeat.recording import Recording

_FEWEST_BEATS = 4  # Insisting on nine would refuse every window of a heart slower than 60 a minute.

# From svdb and ptbdb: the upper quartile of each feature's change between two windows of one person,
# and the mean change that about 1% of strangers stay under and 10% of a person's own windows exceed.
_USUAL_CHANGE = np.array([0.04, 0.085, 0.14, 0.145, 0.07, 12, 3, 15, 13, 9, 17, 20, 20, 8.4, 0.6, 7.2])
_ACCEPT, _REJECT = 0.65, 0.95


class CurveFit:
    def choose_leads(self, usable: tuple[str, ...]) -> tuple[str, ...]:
        return heartbeats.one_lead(usable, "II")

    def describe(self, rec: Recording) -> np.ndarray:
        features = beat_features(rec, _FEWEST_BEATS)
        spread = np.linspace(0, len(features) - 1, min(BEATS, len(features))).round().astype(np.int64)
        return features[spread].astype(np.float32)

    def fit(self, people: Sequence[np.ndarray]) -> Scorer:
        signatures = Signatures(people, with_quadratic_fit(principal_components(people)))
        usual = np.array([np.median(beats, axis=0) for beats in people])

        def score(beats: np.ndarray) -> Scores:
            apart = mean_change(np.median(beats, axis=0), usual, _USUAL_CHANGE)
            return Scores(signatures.votes(beats), fit_from(apart, _ACCEPT, _REJECT))

        return score


METHOD = CurveFit()
