"""Leads as bedside monitors name them, against a 12-lead enrollment or the stay."""

import numpy as np
import pytest

import whosebeat as wb


def named(rec, names):
    return wb.Recording(rec.pick(list(names)).samples, rec.fs, list(names.values()))


def ratio(probe, enrolled):
    return wb.score([probe], [wb.enroll(enrolled)])[0, 0]


@pytest.mark.parametrize("names", [{"V1": "V"}, {"V5": "C"}, {"V1": "MCL1"}, {"II": "ECG"}, {"V2": "ECG"}])
def test_lead_of_uncertain_place_is_compared(twelve_leads, mitdb, names):
    probe = named(twelve_leads.slice(20), names)
    assert ratio(probe, twelve_leads.slice(0, 10)) > 2.3 > ratio(probe, mitdb.part("109", 0, 30))


def test_chest_lead_beside_ii_adds_to_it(twelve_leads):
    enrolled, later = twelve_leads.slice(0, 10), twelve_leads.slice(20)
    assert ratio(named(later, {"II": "II", "V5": "V"}), enrolled) > ratio(later.pick(["II"]), enrolled)


@pytest.mark.parametrize("lead", ["III", "aVR", "aVL", "aVF"])
def test_two_limb_leads_give_the_other_four(twelve_leads, lead):
    enrolled, probe = twelve_leads.slice(0, 10), twelve_leads.slice(20).pick([lead])
    assert ratio(probe, enrolled.pick(["I", "II"])) == pytest.approx(
        ratio(probe, enrolled.pick([lead])), abs=0.5
    )


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("overlap_s", [0, 30])
def test_lead_that_joins_or_leaves_is_no_change_of_patient(mitdb, first, overlap_s):
    samples = mitdb.part("122", 60, 300).samples.copy()
    samples[first, (90 + overlap_s) * 360 :] = samples[1 - first, : 90 * 360] = np.nan
    verdicts = wb.monitor(wb.Recording(samples, 360, ["II", "V"]), {}, "p")
    assert {(v.status, v.same_heart_since_s, v.needs_check) for v in verdicts} == {("unknown", 0, False)}


def test_chest_electrode_that_is_put_back_elsewhere_is_no_change_of_patient(twelve_leads):
    before, after = (twelve_leads.pick(["II", lead]).samples for lead in ("V1", "V5"))
    off = before[:, :20000] * [[1], [np.nan]]
    rec = wb.Recording(np.hstack([before, before, off, after, after, after]), twelve_leads.fs, ["II", "V"])
    assert {(v.status, v.same_heart_since_s) for v in wb.monitor(rec, {}, "p")} == {("unknown", 0)}


def only(rec, row):
    samples = np.full_like(rec.samples, np.nan)
    samples[row] = rec.samples[row]
    return samples


def bedside(*parts):
    return wb.Recording(np.hstack(parts), 360, ["II", "V"])


def test_stranger_who_arrives_on_another_lead_is_not_confirmed(mitdb):
    own, stranger = mitdb.part("115", 60, 160), mitdb.part("109", 60, 160)
    enrolled = {"p": wb.enroll(bedside(mitdb.part("115", 0, 60).samples))}
    verdicts = wb.monitor(bedside(only(own, 0), only(stranger, 1)), enrolled, "p")
    assert "confirmed" not in {v.status for v in verdicts[10:]}
    assert verdicts[-1].needs_check


def test_crossed_beds_that_send_different_leads_raise_an_alarm(mitdb):
    a, b = mitdb.part("115", 60, 160), mitdb.part("109", 60, 160)
    beds = {"a": bedside(only(a, 0), only(b, 1)), "b": bedside(only(b, 1), only(a, 0))}
    found = wb.monitor_ward(beds, {}, {name: name for name in beds})
    assert [(found[name][-1].status, found[name][-1].patient_id) for name in beds] == [
        ("mismatch", "b"),
        ("mismatch", "a"),
    ]


def test_only_an_unknown_lead_after_a_break_needs_a_check(mitdb):
    own = mitdb.part("115", 60, 150)
    assert wb.monitor(bedside(only(own, 0), np.full((2, 7200), np.nan), only(own, 1)), {}, "p")[
        -1
    ].needs_check
