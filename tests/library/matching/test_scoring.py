import numpy as np
import pytest
from scipy import signal

import whosebeat as wb
from whosebeat.matching.evidence import naming_odds
from whosebeat.matching.gallery import Gallery, Rivals
from whosebeat.matching.offline import recording_features
from whosebeat.matching.review import review_enrollment
from whosebeat.matching.templates import MAX_ENROLLMENTS
from whosebeat.signal.synthetic import simulate_ecg


def test_own_template_scores_highest_and_above_zero(mitdb):
    names = ["101", "105", "112", "115", "122"]
    scores = wb.score(
        [mitdb.part(name, 600, 610) for name in names], [mitdb.template(name) for name in names]
    )
    assert scores.argmax(axis=1).tolist() == list(range(5))
    assert (scores.diagonal() > 4).all()
    assert np.median(scores[~np.eye(5, dtype=bool)]) < 0


def test_score_does_not_depend_on_the_rest_of_the_call(mitdb):
    probe, templates = mitdb.part("101", 600, 610), [mitdb.template(name) for name in ("105", "101", "112")]
    assert wb.score([probe], templates)[0, 1] == pytest.approx(
        wb.score([probe], templates[1:2])[0, 0], abs=1e-3
    )


def test_unusable_recording_or_no_common_lead_is_nan(mitdb):
    flat, other_leads = wb.Recording(np.zeros(3600), 360, ["II"]), mitdb.part("102", 60, 70)
    assert np.isnan(wb.score([flat, other_leads], [mitdb.template("101")])).all()
    assert wb.score([], [mitdb.template("101")]).shape == (0, 1)
    assert wb.score([flat], []).shape == (1, 0)


def test_order_and_case_of_leads_do_not_matter(twelve_leads):
    template, probe = wb.enroll(twelve_leads.slice(0, 10)), twelve_leads.slice(20)
    shuffled = wb.Recording(probe.samples[::-1], probe.fs, [lead.swapcase() for lead in probe.leads[::-1]])
    first, second = wb.score([probe, shuffled], [template])[:, 0]
    assert first == second


@pytest.mark.parametrize("fs", [100, 128, 257, 500, 2000])
def test_sampling_rate_hardly_matters(twelve_leads, fs):
    template, probe = wb.enroll(twelve_leads.slice(0, 10)), twelve_leads.slice(20)
    resampled = wb.Recording(
        signal.resample_poly(probe.samples, fs, 1000, axis=1, padtype="line"), fs, probe.leads
    )
    first, second = wb.score([probe, resampled], [template])[:, 0]
    assert second == pytest.approx(first, rel=0.1)


def test_more_leads_in_common_give_stronger_evidence(twelve_leads):
    template, probe = wb.enroll(twelve_leads.slice(0, 10)), twelve_leads.slice(20)
    one, two, twelve = wb.score([probe.pick(["II"]), probe.pick(["II", "V1"]), probe], [template])[:, 0]
    assert 3 < one < two < twelve


def test_missing_samples_are_bridged_or_left_out(mitdb):
    samples = mitdb.part("101", 600, 610).samples.copy()
    samples[np.random.default_rng(0).random(samples.shape) < 0.05] = np.nan
    samples[0, 500:1200] = samples[:, 2000:2300] = np.nan
    probes = [mitdb.part("101", 600, 610), wb.Recording(samples, 360, ["II", "V1"])]
    whole, damaged = wb.score(probes, [mitdb.template("101")])[:, 0]
    assert damaged == pytest.approx(whole, abs=1.5)


def test_holter_leads_are_compared_only_by_name(data_dir):
    first, second = (wb.read(data_dir / "svdb" / name) for name in ("800", "801"))
    probe = first.slice(600, 610)
    renamed = wb.Recording(probe.samples, probe.fs, ["II", "V1"])
    scores = wb.score([probe, renamed], [wb.enroll(first.slice(0, 60)), wb.enroll(second.slice(0, 60))])
    assert scores[0, 0] > 5 > scores[0, 1]
    assert np.isnan(scores[1]).all()


def test_enrollments_with_different_leads_are_used_together(twelve_leads):
    template = wb.enroll(
        twelve_leads.slice(0, 10).pick(["I", "II"]), twelve_leads.slice(10, 20).pick(["V1", "V5"])
    )
    probe = twelve_leads.slice(20)
    assert (wb.score([probe.pick(["II"]), probe.pick(["V5"]), probe], [template]) > 3).all()


def test_enrolling_skips_what_is_unusable_and_keeps_a_bounded_excerpt(mitdb):
    flat = wb.Recording(np.zeros(3600), 360, ["II"])
    [enrollment] = wb.enroll(flat, mitdb.spliced(("101", 0, 1), 300, ("101", 0, 1200))).enrollments
    assert enrollment.duration_s == pytest.approx(120, abs=1)


def test_merging_is_bounded_ignores_repeats_and_keeps_rare_leads():
    template = first = wb.enroll(simulate_ecg(0, 10, leads=["V5"]))
    assert len(template.merged(wb.enroll(simulate_ecg(0, 10, leads=["V5"]))).enrollments) == 1
    for visit in range(MAX_ENROLLMENTS + 2):
        template = template.merged(wb.enroll(simulate_ecg(0, 10, visit=visit)))
    assert len(template.enrollments) == MAX_ENROLLMENTS
    assert template.enrollments[0] is first.enrollments[0]


def test_gallery_that_was_changed_scores_like_one_built_afresh():
    templates = {str(patient): wb.enroll(simulate_ecg(patient, 10)) for patient in range(8)}
    probe, gallery = recording_features(simulate_ecg(3, 10, visit=1)), Gallery(templates)
    gallery.search(probe)
    for gone in ("0", "5", "never enrolled"):
        gallery.remove(gone)
        templates.pop(gone, None)
    for name, patient in (("new", 9), ("2", 10)):
        templates[name] = wb.enroll(simulate_ecg(patient, 10, leads=["II"]))
        gallery.put(name, templates[name])
    changed, afresh = gallery.search(probe), Gallery(templates).search(probe)
    assert set(changed.slots) == set(templates)
    assert [changed.of(name) for name in templates] == pytest.approx(
        [afresh.of(n) for n in templates], abs=1e-3
    )


def test_naming_takes_more_evidence_in_a_larger_gallery():
    assert naming_odds(Rivals("p", 8.0, 100.0, 100)) - naming_odds(Rivals("p", 8.0, 1e5, 100_000)) == (
        pytest.approx(np.log(1000))
    )


def test_enrollment_under_the_wrong_name_gets_both_warnings(mitdb):
    gallery = Gallery(mitdb.gallery("101", "105", "112"))
    warnings = review_enrollment(gallery, "101", wb.enroll(mitdb.part("105", 100, 130)))
    assert [(w.kind, w.other_patient_id) for w in warnings] == [
        ("contradicts_own", None),
        ("matches_other", "105"),
    ]
    assert review_enrollment(gallery, "101", wb.enroll(mitdb.part("101", 200, 230))) == []
    assert review_enrollment(gallery, "new", mitdb.template("122")) == []
    assert review_enrollment(Gallery(), "new", mitdb.template("122")) == []


@pytest.mark.parametrize(
    "call",
    [
        lambda rec: wb.enroll("bed12.hea"),
        lambda rec: wb.score(rec, []),
        lambda rec: wb.score([rec], [rec]),
        lambda rec: wb.monitor(rec, []),
        lambda rec: wb.detect_beats(rec.samples),
    ],
)
def test_wrong_kind_of_argument_is_an_input_error(call):
    with pytest.raises(wb.InputError):
        call(simulate_ecg(0, 1))


def test_enrollment_with_a_swap_in_it_warns_and_vouches_for_one_heart(mitdb):
    template = wb.enroll(mitdb.spliced(("122", 0, 80), ("105", 0, 40)))
    assert [warning.kind for warning in review_enrollment(Gallery(), "p", template)] == ["changes_midway"]
    first, second = wb.score([mitdb.part("122", 200, 210), mitdb.part("105", 200, 210)], [template])[:, 0]
    assert first > 5
    assert second < 2
