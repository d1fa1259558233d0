import numpy as np
import pytest
from scipy.signal import welch

import whosebeat as wb
from whosebeat.signal.synthetic import Emergency, simulate_ecg

COURSE = Emergency(10, tachycardia_s=12, fibrillation_s=20, asystole_s=4)


def test_an_emergency_changes_nothing_outside_itself():
    usual, ill = simulate_ecg(3, 60), simulate_ecg(3, 60, emergency=COURSE)
    changed_s = np.flatnonzero((usual.samples != ill.samples).any(axis=0)) / usual.fs
    assert 10 <= changed_s[0] < changed_s[-1] < 46
    assert np.array_equal(simulate_ecg(3, 8, emergency=COURSE).samples, simulate_ecg(3, 8).samples)


@pytest.mark.parametrize("patient", [1, 2, 3])
def test_fast_regular_complexes_turn_into_irregular_waves_and_then_stop(patient):
    rec = simulate_ecg(patient, 60, leads=["II"], emergency=COURSE)

    def rhythm(from_s, to_s):
        """The strongest frequency, and how well the signal ever repeats itself one to two seconds later."""
        lead = rec.slice(from_s, to_s).samples[0]
        hz, power = welch(lead, rec.fs, nperseg=1000)
        likeness = max(np.corrcoef(lead[:-lag], lead[lag:])[0, 1] for lag in range(250, 500))
        return hz[power.argmax()], likeness

    (tachycardia_hz, regular), (fibrillation_hz, irregular) = rhythm(11, 20), rhythm(22, 41)
    assert 2.7 < tachycardia_hz < 3.6
    assert 4 <= fibrillation_hz <= 6
    assert irregular < 0.5 < 0.85 < regular
    assert np.ptp(rec.slice(42, 45.8).samples) < 0.25


def test_a_negative_time_is_refused():
    with pytest.raises(wb.InputError, match="fibrillation_s must be a time of 0 s or more, not -1"):
        Emergency(10, fibrillation_s=-1)
