import numpy as np
import pytest

import whosebeat as wb
from whosebeat.matching.following.follower import StreamState, follow
from whosebeat.matching.following.stays import MOST_REFERENCES, MOST_VARIANTS
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.offline import window_features
from whosebeat.matching.stored_templates import dump_template
from whosebeat.packing import pack, unpack
from whosebeat.signal.synthetic import simulate_ecg

WARD = ("101", "105", "112", "115", "121", "122", "230")
PAIRS = [("101", "105"), ("112", "122"), ("115", "121"), ("230", "112")]


def statuses(verdicts):
    return [str(verdict.status) for verdict in verdicts]


def run(rec, gallery, claimed, state=None, offset_s=0):
    verdicts = []
    for start_s, end_s, features in window_features(rec):
        state, verdict = follow(state, features, gallery, claimed, offset_s + start_s, offset_s + end_s)
        verdicts.append(verdict)
    return state, verdicts


def test_right_claim_is_confirmed_in_every_window(mitdb):
    verdicts = wb.monitor(mitdb.part("101", 200, 265), mitdb.gallery(*WARD), claimed="101")
    assert [(v.time_s, v.status, v.patient_id) for v in verdicts] == [
        (time_s, "confirmed", "101") for time_s in range(10, 70, 10)
    ]


def test_wrong_claim_names_the_likelier_patient_and_says_for_how_long(mitdb):
    last = wb.monitor(mitdb.part("105", 60, 100), mitdb.gallery("101", "105"), claimed="101")[-1]
    assert (last.status, last.patient_id, last.doubt_s) == ("mismatch", "105", 40)
    assert "not matched 101 for 40 s" in last.reason
    assert "more like 105's" in last.reason


@pytest.mark.parametrize("name", WARD)
def test_one_window_with_no_claim_is_enough_to_identify(mitdb, name):
    [verdict] = wb.monitor(mitdb.part(name, 70, 80), mitdb.gallery(*WARD))
    assert (verdict.status, verdict.patient_id) == ("identified", name)


@pytest.mark.parametrize("stranger", WARD[2:])
def test_stranger_is_never_named_with_only_two_enrolled(mitdb, stranger):
    verdicts = wb.monitor(mitdb.part(stranger, 60, 360), mitdb.gallery("101", "105"))
    assert {verdict.patient_id for verdict in verdicts} == {None}
    assert verdicts[-1].status == "unknown"


def test_claim_that_cannot_be_checked_is_unknown_with_the_reason(mitdb):
    rec = mitdb.part("101", 60, 80)
    absent = wb.monitor(rec, mitdb.gallery("101"), claimed="new")[-1]
    assert (absent.status, absent.patient_id) == ("unknown", "101")
    assert "new is not enrolled" in absent.reason
    other_leads = wb.monitor(wb.Recording(rec.samples, rec.fs, ["I", "V4"]), mitdb.gallery("101"), "101")[-1]
    assert other_leads.status == "unknown"
    assert "enrolled on II, V1" in other_leads.reason
    assert statuses(wb.monitor(rec, {})) == ["unknown", "unknown"]


@pytest.mark.parametrize("at_s", [120, 123, 127])
@pytest.mark.parametrize(("patient", "other"), PAIRS)
def test_swap_raises_one_alarm_that_stands(mitdb, patient, other, at_s):
    rec = mitdb.spliced((patient, 60, 60 + at_s), (other, 180, 300))
    verdicts = wb.monitor(rec, mitdb.gallery(*WARD), patient)
    assert {v.status for v in verdicts if v.time_s <= at_s} == {"confirmed"}
    assert {(v.status, v.patient_id) for v in verdicts if v.time_s >= at_s + 30} == {("mismatch", other)}
    assert not any(v.needs_check for v in verdicts)


@pytest.mark.parametrize("at_s", [120, 123, 127])
@pytest.mark.parametrize(("patient", "other"), PAIRS)
def test_change_that_nobody_explains_needs_a_check_and_raises_no_alarm(mitdb, patient, other, at_s):
    rec = mitdb.spliced((patient, 60, 60 + at_s), (other, 180, 300))
    verdicts = wb.monitor(rec, mitdb.gallery(*(name for name in WARD if name != other)), patient)
    assert {(v.status, v.needs_check) for v in verdicts if v.time_s >= at_s + 90} == {("pending", True)}
    assert not any(v.needs_check for v in verdicts if v.time_s < at_s + 50)
    assert "Check the wristband, and that this patient's device feeds this bed" in verdicts[-1].reason


def test_swap_that_is_put_right_is_confirmed_and_was_not_learnt(mitdb):
    rec = mitdb.spliced(
        ("101", 200, 265), ("105", 60, 75), ("101", 280, 320), ("105", 100, 160), ("101", 320, 340)
    )
    found = statuses(wb.monitor(rec, mitdb.gallery("101"), "101"))
    assert found[8:] == ["confirmed"] * 4 + ["pending"] * 6 + ["confirmed"] * 2


@pytest.mark.parametrize("enrolled", [True, False])
@pytest.mark.parametrize(("patient", "other"), PAIRS)
def test_slow_cross_fade_teaches_nothing_and_changes_no_enrollment(mitdb, patient, other, enrolled):
    first, second = mitdb.part(patient, 60, 900), mitdb.part(other, 60, 900)
    share = np.clip((np.arange(first.samples.shape[1]) / first.fs - 60) / 600, 0, 1)
    fade = wb.Recording((1 - share) * first.samples + share * second.samples, first.fs, first.leads)
    templates = mitdb.gallery(patient, *[other] * enrolled)
    stored = dump_template(templates[patient])

    state, verdicts = run(fade, Gallery(templates), patient)

    assert "confirmed" not in statuses(verdicts[66:])
    assert verdicts[-1].status == "mismatch" or not enrolled
    *_, (_, _, stranger) = window_features(second.slice(800))
    assert Gallery().comparer().same(stranger, state.stay.joined_references) < 1
    assert dump_template(templates[patient]) == stored


def test_what_a_stream_learns_is_bounded_and_survives_storage(mitdb):
    gallery, state, sizes = Gallery(mitdb.gallery("208")), None, []
    for start_s, end_s, features in window_features(mitdb.part("208", 60, 900)):
        expected = follow(state, features, gallery, "208", start_s, end_s)[1]
        stored = state and unpack(pack(state), StreamState)
        state, verdict = follow(stored, features, gallery, "208", start_s, end_s)
        assert verdict == expected
        sizes.append(len(state.stay.references + state.stay.variants))
    assert MOST_REFERENCES < max(sizes) <= MOST_REFERENCES + MOST_VARIANTS


def test_repeating_a_window_breeds_no_certainty(mitdb):
    probes = {name: mitdb.part(name, 100, 110) for name in ("106", "115", "116", "118", "119", "121", "122")}
    ratios = dict(zip(probes, wb.score(probes.values(), [mitdb.template("101")])[:, 0], strict=True))
    undecided = [name for name, ratio in ratios.items() if 0.1 < abs(ratio) < 2]
    assert undecided
    for name in undecided:
        rec = wb.Recording(np.tile(probes[name].samples, 30), 360, probes[name].leads)
        assert set(statuses(wb.monitor(rec, mitdb.gallery("101"), "101"))) == {"pending"}


def test_after_the_leads_were_off_the_claim_is_checked_afresh(mitdb):
    gallery = mitdb.gallery("101", "105")
    same = statuses(wb.monitor(mitdb.spliced(("101", 200, 230), 20, ("101", 400, 420)), gallery, "101"))
    assert same == ["confirmed"] * 3 + ["poor_signal"] * 2 + ["confirmed"] * 2
    other = statuses(wb.monitor(mitdb.spliced(("101", 200, 230), 20, ("105", 60, 90)), gallery, "101"))
    assert other[5:] == ["pending", "mismatch", "mismatch"]


def test_new_placement_of_the_same_patient_raises_no_alarm():
    for patient in range(6):
        first, second = simulate_ecg(patient, 40, visit=1), simulate_ecg(patient, 60, visit=2)
        rec = wb.Recording(np.hstack([first.samples, np.zeros((2, 2500)), second.samples]), 250, first.leads)
        found = statuses(wb.monitor(rec, {"p": wb.enroll(simulate_ecg(patient, 30))}, "p"))
        assert found == ["confirmed"] * 4 + ["poor_signal"] + ["confirmed"] * 6


def test_confirmation_does_not_outlive_the_patients_template(mitdb):
    gallery = Gallery(mitdb.gallery("101"))
    state, _ = run(mitdb.part("101", 200, 240), gallery, "101")
    gallery.put("101", mitdb.template("122"))
    assert "confirmed" not in statuses(run(mitdb.part("101", 240, 270), gallery, "101", state, 40)[1])
    gallery.remove("101")
    state, verdicts = run(mitdb.part("101", 240, 250), gallery, "101", state, 40)
    assert (verdicts[0].status, verdicts[0].patient_id) == ("unknown", None)


def test_new_claim_does_not_inherit_the_confirmation(mitdb):
    gallery = Gallery(mitdb.gallery("101", "105"))
    state, _ = run(mitdb.part("101", 200, 240), gallery, "101")
    verdicts = run(mitdb.part("101", 240, 260), gallery, "105", state, 40)[1]
    assert (verdicts[-1].status, verdicts[-1].patient_id) == ("mismatch", "101")


def test_patient_who_is_enrolled_twice_raises_no_alarm(mitdb):
    gallery = {"first": mitdb.template("101"), "again": wb.enroll(mitdb.part("101", 200, 260))}
    assert set(statuses(wb.monitor(mitdb.part("101", 260, 320), gallery, "first"))) == {"confirmed"}


def exchanged(rec, right_arm, left_arm, left_leg):
    """Record again with the limb cables on the electrodes given; 0, 1, 2 is the right way round."""
    potentials = [0 * rec.samples[0], rec.samples[0], rec.samples[1]]
    ra, la, ll = potentials[right_arm], potentials[left_arm], potentials[left_leg]
    limb = [la - ra, ll - ra, ll - la, ra - (la + ll) / 2, la - (ra + ll) / 2, ll - (ra + la) / 2]
    return wb.Recording(np.vstack([limb, rec.samples[6:]]), rec.fs, rec.leads)


@pytest.mark.parametrize("leads", [None, ["I", "II"], ["II", "V1"]])
@pytest.mark.parametrize(("cables", "words"), [((1, 0, 2), "two arm"), ((2, 1, 0), "right arm and left leg")])
def test_reversed_limb_electrodes_are_reported_as_that(twelve_leads, cables, words, leads):
    gallery = {"p": wb.enroll(twelve_leads.slice(0, 10))}
    rec = exchanged(twelve_leads.slice(10), *cables)
    last = wb.monitor(rec.pick(leads or rec.leads), gallery, "p")[-1]
    if leads == ["II", "V1"]:  # Lead III may pass for II, and -II has two explanations.
        assert last.status == "confirmed" or last.cause == "reversed_electrodes"
    else:
        assert (last.status, last.cause) == ("poor_signal", "reversed_electrodes")
        assert words in last.reason


@pytest.mark.parametrize("from_s", [0, 40])
@pytest.mark.parametrize(("rows", "words"), [([0], "Lead II"), ([1], "Lead V1"), ([0, 1], "All leads")])
@pytest.mark.parametrize("name", ["115", "105", "122"])
def test_inverted_lead_is_reported_as_that(mitdb, name, rows, words, from_s):
    rec = mitdb.part(name, 200, 290)
    samples = rec.samples.copy()
    samples[rows, from_s * 360 :] *= -1
    verdicts = wb.monitor(wb.Recording(samples, rec.fs, rec.leads), mitdb.gallery(*WARD), name)[
        from_s // 10 :
    ]
    assert {verdict.cause for verdict in verdicts} == {"reversed_electrodes"}
    assert words in verdicts[-1].reason


@pytest.mark.parametrize("off_s", [3, 20])
@pytest.mark.parametrize(("patient", "other"), [("116", "201"), ("209", "215")])
def test_gap_does_not_let_a_similar_stranger_take_over_the_confirmation(mitdb, patient, other, off_s):
    rec = mitdb.spliced((patient, 60, 90), off_s, (other, 60, 160))
    assert "confirmed" not in statuses(wb.monitor(rec, mitdb.gallery(patient), patient))[3:]


def test_losing_the_clean_lead_raises_no_alarm(mitdb):
    samples = mitdb.part("106", 60, 150).samples.copy()
    samples[0, 30 * 360 :] = np.nan
    verdicts = wb.monitor(wb.Recording(samples, 360, ["II", "V1"]), mitdb.gallery("106", *WARD), "106")
    assert "mismatch" not in statuses(verdicts)


def test_alarm_after_a_gap_does_not_lapse_when_the_strangers_beats_change(mitdb):
    rec = mitdb.spliced(("116", 60, 90), 60, ("105", 60, 100), ("201", 60, 100))
    found = statuses(wb.monitor(rec, mitdb.gallery("116", "105"), "116"))
    assert found[10:] == ["mismatch"] * 7


def test_a_lead_that_was_off_at_first_is_learnt_later(mitdb):
    rec = mitdb.part("122", 60, 180)
    samples = rec.samples.copy()
    samples[0, : 60 * 360] = np.nan
    state, verdicts = run(wb.Recording(samples, 360, rec.leads), Gallery(mitdb.gallery("122")), "122")
    assert (state.stay.references[0].leads, state.stay.references[-1].leads) == (("V1",), ("II", "V1"))
    assert set(statuses(verdicts)) == {"confirmed"}
