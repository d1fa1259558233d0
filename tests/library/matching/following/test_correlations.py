"""The compiled correlations against plain NumPy."""

import numpy as np
import pytest

from whosebeat.matching.following.correlations import EDGE, REACH, by_lag, laid_out

LENGTH = 400
SIGNAL = np.random.default_rng(0).integers(-127, 128, (2, 2000)).astype(np.int8)


def correlations(ours, theirs, present):
    found = []
    for lag in range(len(theirs) - len(ours) + 1):
        both = present[lag : lag + len(ours)] > 0
        a, b = ours[both].astype(float), theirs[lag : lag + len(ours)][both].astype(float)
        found.append(a @ b / np.sqrt((a @ a) * (b @ b)) if both.sum() >= 200 else 0)
    return np.array(found)


@pytest.mark.parametrize(
    ("own_leads", "other_leads", "compared"),
    [([0, 1], [0, 1], [(0, 0), (1, 1)]), ([1], [0, 1], [(0, 1)]), ([0, 1], [1], [(1, 0)])],
)
def test_each_of_many_streams_is_correlated_where_it_has_signal(own_leads, other_leads, compared):
    ours, lags = SIGNAL[own_leads, 800 + EDGE : 800 + LENGTH - EDGE].astype(np.float32), (-130, 0, 52)
    streams = [
        [(REACH + first - 800 + lag, SIGNAL[other_leads, first : first + LENGTH]) for first in (500, 900)]
        for lag in lags
    ]
    theirs, present, leads = laid_out(streams, LENGTH + 2 * REACH)
    for stream, found in enumerate(by_lag(ours, theirs, present, leads)):
        rows = [correlations(ours[own], theirs[stream, other], present[stream]) for own, other in compared]
        np.testing.assert_allclose(found, np.mean(rows, axis=0), atol=1e-6)
        assert (found.argmax(), found.max()) == (REACH + EDGE + lags[stream], pytest.approx(1))
