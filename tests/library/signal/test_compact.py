import numpy as np
import pytest

import whosebeat as wb
from whosebeat.packing import pack, unpack
from whosebeat.signal.compact import CompactSamples
from whosebeat.signal.quality import find_unusable
from whosebeat.signal.synthetic import simulate_ecg

pytestmark = pytest.mark.filterwarnings("error")


def kept(samples):
    return unpack(pack(CompactSamples.of(samples)), CompactSamples).samples()


@pytest.mark.parametrize("length", [1, 2, 15, 16, 17, 2500])
@pytest.mark.parametrize("span_mv", [0, 1e-30, 0.02, 3, 250, 1e8])
def test_any_samples_come_back_within_a_level_and_with_their_gaps(length, span_mv):
    rng = np.random.default_rng(length)
    samples = (span_mv * rng.uniform(-0.5, 0.5, (3, length))).astype(np.float32)
    samples[1, rng.random(length) < 0.3], samples[2] = np.nan, np.nan
    level_mv = max(min(1 / 1024, span_mv / 128), span_mv / 65_000, 1e-6)
    np.testing.assert_allclose(kept(samples), samples, rtol=0, atol=1.01 * level_mv)


def test_only_what_was_clipped_looks_clipped():
    wave = np.sin(np.linspace(0, 2 * np.pi, 2500), dtype=np.float32)
    samples = np.array([wave, wave.clip(-0.9, 0.9)])
    (marks, causes), (true_marks, true_causes) = (find_unusable(one, 250) for one in (kept(samples), samples))
    assert causes == true_causes == [None, "clipped"]
    assert np.array_equal(marks, true_marks)


def test_an_ecg_takes_under_ten_bits_a_sample_and_enrolls_as_it_would_have():
    rec, later = simulate_ecg(1, 30), simulate_ecg(1, 60).slice(30)
    assert len(pack(CompactSamples.of(rec.samples))) < 10 / 8 * rec.samples.size
    templates = [wb.enroll(one) for one in (rec, wb.Recording(kept(rec.samples), rec.fs, rec.leads))]
    exact, rounded = wb.score([later], templates)[0]
    assert rounded == pytest.approx(exact, abs=0.1)
