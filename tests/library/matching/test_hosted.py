"""What every published method must do, on real ECG of healthy people."""

import numpy as np
import pytest

import whosebeat as wb
from whosebeat.evaluation.reproduce.controls import ptb_controls
from whosebeat.matching.hosted.describing import longest_stretch
from whosebeat.matching.method import load_method
from whosebeat.methods.registry import PUBLISHED
from whosebeat.packing import pack, unpack


@pytest.fixture(scope="module")
def people(data_dir):
    return dict(zip("abc", ptb_controls(data_dir, 3), strict=True))


@pytest.fixture(scope="module")
def templates(people):
    return {name: wb.enroll(people[name].slice(0, 20)) for name in "ab"}


@pytest.fixture(scope="module", params=PUBLISHED)
def method(request):
    return load_method(request.param)


@pytest.fixture(scope="module")
def streams(method, people):
    return {name: thrice(method, rec.slice(20, 30)) for name, rec in people.items()}


def thrice(method, rec):
    ((_, _, features),) = method.window_features(rec)
    features = unpack(pack(features), method.features_type)
    return [(start_s, start_s + 10, features) for start_s in (0, 10, 20)]


def gallery_of(method, **templates):
    gallery = method.new_gallery()
    for name, template in templates.items():
        gallery.put(name, template)
    return gallery


def outcome(method, windows, gallery, claimed):
    verdict = method.follow_windows(windows, gallery, claimed)[-1]
    return verdict.status, verdict.patient_id


def test_claims_and_strangers(method, streams, templates):
    gallery = gallery_of(method, **templates)
    assert outcome(method, streams["a"], gallery, "a") == ("confirmed", "a")
    assert outcome(method, streams["b"], gallery, "a") == ("mismatch", "b")
    assert outcome(method, streams["b"], gallery, None) == ("identified", "b")
    assert outcome(method, streams["b"], gallery, "nobody") == ("unknown", "b")
    assert outcome(method, streams["c"], gallery, None) == ("unknown", None)
    assert outcome(method, streams["c"], gallery, "a") == ("mismatch", None)


def test_gallery_grows_from_nobody_and_shrinks_again(method, streams, templates):
    gallery = gallery_of(method)
    assert outcome(method, streams["a"], gallery, None) == ("unknown", None)
    gallery.put("p", templates["a"])
    assert outcome(method, streams["a"], gallery, None) == ("identified", "p")
    assert outcome(method, streams["b"], gallery, None) == ("unknown", None)
    gallery.put("p", templates["b"])
    assert outcome(method, streams["b"], gallery, "p") == ("confirmed", "p")
    gallery.remove("p")
    assert outcome(method, streams["b"], gallery, "p") == ("unknown", None)


def test_the_method_itself_tells_a_stranger_from_the_only_patient(method, streams, templates):
    gallery = gallery_of(method, a=templates["a"])
    own, stranger = (gallery.candidates(streams[name][0][2].descriptions[0])["a"] for name in "ac")
    assert own.fit >= 1 > stranger.fit


def test_what_is_no_ecg_is_poor_signal(method, people, templates):
    rec, gallery = people["a"].slice(0, 10), gallery_of(method, **templates)
    ones = np.ones_like(rec.samples)
    tone = np.sin(2 * np.pi * 1.2 * np.arange(ones.shape[1]) / rec.fs)
    for samples in (0 * ones, np.nan * ones, tone * ones, np.random.default_rng(0).normal(size=ones.shape)):
        windows = thrice(method, wb.Recording(samples, rec.fs, rec.leads))
        assert outcome(method, windows, gallery, "a") == ("poor_signal", None)


def test_a_gap_in_a_window_is_stepped_over(method, people, templates):
    rec = people["a"].slice(20, 30)
    samples = rec.samples.copy()
    samples[:, 700:1500] = samples[1, 5000:5005] = np.nan
    windows = thrice(method, wb.Recording(samples, rec.fs, rec.leads))
    assert outcome(method, windows, gallery_of(method, **templates), "a") == ("confirmed", "a")


def test_lacking_leads_are_named(people, templates):
    method = load_method("vcg")
    windows = thrice(method, people["a"].slice(20, 30).pick(["I", "II", "V1", "V2", "V3", "V5"]))
    verdict = method.follow_windows(windows, gallery_of(method, **templates), "a")[-1]
    assert (verdict.status, verdict.cause) == ("poor_signal", "missing")
    assert "vcg" in verdict.reason and "lacks V4, V6" in verdict.reason


def test_lacking_beats_are_counted(people, templates):
    method = load_method("curve-fit")
    windows = thrice(method, people["a"].slice(20, 23.5))
    verdict = method.follow_windows(windows, gallery_of(method, **templates), "a")[-1]
    assert (verdict.status, verdict.cause) == ("poor_signal", "too_few_beats")
    assert "needs 4 or more whole beats" in verdict.reason


def test_a_patient_enrolled_on_fewer_or_other_leads(people):
    method, rec = load_method("t2dpca"), people["a"]
    enrolled = {lead: wb.enroll(rec.slice(0, 20).pick([lead])) for lead in ("II", "V5")}
    windows, gallery = thrice(method, rec.slice(20, 30)), gallery_of(method, **enrolled)
    assert outcome(method, windows, gallery, "II") == ("confirmed", "II")
    verdict = method.follow_windows(windows, gallery, "V5")[-1]
    assert verdict.status == "unknown" and "I, II, III" in verdict.reason


def test_a_signal_of_nothing_but_short_stretches_is_refused():
    samples = np.where(np.arange(1000) % 100 < 10, np.nan, 0.0)
    with pytest.raises(wb.SignalError, match="2 s without a gap in II"):
        longest_stretch(wb.Recording(samples, 100, ["II"]))


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(wb.InputError, match="choose among default, t2dpca"):
        load_method("2dpca")
