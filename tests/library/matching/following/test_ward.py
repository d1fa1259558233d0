"""Beds that are judged together, with nobody enrolled unless a test says so."""

import numpy as np
import pytest

import whosebeat as wb
from whosebeat.matching.following.follower import follow
from whosebeat.matching.following.stored_stays import dump_stay, load_stay
from whosebeat.matching.following.ward import Bed, LocalWard
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.offline import window_features

NAMES = ("115", "105", "112", "122")


def statuses(verdicts):
    return [str(verdict.status) for verdict in verdicts]


def ward_of(mitdb, templates=None, **changed):
    beds = {f"p{name}": mitdb.part(name, 60, 300) for name in NAMES} | changed
    return wb.monitor_ward(beds, templates or {}, claimed={name: name for name in beds})


class Stream:
    """One bed, fed by hand, as the matcher feeds it."""

    def __init__(self, ward=None, gallery=None, name="bed"):
        self.bed, self.gallery = Bed(ward or LocalWard(), name), gallery or Gallery()
        self.state, self.time_s = None, 0.0

    def show(self, rec, claimed):
        verdicts = []
        for _, _, features in window_features(rec):
            start_s, self.time_s = self.time_s, self.time_s + 10
            self.state, verdict = follow(
                self.state, features, self.gallery, claimed, start_s, self.time_s, self.bed
            )
            verdicts.append(verdict)
        return verdicts


def test_steady_patients_are_the_same_heart_and_never_confirmed(mitdb):
    for verdicts in ward_of(mitdb).values():
        assert {(v.status, v.same_heart_since_s, v.needs_check, v.doubt_s) for v in verdicts} == {
            ("unknown", 0, False, 0)
        }


def test_monitor_is_a_ward_of_one_bed(mitdb):
    rec = mitdb.spliced(("115", 60, 150), 20, ("105", 60, 150))
    for templates, claimed in (
        ({}, "115"),
        (mitdb.gallery("115", "105"), "115"),
        (mitdb.gallery("105"), None),
    ):
        assert wb.monitor_ward({"b": rec}, templates, {"b": claimed})["b"] == wb.monitor(
            rec, templates, claimed
        )


@pytest.mark.parametrize("off_s", [0, 30])
def test_exchanged_hearts_raise_both_alarms_and_name_each_other(mitdb, off_s):
    a = mitdb.spliced(("115", 60, 183), off_s, ("105", 183 + off_s, 300))
    b = mitdb.spliced(("105", 60, 183), off_s, ("115", 183 + off_s, 300))
    found = ward_of(mitdb, p115=a, p105=b)
    for bed, other in (("p115", "p105"), ("p105", "p115")):
        late = [v for v in found[bed] if v.time_s >= 170 + off_s]
        assert {(v.status, v.patient_id, v.same_heart_since_s) for v in late} == {("mismatch", other, None)}
    assert set(statuses(found["p112"] + found["p122"])) == {"unknown"}


def test_order_of_the_beds_changes_no_verdict(mitdb):
    beds = {
        "a": mitdb.spliced(("115", 60, 120), ("105", 120, 200)),
        "b": mitdb.spliced(("105", 60, 120), ("115", 120, 200)),
        "c": mitdb.spliced(("112", 60, 80), ("122", 78, 200)),
        "d": mitdb.part("122", 60, 200),
    }
    claims = {name: name for name in beds}
    assert wb.monitor_ward(beds, {}, claims) == wb.monitor_ward(dict(reversed(beds.items())), {}, claims)


def test_one_heart_on_two_streams_is_held_against_the_one_that_changed(mitdb):
    found = ward_of(mitdb, p115=mitdb.spliced(("115", 60, 180), ("105", 178.7, 298.7)))
    assert {(v.status, v.patient_id) for v in found["p115"][16:]} == {("mismatch", "p105")}
    assert set(statuses(found["p105"])) == {"unknown"}


def test_one_recording_under_two_names_is_an_alarm_unless_an_enrollment_clears_one(mitdb):
    twice = mitdb.part("105", 60, 300)
    found = ward_of(mitdb, p115=twice)
    assert set(statuses(found["p115"][4:] + found["p105"][4:])) == {"mismatch"}
    found = ward_of(mitdb, {"p105": mitdb.template("105")}, p115=twice)
    assert set(statuses(found["p115"][4:])) == {"mismatch"}
    assert "mismatch" not in statuses(found["p105"])


@pytest.mark.parametrize("off_s", [0, 20])
@pytest.mark.parametrize("enrolled", [False, True])
def test_patient_who_is_steady_on_their_own_stream_is_not_named_for_another(mitdb, enrolled, off_s):
    templates = {f"p{name}": mitdb.template(name) for name in NAMES if enrolled}
    found = ward_of(mitdb, templates, p115=mitdb.spliced(("115", 60, 150), off_s, ("105", 900, 1050 - off_s)))
    assert "p105" not in {v.patient_id for v in found["p115"]}
    assert (found["p115"][-1].status, found["p115"][-1].needs_check) == (
        ("mismatch", False) if off_s else ("pending", True)
    )


@pytest.mark.parametrize("leads", [(["II", "V1"], ["II", "V1"]), (["II"], ["V1"])])
def test_one_patient_on_two_monitors_under_one_name_is_fine(mitdb, leads):
    beds = {name: mitdb.part("122", 60, 300).pick(own) for name, own in zip("ab", leads, strict=True)}
    for verdicts in wb.monitor_ward(beds, {}, dict.fromkeys(beds, "p")).values():
        assert not any(v.status == "mismatch" or v.needs_check for v in verdicts)
        assert verdicts[-1].same_heart_since_s is not None


def test_stay_follows_the_patient_to_another_monitor(mitdb):
    ward = LocalWard()
    Stream(ward, name="old").show(mitdb.part("115", 60, 120), "p")
    ward.keep("p", load_stay(dump_stay(ward.stay("p"))))
    assert Stream(ward, name="wrong").show(mitdb.part("105", 60, 100), "p")[-1].status == "mismatch"
    assert Stream(ward, name="new").show(mitdb.part("115", 300, 310), "p")[0].same_heart_since_s == 0


def test_enrollment_that_arrives_later_overrules_the_stay(mitdb):
    stream = Stream()
    assert stream.show(mitdb.part("105", 60, 360), "115")[-1].same_heart_since_s == 0
    for name in ("115", "105"):
        stream.gallery.put(name, mitdb.template(name))
    assert stream.show(mitdb.part("105", 360, 390), "115")[-1].status == "mismatch"


def test_answered_check_is_learnt_and_holds_until_the_next_change(mitdb):
    stream = Stream()
    assert stream.show(mitdb.spliced(("115", 60, 120), ("105", 60, 140)), "p")[-1].needs_check
    stream.state = stream.state.answered("check")
    calm = stream.show(mitdb.spliced(("105", 140, 260), ("115", 200, 240)), "p")
    assert {(v.status, v.needs_check, v.same_heart_since_s) for v in calm} == {("unknown", False, 140)}
    assert stream.show(mitdb.part("122", 60, 140), "p")[-1].needs_check


def test_answered_alarm_replaces_a_stay_that_was_the_wrong_hearts(mitdb):
    stream = Stream()
    assert stream.show(mitdb.spliced(("115", 60, 120), 20, ("105", 60, 100)), "p")[-1].status == "mismatch"
    stream.state = stream.state.answered("alarm")
    assert set(statuses(stream.show(mitdb.part("105", 100, 160), "p"))) == {"unknown"}
    assert stream.show(mitdb.spliced(("105", 160, 170), 20, ("115", 200, 240)), "p")[-1].status == "mismatch"


def test_check_lasts_through_poor_signal(mitdb):
    rec = mitdb.spliced(("115", 60, 120), ("105", 60, 130), 30)
    assert [(v.status, v.needs_check) for v in wb.monitor(rec, {}, "p")[-3:]] == [("poor_signal", True)] * 3


@pytest.mark.parametrize(("how", "checked"), [("ran on", True), ("merged", False), ("break", False)])
def test_new_name_on_an_unbroken_heart_needs_a_check(mitdb, how, checked):
    stream = Stream()
    stream.show(mitdb.part("115", 60, 120), "old")
    if how == "merged":
        stream.state = stream.state.renamed("old", "new")
    stream.time_s += 30 * (how == "break")
    last = stream.show(mitdb.part("115", 120, 200), "new")[-1]
    assert (last.status, last.needs_check, last.same_heart_since_s is None) == ("unknown", checked, checked)


def test_nothing_is_learnt_of_the_unenrolled_when_that_is_switched_off(mitdb):
    ward = LocalWard(learns_unenrolled=False)
    verdicts = Stream(ward).show(mitdb.spliced(("115", 60, 120), 20, ("105", 60, 140)), "p")
    assert ward.stay("p") is None
    assert {(v.same_heart_since_s, v.needs_check) for v in verdicts} == {(None, False)}
    assert {(one.waves is None, one.features) for seen in ward.streams(1e3) for one in seen} == {(True, None)}


def test_ten_minutes_with_nothing_to_compare_need_a_check_only_after_a_break(mitdb):
    own = mitdb.part("115", 60, 120).samples
    waves = np.tile(np.sin(2 * np.pi * 5 * np.arange(360 * 620) / 360), (2, 1))
    for off_s in (0, 20):
        rec = wb.Recording(np.hstack([own, np.full((2, 360 * off_s), np.nan), waves]), 360, ["II", "V1"])
        verdicts = wb.monitor(rec, {}, "p")
        assert [v.needs_check for v in (verdicts[-5], verdicts[-1])] == [False, bool(off_s)]


@pytest.mark.parametrize("enrolled", [False, True])
@pytest.mark.parametrize("name", ["a442s", "a443l", "b268s"])
def test_asystole_and_pacing_raise_no_alarm(data_dir, name, enrolled):
    rec = wb.read(data_dir / "challenge-2015" / "training" / name)
    assert "mismatch" not in statuses(
        wb.monitor(rec, {"p": wb.enroll(rec.slice(0, 30))} if enrolled else {}, "p")
    )


@pytest.mark.parametrize(
    ("name", "from_s", "to_s"), [("422", 1420, 2000), ("426", 680, 1200), ("430", 760, 1050)]
)
def test_fibrillation_is_never_put_down_to_noise_or_the_electrodes(data_dir, name, from_s, to_s):
    verdicts = wb.monitor(wb.read(data_dir / "vfdb" / name), {}, "p")
    assert "mismatch" not in statuses(verdicts)
    during = {(v.cause, v.reason) for v in verdicts if from_s < v.time_s < to_s and v.status == "poor_signal"}
    assert during == {("rhythm", "The rhythm cannot be compared.")}


def test_emergency_does_not_end_an_alarm(mitdb, data_dir):
    swap = mitdb.spliced(("115", 60, 120), 20, ("105", 60, 100))
    fibrillation = wb.read(data_dir / "vfdb" / "426").slice(700, 800)
    stream = Stream()
    assert stream.show(swap, "p")[-1].status == "mismatch"
    assert set(statuses(stream.show(wb.Recording(fibrillation.samples, 250, swap.leads), "p"))) == {
        "mismatch"
    }


@pytest.mark.parametrize(
    ("recordings", "claimed", "words"),
    [
        ([], None, "recordings must be a mapping"),
        ({}, {"b": "p"}, "'b' has a claim but no recording"),
        ({"b": 3}, {}, "Recording"),
    ],
)
def test_bad_arguments_are_named(recordings, claimed, words):
    with pytest.raises(wb.InputError, match=words):
        wb.monitor_ward(recordings, {}, claimed)


@pytest.mark.parametrize("name", ["a386s", "a449l", "a442s", "a443l"])
def test_true_asystole_gets_no_advice_about_noise_or_electrodes(data_dir, name):
    at_the_alarm = wb.monitor(wb.read(data_dir / "challenge-2015" / "training" / name), {}, "p")[29]
    assert "electrode" not in at_the_alarm.reason


@pytest.mark.parametrize("noise_mv", [0.002, 0.005, 0.02])
def test_line_that_is_nearly_flat_is_a_rhythm_that_cannot_be_compared(mitdb, noise_mv):
    line = np.random.default_rng(0).normal(0, noise_mv, (2, 360 * 30))
    rec = wb.Recording(np.hstack([mitdb.part("115", 60, 120).samples, line]), 360, ["II", "V1"])
    assert {v.cause for v in wb.monitor(rec, {}, "p")[6:]} == {"rhythm"}


def test_break_before_anything_was_learnt_starts_the_same_heart_anew(mitdb):
    last = wb.monitor(mitdb.spliced(("115", 60, 80), 20, ("105", 60, 120)), {}, "p")[-1]
    assert last.same_heart_since_s == 40
