from dataclasses import replace
from itertools import groupby, product

import numpy as np
import pytest
import pywt
from scipy import stats

import whosebeat as wb
from whosebeat.evaluation.reproduce.hmm_pca import gaussian_ecg
from whosebeat.methods.hmm_pca import DURATIONS, METHOD, clusters, observations, segmentation
from whosebeat.methods.hmm_pca.hmm import Hmm, refine, viterbi
from whosebeat.signal.synthetic import simulate_ecg


def rows_of(patient: int, start_s: float = 0, fs: float = 250) -> np.ndarray:
    return METHOD.describe(simulate_ecg(patient, start_s + 10, fs=fs, leads=["II"]).slice(start_s))


def tiny_hmm(rng: np.random.Generator, shortest: list[int]) -> Hmm:
    covariances = np.broadcast_to([[1.0, 0.3], [0.3, 0.5]], (3, 2, 2, 2))
    start, *transitions = rng.dirichlet(np.ones(3), 4)
    weights, means = rng.dirichlet(np.ones(2), 3), rng.normal(size=(3, 2, 2))
    return Hmm(start, np.array(transitions), weights, means, covariances, np.array(shortest))


def every_path(hmm: Hmm, seen: np.ndarray) -> dict[tuple[int, ...], float]:
    """The joint probability of each path, by SciPy's densities."""
    densities = [
        [stats.multivariate_normal(mean, hmm.covariances[0, 0]).pdf(seen) for mean in state]
        for state in hmm.means
    ]
    emissions = (hmm.weights[..., None] * densities).sum(axis=1)
    return {
        path: hmm.start[path[0]]
        * hmm.transitions[path[:-1], path[1:]].prod()
        * emissions[path, range(len(seen))].prod()
        for path in product(range(3), repeat=len(seen))
    }


@pytest.mark.parametrize("shortest", [[1, 1, 1], [2, 3, 1]])
@pytest.mark.parametrize("seed", range(4))
def test_viterbi_finds_the_best_of_all_allowed_paths(seed, shortest):
    rng = np.random.default_rng(seed)
    hmm, seen = tiny_hmm(rng, shortest), rng.normal(size=(7, 2))
    paths = every_path(hmm, seen)

    def allowed(path):
        visits = [(state, len(list(run))) for state, run in groupby(path)]
        return all(length >= shortest[state] for state, length in visits[1:-1])

    assert tuple(viterbi(hmm, seen)) == max(filter(allowed, paths), key=paths.get)


def test_em_sums_over_all_paths_and_raises_the_likelihood():
    rng = np.random.default_rng(0)
    hmm, seen = tiny_hmm(rng, [1, 1, 1]), rng.normal(size=(200, 2))
    assert refine(hmm, [seen[:6]])[1] == pytest.approx(np.log(sum(every_path(hmm, seen[:6]).values())))
    likelihoods = []
    for _ in range(4):
        hmm, likelihood = refine(hmm, [seen])
        likelihoods.append(likelihood)
    assert np.all(np.diff(likelihoods) > 0)


def test_transform_is_the_mexican_hat_of_pywavelets():
    samples, _ = gaussian_ecg(4, np.random.default_rng(0))
    ours = observations.mexican_hat_transform(samples).T
    theirs, _ = pywt.cwt(samples, observations.SCALES, "mexh")
    for own, other in zip(ours, theirs, strict=True):
        between = (own[1:] + own[:-1]) / 2  # PyWavelets lags by half a sample.
        assert np.abs(between - other[1:])[400:-400].max() < 0.08 * np.abs(other).max()


def test_denoising_removes_most_of_the_noise_power():
    rng = np.random.default_rng(0)
    samples, _ = gaussian_ecg(10, rng)
    assert np.std(observations.denoise(samples + rng.normal(0, 0.05, len(samples))) - samples) < 0.03


def test_shortest_durations_keep_one_cycle_to_a_beat(data_dir):
    recs = [wb.read(data_dir / "ludb" / "data" / str(number)).pick(["II"]) for number in range(1, 21)]
    beats = sum(len(wb.detect_beats(rec)) for rec in recs)

    def cycles(hmm):
        return sum(len(segmentation.find_boundaries(hmm, rec.samples[0], rec.fs)) for rec in recs)

    assert cycles(segmentation.shipped_hmm()) == pytest.approx(beats, rel=0.08)
    assert cycles(replace(segmentation.shipped_hmm(), shortest=np.ones(6, np.int64))) > 1.2 * beats


def test_lbg_finds_four_clouds_and_survives_equal_points():
    clouds = np.repeat([[0.0, 0], [0, 3], [10, 0], [10, 3]], 10, axis=0)
    labels = clusters.lbg(clouds + np.random.default_rng(0).normal(0, 0.1, clouds.shape), 2)
    assert sorted(clusters.cluster_means(clouds, labels).tolist()) == clouds[::10].tolist()
    assert clusters.lbg(np.ones((3, 2)), 2).tolist() == [0, 0, 0]


def test_odd_cycle_is_not_among_the_correlated():
    cycles = rows_of(1)[:, DURATIONS:]
    cycles[3] = rows_of(2)[0, DURATIONS:]
    assert 3 not in clusters.most_correlated(cycles, len(cycles) - 1)


@pytest.mark.parametrize("fs", [100, 1000])
def test_people_are_told_apart_at_another_rate(fs):
    scorer = METHOD.fit([rows_of(patient) for patient in range(6)])
    assert [scorer(rows_of(patient, 10, fs)).rank.argmax() for patient in range(6)] == list(range(6))


def test_strangers_do_not_fit_a_gallery_of_one_cycle():
    scorer = METHOD.fit([rows_of(0)[2:3]])
    assert scorer(rows_of(0, 10)).fit[0] >= 1
    strangers = [scorer(rows_of(patient)).fit[0] for patient in range(1, 9)]
    assert max(strangers) < 1
    assert min(strangers) <= -1


def test_any_lead_will_do_but_lead_two_comes_first():
    assert METHOD.choose_leads(("I", "II", "V1")) == ("II",)
    assert METHOD.choose_leads(("ECG1", "ECG2")) == ("ECG1",)


@pytest.mark.parametrize("rec", [simulate_ecg(1, 0.3, leads=["II"]), wb.Recording(np.zeros(2500), 250, "II")])
def test_signal_without_a_whole_cycle_is_refused_with_the_reason(rec):
    with pytest.raises(wb.SignalError, match="no whole cycle"):
        METHOD.describe(rec)


def test_model_of_another_version_is_refused(tmp_path):
    np.savez(tmp_path / "model.npz", version=99)
    with pytest.raises(wb.InputError, match="format version 99"):
        segmentation.load_hmm(tmp_path / "model.npz")
