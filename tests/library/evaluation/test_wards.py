"""Short runs of the ward protocols, as floors. `whosebeat evaluate` has the figures."""

import json

import pytest

from whosebeat.evaluation import datasets
from whosebeat.evaluation.folds import Study
from whosebeat.evaluation.plots import save_plots
from whosebeat.evaluation.reports import Figure, Report
from whosebeat.evaluation.wards import changing_hearts, false_alarms
from whosebeat.evaluation.wards.holter import evaluate_ward
from whosebeat.evaluation.wards.icu import evaluate_icu
from whosebeat.methods.default import placement


@pytest.fixture(scope="module")
def study(data_dir):
    return Study(data_dir)


def values(report, measure, setting=""):
    found = [
        one.value for one in report.figures if one.measure.startswith(measure) and setting in one.setting
    ]
    assert found
    return found


def test_train_rebuilds_the_shipped_follower(study, tmp_path):
    placement.save_weights(study.placement_weights(without=()), tmp_path / "weights.json")
    rebuilt = json.loads((tmp_path / "weights.json").read_text())["weights"]
    assert list(rebuilt.values()) == pytest.approx(placement.shipped_weights().tolist(), abs=0.3)


def test_small_intensive_care_wards(study):
    report = evaluate_icu(study, datasets.intensive_care(study.data)[::19])
    assert max(values(report, "false alarms")) == 0
    assert min(values(report, "windows followed", "steady")) >= 80
    assert min(values(report, "caught within 60 s")) >= 85
    assert min(values(report, "caught within 120 s")) >= 55


def test_emergencies_raise_no_alarm(study):
    report = changing_hearts.evaluate_emergency(study, datasets.vfdb(study.data)[4:6])
    assert values(report, "false alarms") == [0, 0, 0, 0]


def test_later_in_the_day(study):
    report = changing_hearts.evaluate_later(study, datasets.afpdb(study.data)[:6])
    assert values(report, "false alarms") == [0, 0]
    assert min(values(report, "windows followed") + values(report, "another bed's")) >= 93


def test_streams_that_start_anywhere(study):
    visits = [one for one in datasets.holter(study.data, "mitdb") if one.path.name in ("106", "207", "231")]
    report = changing_hearts.evaluate_anywhere(study, visits, runs=7)
    assert [(one.count, one.total) for one in report.figures if one.measure.startswith("runs")] == [
        (0, 7)
    ] * 2


def test_false_alarms_count_each_protocols_worst_setting_and_the_electrodes():
    counts = [Figure(setting, "false alarms", count, hours=1200) for setting, count in (("a", 1), ("b", 3))]
    changes = Figure("own", "mismatch", 2.0, count=2, total=100)
    running, changing, both = false_alarms.sum_up(
        [Report("x", "", counts), Report("y", "", [changes])]
    ).figures
    # Garwood's limits for a count of 3, and Clopper and Pearson's for 2 of 100, from their tables.
    assert (running.value, *running.interval) == pytest.approx((6, 2 * 0.619, 2 * 8.767), abs=0.01)
    assert (changing.value, *changing.interval) == pytest.approx((2, 0.24, 7.04), abs=0.01)
    assert both.value == 8


def test_short_ward_has_no_false_alarm_and_draws_its_curve(study, tmp_path):
    visits = [
        v for v in datasets.holter(study.data, "mitdb") if v.path.name in ("105", "111", "121", "214", "233")
    ]
    report = evaluate_ward(study, visits)
    figures = {f.measure: f for f in report.figures if f.setting == "all records"}
    assert figures["false alarms"].value == 0
    assert figures["steady windows confirmed"].value >= 95
    assert (figures["swaps caught within 60 s"].count, figures["swaps caught within 60 s"].total) == (20, 20)
    assert "diagnosis bundle branch block" in {figure.setting for figure in report.breakdown}
    [plot] = save_plots(report, tmp_path)
    assert plot.read_bytes().startswith(b"\x89PNG")
