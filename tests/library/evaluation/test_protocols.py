import msgspec
import numpy as np
import pytest

from whosebeat.evaluation import metrics, repeats
from whosebeat.evaluation.beats import matched
from whosebeat.evaluation.plots import save_plots
from whosebeat.evaluation.reports import Report


@pytest.mark.parametrize(
    ("make_split", "enrolled", "probes"),
    [(repeats.ptbxl_repeat, 104, 104), (repeats.mimic_repeat, 46, 129), (repeats.ecgid_days, 90, 83)],
)
def test_protocols_have_their_published_sizes(data_dir, make_split, enrolled, probes):
    split = make_split(data_dir)
    assert (len(split.gallery), len(split.probes)) == (enrolled, probes)


def test_refused_probe_counts_as_a_miss():
    scores = np.array([[5, 0, 0, 0], [0, 5, 0, 0], [0, 0, 5, 0], [np.nan] * 4])
    rank_1, eer, cllr = metrics.score_figures("all", scores, np.eye(4, dtype=bool), list("abcd"))
    assert (rank_1.value, rank_1.count, rank_1.total) == (75, 3, 4)
    assert msgspec.json.decode(msgspec.json.encode([rank_1, eer, cllr]))[2]["unit"] == "bits"
    assert eer.value == 12.5  # A quarter rejected, none accepted.
    assert cllr.value == pytest.approx((0.75 * np.log2(1 + np.exp(-5)) + 0.25 + 1) / 2)


def test_tie_for_first_place_is_a_miss():
    assert metrics.ranks(np.ones((2, 2)), np.eye(2, dtype=bool)).tolist() == [2, 2]


def test_equal_error_rate_of_gaussians_two_deviations_apart():
    true, false = np.random.default_rng(0).normal([[2], [0]], 1, (2, 20_000))
    assert metrics.equal_error_rate(true, false) == pytest.approx(0.1587, abs=0.005)


def test_interval_resamples_patients_and_not_their_cases():
    events = [1] * 50 + [0] * 50
    assert metrics.rate("", "", ["a"] * 50 + ["b"] * 50, events).interval == (0, 100)
    assert metrics.rate("", "", list(map(str, range(100))), events).interval == pytest.approx((40, 60), abs=2)


def test_beats_pair_off_one_to_one():
    assert matched([100, 200, 300], [98, 103, 260, 305], 5) == 2


def test_scores_draw_det_and_rank_plots(tmp_path):
    same = np.eye(30, dtype=bool)
    curves = metrics.score_curves("II", np.random.default_rng(0).normal(2.0 * same), same)
    paths = save_plots(Report("any", "", [], curves=curves), tmp_path)
    assert [path.name for path in paths] == ["any-det.png", "any-rank.png"]
