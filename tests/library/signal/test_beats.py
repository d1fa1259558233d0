import numpy as np
import pytest
from scipy import signal

import whosebeat as wb
from whosebeat.evaluation.beats import evaluate_beats, matched, reference_beats, with_peaked_t
from whosebeat.evaluation.folds import Study


def test_f1_on_whole_databases(data_dir):
    figures = {(f.setting, f.measure): f for f in evaluate_beats(Study(data_dir)).figures}
    assert figures["mitdb", "sensitivity"].total == 109_494  # The published count of beats.
    assert figures["mitdb", "F1"].value >= 99.7
    assert figures["svdb", "F1"].value >= 99.7
    assert figures["mitdb, peaked T", "F1"].value >= 97.3
    assert figures["mitdb, peaked T, other half", "F1"].value >= 98


@pytest.mark.parametrize("fs", [100, 128, 1000, 2000])
def test_peaks_are_indices_at_the_recordings_own_rate(mitdb, fs):
    samples = signal.resample_poly(mitdb.part("100", 0, 4).samples, fs, 360, axis=1, padtype="line")
    annotated_s = np.array([77, 370, 662, 946, 1231]) / 360  # 100.atr
    assert wb.detect_beats(wb.Recording(samples, fs, ["II", "V5"])) / fs == pytest.approx(
        annotated_s, abs=0.015
    )


def test_lost_lead_gives_way_and_a_gap_holds_no_beats(mitdb):
    rec = mitdb.part("100", 0, 700)
    expected, samples = wb.detect_beats(rec), rec.samples.copy()
    samples[0, 36_000:72_000] = np.nan
    samples[:, 105_000:115_000] = np.nan  # Across the seam between two pieces.
    expected = expected[(expected < 105_000) | (expected >= 115_000)]
    found = wb.detect_beats(wb.Recording(samples, rec.fs, rec.leads))
    assert matched(expected, found, 10) == len(expected) == len(found)


@pytest.mark.parametrize("samples", [np.zeros(0), np.zeros(3), np.full(5000, 3.0), np.full(5000, np.nan)])
def test_no_signal_has_no_beats(samples):
    assert wb.detect_beats(wb.Recording(samples, 250, ["II"])).tolist() == []


def annotated(data_dir, name, seconds):
    beats = reference_beats(data_dir / "mitdb" / name)
    return beats[beats < 360 * seconds]


def assert_finds(rec, beats, tolerance_s=0.05):
    found = wb.detect_beats(rec)
    assert matched(beats, found, tolerance_s * rec.fs) == len(beats) == len(found)


def drawn(beats_s, *waves):
    """Thirty seconds at 250 Hz. Each wave is a Gaussian at every beat: (mV, SD in s, delay in s)."""
    since_s = np.arange(7500)[:, None] / 250 - beats_s
    samples = sum(mv * np.exp(-0.5 * ((since_s - delay_s) / sd_s) ** 2) for mv, sd_s, delay_s in waves)
    return samples.sum(axis=1) + np.random.default_rng(0).normal(0, 0.005, 7500)


NARROW_QRS = (1.0, 0.01, 0.0), (-0.25, 0.01, 0.025)
# As smooth as a peaked T wave, but with a T wave of its own.
WIDE_BEAT = (1.6, 0.03, 0.0), (-0.6, 0.06, 0.24)


def test_peaked_t_waves_are_not_beats(mitdb, data_dir):
    beats = annotated(data_dir, "103", 300)
    assert len(beats) == 355
    assert_finds(with_peaked_t(mitdb.part("103", 0, 300).pick(["II"]), beats), beats)


@pytest.mark.parametrize("height", [1, -1.5, 2.5, (2, 0), (0, -2)])
@pytest.mark.parametrize(("sd_s", "delay_s"), [(0.025, 0.2), (0.025, 0.34), (0.045, 0.2), (0.045, 0.34)])
def test_peaked_t_waves_of_any_size_on_any_lead(mitdb, data_dir, height, sd_s, delay_s):
    beats = annotated(data_dir, "100", 60)
    assert_finds(with_peaked_t(mitdb.part("100", 0, 60), beats, height, sd_s, delay_s), beats)


@pytest.mark.parametrize("fs", [100, 250, 1000])
@pytest.mark.parametrize("height", [2, [0] * 7 + [2.5] * 3 + [0] * 2])
def test_peaked_t_waves_on_twelve_leads(twelve_leads, fs, height):
    samples = signal.resample_poly(twelve_leads.slice(0, 30).samples, fs, 1000, axis=1, padtype="line")
    rec = wb.Recording(samples, fs, twelve_leads.leads)
    beats = wb.detect_beats(rec)
    assert len(beats) > 25
    assert_finds(with_peaked_t(rec, beats, height), beats)


@pytest.mark.parametrize(
    ("rate", "delay_s"), [(30, 0.34), (40, 0.46), (60, 0.4), (120, 0.26), (160, 0.22), (200, 0.2)]
)
def test_peaked_t_waves_at_slow_and_fast_rates(rate, delay_s):
    beats_s = np.arange(0.3, 29.6, 60 / rate)
    samples = drawn(beats_s, *NARROW_QRS, (2.0, 0.03, delay_s))
    assert_finds(wb.Recording(samples, 250, ["II"]), 250 * beats_s)


@pytest.mark.parametrize("every", [1, 4])
@pytest.mark.parametrize("coupling_s", [0.3, 0.34, 0.4, 0.45, 0.5])
def test_early_ventricular_beats_are_not_taken_for_t_waves(coupling_s, every):
    normal_s = np.arange(0.5, 29, 1.3)
    early_s = normal_s[::every] + coupling_s
    samples = drawn(normal_s, *NARROW_QRS, (0.25, 0.05, 0.27)) + drawn(early_s, *WIDE_BEAT)
    assert_finds(wb.Recording(samples, 250, ["II"]), 250 * np.sort(np.r_[normal_s, early_s]))


@pytest.mark.parametrize("rate", [150, 200])
def test_ventricular_tachycardia_after_peaked_t_waves_keeps_its_beats(rate):
    normal_s, fast_s = np.arange(0.5, 15, 0.8), np.arange(15.6, 29.8, 60 / rate)
    samples = drawn(normal_s, *NARROW_QRS, (1.8, 0.03, 0.26)) + drawn(
        fast_s, (1.6, 0.03, 0), (-0.6, 0.05, 0.17)
    )
    assert_finds(wb.Recording(samples, 250, ["II"]), 250 * np.r_[normal_s, fast_s])


@pytest.mark.parametrize("rate", [60, 120, 150, 180, 200])
def test_noise_on_a_smooth_ventricular_rhythm_does_not_turn_its_beats_into_t_waves(rate):
    beats_s = np.arange(0.2, 29.9, 60 / rate)
    samples = drawn(beats_s, (1.6, 0.045, 0)) + np.random.default_rng(1).normal(0, 0.02, 7500)
    assert_finds(wb.Recording(samples, 250, ["II"]), 250 * beats_s, tolerance_s=0.1)


@pytest.mark.parametrize("leads", [["II"], ["II", "V2"]])
def test_patient_with_peaked_t_waves_enrolls_and_is_confirmed(mitdb, data_dir, leads):
    rec = with_peaked_t(mitdb.part("103", 0, 180).pick(leads), annotated(data_dir, "103", 180))
    verdicts = wb.monitor(rec.slice(60, 180), {"103": wb.enroll(rec.slice(0, 60))}, claimed="103")
    assert {verdict.status for verdict in verdicts[2:]} == {"confirmed"}
