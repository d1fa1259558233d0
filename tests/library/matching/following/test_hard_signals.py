"""Each hard signal gets the right verdict, or `poor_signal` with its cause."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal

import whosebeat as wb
from whosebeat.signal.synthetic import simulate_ecg

OTHERS = ("101", "105", "112", "122")


def outcomes(mitdb, name, samples, fs=360):
    rec = wb.Recording(samples, fs, mitdb.record(name).leads)
    return [v.cause or str(v.status) for v in wb.monitor(rec, mitdb.gallery(name, *OTHERS), name)]


@pytest.mark.parametrize("snr_db", [12, 6, 0])
@pytest.mark.parametrize("kind", ["bw", "ma", "em"])
def test_noise_never_raises_an_alarm(mitdb, data_dir, kind, snr_db):
    noise = wb.read(data_dir / "nstdb" / kind).samples[:, : 360 * 200]
    noise = (noise - noise.mean(axis=1, keepdims=True)) / noise.std(axis=1, keepdims=True)
    for name in ("103", "118", "119"):
        clean = mitdb.part(name, 60, 280).samples
        # As the noise stress test defines it: the signal's power is that of a sine as tall as the QRS.
        heights = np.median(np.ptp(clean.reshape(2, -1, 720), axis=2), axis=1, keepdims=True)
        added = noise * heights / np.sqrt(8) * 10 ** (-snr_db / 20)
        for samples in (clean + np.pad(added, ((0, 0), (7200, 0))), clean[:, 7200:] + added):
            found = outcomes(mitdb, name, samples)
            assert set(found) <= {"confirmed", "pending", "noise", "rhythm"}, found
            assert found.count("pending") <= 2, found
            if snr_db == 12 or kind == "bw":
                assert found.count("confirmed") >= 0.6 * len(found), found


@pytest.mark.parametrize("mains_hz", [50, 60])
def test_mains_hum_larger_than_the_ecg_is_filtered_out(mitdb, mains_hz):
    clean = mitdb.part("115", 60, 120).samples
    hum = 2 * np.sin(2 * np.pi * (mains_hz + 0.1) * np.arange(clean.shape[1]) / 360)
    assert set(outcomes(mitdb, "115", clean + hum)) == {"confirmed"}


@pytest.mark.parametrize("share", [0.8, 0.5, 0.3, 0.1])
@pytest.mark.parametrize("name", ["103", "115", "119"])
def test_clipping_raises_no_alarm_and_is_named_when_heavy(mitdb, name, share):
    clean = mitdb.part(name, 60, 150).samples
    clean = clean - np.median(clean, axis=1, keepdims=True)
    limit = share * np.percentile(np.abs(clean), 99.5, axis=1, keepdims=True)
    found = set(outcomes(mitdb, name, np.clip(clean, -limit, limit)))
    assert found <= {"confirmed", "clipped", "pending"}
    assert share > 0.1 or found == {"clipped"}


@pytest.mark.parametrize("name", ["113", "117", "102", "104", "107", "119", "200", "207"])
def test_tall_t_waves_pacing_bigeminy_and_flutter_raise_no_alarm(mitdb, name):
    found = outcomes(mitdb, name, mitdb.part(name, 60, None).samples)
    assert "mismatch" not in found
    assert found.count("confirmed") >= 0.85 * len(found)


@pytest.mark.parametrize("per_minute", [30, 45, 100, 150, 200])
@pytest.mark.parametrize("name", ["101", "103", "115"])
def test_any_rate_from_30_to_200_finds_every_beat_and_raises_no_alarm(mitdb, name, per_minute):
    rec = mitdb.part(name, 200, 260)
    beat = np.median([rec.samples[:, peak - 90 : peak + 180] for peak in wb.detect_beats(rec)[1:-2]], axis=0)
    beat = (beat - beat[:, :1]) * signal.windows.tukey(270, 0.2)
    time_s, stretch = (np.arange(270) - 90) / 360, min(1.2, np.sqrt(60 / per_minute / 0.9))
    time_s += (np.maximum(time_s - 0.06, 0) + np.minimum(time_s + 0.06, 0) / 2) * (stretch - 1)
    clock_s, peaks_s = np.arange(360 * 60) / 360, np.arange(0.4, 59.8, 60 / per_minute)
    samples = np.array([sum(np.interp(clock_s - at, time_s, lead, 0, 0) for at in peaks_s) for lead in beat])
    samples += np.random.default_rng(0).normal(0, 0.01, samples.shape)

    assert wb.detect_beats(wb.Recording(samples, 360, rec.leads)) / 360 == pytest.approx(peaks_s, abs=0.03)
    for stream in (samples, np.hstack([rec.samples, samples])):
        found = set(outcomes(mitdb, name, stream))
        assert found == {"confirmed"} or (per_minute >= 150 and found <= {"confirmed", "pending"})


def test_three_seconds_at_100_hz_are_enough(mitdb):
    samples = signal.resample_poly(mitdb.part("103", 100, 103).samples, 5, 18, axis=1, padtype="line")
    assert outcomes(mitdb, "103", samples, fs=100) == ["confirmed"]


def test_two_beats_are_enough_and_one_is_not(mitdb):
    peaks = wb.detect_beats(mitdb.part("103", 100, 110)) + 36000
    samples = mitdb.record("103").samples
    assert outcomes(mitdb, "103", samples[:, peaks[2] - 130 : peaks[3] + 160]) == ["confirmed"]
    assert outcomes(mitdb, "103", samples[:, peaks[2] - 130 : peaks[2] + 160]) == ["too_few_beats"]


def test_50_hz_is_too_slow(mitdb):
    samples = signal.resample_poly(mitdb.part("103", 100, 120).samples, 5, 36, axis=1)
    assert outcomes(mitdb, "103", samples, fs=50) == ["low_rate"] * 2
    with pytest.raises(wb.SignalError, match="100 Hz"):
        wb.enroll(wb.Recording(samples, 50, ["II", "V2"]))


def test_one_lead_off_leaves_the_other_and_is_named(mitdb):
    samples = mitdb.part("122", 60, 120).samples.copy()
    samples[1, 3600:] = 0
    verdicts = wb.monitor(wb.Recording(samples, 360, ["II", "V1"]), mitdb.gallery(*OTHERS), "122")
    assert {verdict.status for verdict in verdicts} == {"confirmed"}
    assert "Lead V1: the trace is flat" in verdicts[-1].reason


def test_microvolts_taken_for_millivolts_are_named(mitdb):
    assert outcomes(mitdb, "103", 1000 * mitdb.part("103", 60, 70).samples) == ["amplitude"]


def not_ecg(fs):
    """What a monitor sends when it is not properly on a patient."""
    time_s, rng = np.arange(30 * fs) / fs, np.random.default_rng(fs)
    cycle_s, white = time_s % 0.83, rng.normal(0, 1, len(time_s))

    def filtered(values, band, kind):
        return signal.lfilter(*signal.butter(1 if kind == "high" else 2, band, kind, fs=fs), values)

    def bump(centre_s, width_s):
        return np.exp(-0.5 * ((cycle_s - centre_s) / width_s) ** 2)

    pops = (rng.random(len(time_s)) < 1.2 / fs) * rng.choice([-1.0, 1.0], len(time_s))
    return {
        "missing": np.full(len(time_s), np.nan),
        "flat": 0 * time_s,
        "at the rail": 0 * time_s + 5,
        "white noise": 0.3 * white,
        "drift": np.cumsum(0.03 * white),
        "noise in the QRS band": filtered(white, [5, 15], "band"),
        "fibrillation-like": filtered(3 * white, [3, 7], "band"),
        "electrode pops": filtered(pops, 1.2, "high"),
        "pacemaker spikes alone": 3 * (cycle_s < 1 / fs) - 0.3 * np.exp(-cycle_s / 0.03),
        "calibration through the amplifier": filtered(1.0 * (cycle_s < 0.2), 0.5, "high"),
        "plethysmogram": bump(0.25, 0.07) + 0.4 * bump(0.52, 0.09),
        "arterial pressure": (cycle_s / 0.06) ** 2 * np.exp(-cycle_s / 0.06) + 0.15 * bump(0.4, 0.04),
        "chest compressions": np.abs(np.sin(np.pi * 1.8 * time_s)) ** 3,
        "bursts of interference": np.sin(2 * np.pi * 15 * time_s) * (cycle_s < 0.2),
        "triangular pulses": np.maximum(0, 1 - np.abs(cycle_s - 0.3) / 0.04),
        "smooth pulses": bump(0.3, 0.012),
        "triangular pulses, filtered": filtered(np.maximum(0, 1 - np.abs(cycle_s - 0.3) / 0.04), 0.5, "high"),
        "calibration in the monitoring band": filtered(1.0 * (cycle_s < 0.1), [0.5, 40], "band"),
        **{f"sine {hz} Hz": np.sin(2 * np.pi * hz * time_s) for hz in (0.3, 1.2, 3, 10, 20, 50, 60)},
        **{f"pulses of {s} s": 1.0 * (cycle_s < s) for s in (0.01, 0.02, 0.04, 0.1, 0.2)},
        **{f"square {hz} Hz": signal.square(2 * np.pi * hz * time_s) / 2 for hz in (0.5, 1, 2)},
        **{f"ramp {width}": signal.sawtooth(2 * np.pi * time_s, width) for width in (0, 0.5, 1)},
    }


@pytest.mark.parametrize("hiss_mv", [0, 0.005, 0.03])
@pytest.mark.parametrize("fs", [100, 250, 500])
def test_what_is_not_an_ecg_is_never_enrolled_or_judged(fs, hiss_mv):
    gallery, accepted = {"p": wb.enroll(simulate_ecg(0, 10))}, []
    for name, trace in not_ecg(fs).items():
        rec = wb.Recording(
            trace + np.random.default_rng(0).normal(0, hiss_mv, (2, len(trace))), fs, ["II", "V1"]
        )
        if any(v.status != "poor_signal" or not v.cause for v in wb.monitor(rec, gallery, "p")):
            accepted.append(name)
        elif not np.isnan(wb.score([rec], gallery.values())).all():
            accepted.append(f"{name} (scored)")
        else:
            with pytest.raises(wb.SignalError, match="no usable ECG"):
                wb.enroll(rec)
    assert accepted == []


@pytest.mark.filterwarnings("error")
@settings(max_examples=60)
@given(
    arrays(np.float32, st.tuples(st.just(2), st.integers(0, 2600)), elements=st.floats(width=32)),
    st.sampled_from([1, 50, 100, 128.5, 250, 2000]),
)
def test_any_numbers_give_a_verdict_and_never_a_confirmation(samples, fs):
    rec = wb.Recording(samples, fs, ["II", "V1"])
    assert {v.status for v in wb.monitor(rec, {}, "p")} <= {"poor_signal", "unknown"}
    peaks = wb.detect_beats(rec)
    assert (np.diff(peaks) > 0).all()
    assert ((peaks >= 0) & (peaks < samples.shape[1])).all()
