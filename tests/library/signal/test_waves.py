from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import whosebeat as wb
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat.signal.waves import network, network_inputs, training
from whosebeat.signal.waves.examples import Examples


def boundaries(rec: wb.Recording) -> np.ndarray:
    waves = wb.delineate(rec)
    return np.column_stack([waves.p_on, waves.p_off, waves.qrs_on, waves.qrs_off, waves.t_on, waves.t_off])


def gaussian_lead(p_mv: float = 0.15, t_mv: float = 0.3, noise_mv: float = 0.01) -> wb.Recording:
    phase = np.arange(5000) / 250 % 0.9 - 0.35
    waves = [
        (p_mv, -0.17, 0.02),
        (-0.1, -0.025, 0.007),
        (1, 0, 0.01),
        (-0.2, 0.025, 0.008),
        (t_mv, 0.27, 0.04),
    ]
    samples = sum(mv * np.exp(-0.5 * ((phase - centre) / sd) ** 2) for mv, centre, sd in waves)
    return wb.Recording(samples + np.random.default_rng(0).normal(0, noise_mv, len(phase)), 250, "ECG1")


def assert_in_order(rec: wb.Recording) -> None:
    waves = wb.delineate(rec)
    assert np.array_equal(waves.r, wb.detect_beats(rec))
    table = np.column_stack(
        [waves.p_on, waves.p_off, waves.qrs_on, waves.r, waves.qrs_off, waves.t_on, waves.t_off]
    )
    assert np.array_equal(np.isnan(table[:, [0, 2, 5]]), np.isnan(table[:, [1, 4, 6]]))
    assert np.all(np.diff([0, *table[np.isfinite(table)], max(0, rec.samples.shape[1] - 1)]) >= 0)


@pytest.mark.parametrize("fs", [100, 128, 360.5, 2000])
def test_boundaries_are_the_same_times_at_any_rate(fs):
    rec = simulate_ecg(1, 10, fs=500)
    resampled = wb.Recording(signal.resample(rec.samples, round(10 * fs), axis=1), fs, rec.leads)
    errors_s = boundaries(resampled)[1:-1] / fs - boundaries(rec)[1:-1] / rec.fs
    assert np.abs(errors_s).mean(axis=0).max() < (0.005 if fs < 200 else 0.001)


def test_polarity_gain_offset_and_lead_names_change_nothing():
    rec = simulate_ecg(2, 10)
    other = wb.Recording(-3 * rec.samples[::-1] + 5, rec.fs, ["ECG1", "ECG2"])
    np.testing.assert_allclose(boundaries(other), boundaries(rec), atol=0.1)


@pytest.mark.parametrize("hz", [50, 60])
def test_mains_hum_moves_no_boundary(hz):
    rec = simulate_ecg(2, 10)
    hum = 0.1 * np.sin(2 * np.pi * hz * np.arange(rec.samples.shape[1]) / rec.fs)
    humming = wb.Recording(rec.samples + hum, rec.fs, rec.leads)
    np.testing.assert_allclose(boundaries(humming)[1:-1], boundaries(rec)[1:-1], atol=1.5)


@pytest.mark.parametrize("noise_mv", [0, 0.01, 0.03])
def test_absent_waves_are_nan_and_the_others_stay(noise_mv):
    assert np.isnan(boundaries(gaussian_lead(p_mv=0, noise_mv=noise_mv))[:-1]).mean(axis=0).tolist() == [
        1,
        1,
        0,
        0,
        0,
        0,
    ]
    assert np.isnan(boundaries(gaussian_lead(t_mv=0, noise_mv=noise_mv))[:-1]).mean(axis=0).tolist() == [
        0,
        0,
        0,
        0,
        1,
        1,
    ]


@pytest.mark.parametrize("t_mv", [0.06, -0.3])
def test_low_or_inverted_t_wave_is_found(t_mv):
    waves = wb.delineate(gaussian_lead(t_mv=t_mv))
    assert np.mean((waves.t_off - waves.r)[:-1]) / 250 == pytest.approx(0.36, abs=0.03)


def test_wave_in_a_gap_is_nan_unless_another_lead_has_it():
    rec = simulate_ecg(1, 10, leads=["II", "V5"])
    whole = boundaries(rec)
    samples = rec.samples.copy()
    gap = slice(int(whole[4, 4]) + 5, int(whole[4, 5]) + 10)
    samples[0, gap] = np.nan
    from_v5 = boundaries(rec.pick(["V5"]))[4, 4:]
    np.testing.assert_allclose(boundaries(wb.Recording(samples, rec.fs, rec.leads))[4, 4:], from_v5, atol=3)
    samples[1, gap] = np.nan
    assert (
        np.isnan(boundaries(wb.Recording(samples, rec.fs, rec.leads))[4]).tolist() == [False] * 4 + [True] * 2
    )


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_dead_lead_is_ignored(value):
    rec = simulate_ecg(1, 10, leads=["II"])
    both = wb.Recording([rec.samples[0], np.full(rec.samples.shape[1], value)], rec.fs, ["II", "V1"])
    np.testing.assert_allclose(boundaries(both), boundaries(rec), atol=0.1)


def test_long_recording_has_no_seam_between_its_pieces():
    rec = simulate_ecg(3, 120)
    whole, part = boundaries(rec), boundaries(rec.slice(20)) + 20 * rec.fs
    np.testing.assert_allclose(part[10:], whole[10 - len(part) :], atol=1.5)


@settings(max_examples=40)
@given(st.integers(0, 99), st.floats(0, 6), st.floats(0.4, 3), st.sampled_from([0, 0.1, 2]), st.floats(0, 1))
def test_boundaries_ascend_whatever_the_signal(seed, duration_s, speed, noise_mv, missing):
    rng = np.random.default_rng(seed)
    samples = simulate_ecg(seed, 6).samples[:, : round(250 * duration_s)]
    samples = samples + rng.normal(0, noise_mv, samples.shape)
    samples[np.repeat(rng.random((2, 50)) < missing / 2, 30, axis=1)[:, : samples.shape[1]]] = np.nan
    assert_in_order(wb.Recording(samples, 250 * speed, ["A", "B"]))


@pytest.mark.parametrize("record", ["203", "207", "208"])
def test_boundaries_ascend_in_real_arrhythmia(data_dir, record):
    assert_in_order(wb.read(data_dir / "mitdb" / record).slice(0, 90))


@pytest.mark.parametrize(("record", "low", "high"), [("201", 0, 0.03), ("219", 0, 0.03), ("100", 0.97, 1)])
def test_p_waves_are_found_in_sinus_rhythm_and_not_in_fibrillation(data_dir, record, low, high):
    assert (
        low
        <= np.isfinite(wb.delineate(wb.read(data_dir / "mitdb" / record).slice(0, 60)).p_on).mean()
        <= high
    )


@pytest.mark.parametrize(("record", "low_ms", "high_ms"), [("109", 130, 190), ("100", 65, 105)])
def test_bundle_branch_block_is_wide_and_a_normal_qrs_is_not(data_dir, record, low_ms, high_ms):
    waves = wb.delineate(wb.read(data_dir / "mitdb" / record).slice(0, 60))
    assert low_ms < np.nanmedian(waves.qrs_off - waves.qrs_on) * 1000 / 360 < high_ms


def test_gradients_agree_with_finite_differences():
    rng = np.random.default_rng(0)
    weights = [matrix.astype(np.float64) for matrix in network.shipped_networks()[0]]
    inputs = rng.normal(0, 0.3, (2, network_inputs.LENGTH, network_inputs.CHANNELS))
    batch = Examples(inputs, rng.uniform(10, 130, (2, 6)), np.array([[1.0, 0], [0, 1]]))

    def loss(matrices):
        outputs = network.run(matrices, inputs).mT
        places = outputs[:, :6] - np.logaddexp.reduce(outputs[:, :6], axis=-1, keepdims=True)
        odds = outputs[:, 6:].mean(axis=-1)
        return (np.logaddexp(0, odds) - batch.present * odds).sum() - (
            training.targets(batch.steps) * places
        ).sum()

    for depth, gradient in enumerate(training.gradients(weights, batch)):
        direction = rng.normal(0, 1e-8, gradient.shape)
        moved = [matrix + direction if index == depth else matrix for index, matrix in enumerate(weights)]
        assert loss(moved) - loss(weights) == pytest.approx((gradient * direction).sum(), rel=1e-3)


def test_broken_model_file_says_how_to_make_one(tmp_path: Path):
    (tmp_path / "model.npz").write_bytes(network.SHIPPED_PATH.read_bytes()[:5000])
    with pytest.raises(wb.InputError, match="train --model waves"):
        network.load_networks(tmp_path / "model.npz")
