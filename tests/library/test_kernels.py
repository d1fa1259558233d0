"""The compiled steps against plain NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import whosebeat as wb
from whosebeat import kernels
from whosebeat.leads import STANDARD_LEADS
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.index import shape_weights
from whosebeat.matching.offline import recording_features
from whosebeat.matching.stored_templates import dump_template, load_template
from whosebeat.methods.default import calibration
from whosebeat.methods.default.encoder import CODE, WIDTH, network_input
from whosebeat.methods.default.model import shipped_model
from whosebeat.methods.default.space import COHORT_MEAN, COHORT_SPREAD, space_for, stacked
from whosebeat.methods.default.training.contrastive import run_network
from whosebeat.methods.default.waveform import standardise
from whosebeat.signal.synthetic import simulate_ecg


@settings(derandomize=True, max_examples=200)
@given(st.lists(st.sampled_from([-np.inf, -1.5, 0.0, 0.25, 1.0, 7.0, np.inf]), min_size=1, max_size=12))
def test_nth_smallest_copes_with_ties_and_infinities(values):
    assert [kernels.nth_smallest(np.array(values), n) for n in range(len(values))] == sorted(values)


@pytest.fixture(scope="module")
def people():
    return [recording_features(simulate_ecg(person, 10)) for person in range(7)]


def test_codes_are_those_of_the_network_that_was_trained(people):
    shapes, encoder = people[0].shapes, shipped_model().encoder
    codes = run_network(network_input(standardise(shapes.beats, shapes.rr_s)), encoder.layers)[-1]
    expected = codes / np.linalg.norm(codes, axis=1, keepdims=True)
    np.testing.assert_allclose(people[0].vectors[:, :, CODE].reshape(-1, WIDTH), expected, atol=1e-5)


def test_the_crowd_is_the_nearest_seventy_but_two(people):
    model, leads = shipped_model(), people[0].leads
    space, rows = space_for(model, leads), [STANDARD_LEADS.index(lead) for lead in leads]
    cosines = space.project(people[0].vectors) @ space.project(model.population.cohort[:, rows]).T
    nearest, traits = np.sort(cosines)[:, -72:-2], space.embed(people[:1]).traits
    np.testing.assert_allclose(traits[:, COHORT_MEAN], nearest.mean(axis=1), atol=2e-5)
    np.testing.assert_allclose(traits[:, COHORT_SPREAD], nearest.std(axis=1) + 1e-3, atol=2e-5)


def test_ratios_follow_the_formula_that_was_fitted(people):
    model = shipped_model()
    space = space_for(model, people[0].leads)
    probes, gallery = space.embed(people[:2]), space.embed(people * 40)
    weights = np.concatenate([shape_weights(one) / 2 for one in people[:2]])
    slope, offset, floor = np.tensordot(model.calibration, calibration.conditions(space, probes, gallery), 1)
    logs = np.exp(slope) * calibration.normalised_scores(probes, gallery) + offset
    expected = weights @ np.exp(np.logaddexp(logs, np.minimum(floor, -0.5)).clip(max=25))
    found = calibration.mixed_ratios(space, probes, weights, gallery, model.calibration)
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_template_scores_the_same_without_its_signal_but_cannot_be_stored(people):
    template = wb.enroll(simulate_ecg(0, 20, visit=1))
    light = load_template(dump_template(template)).without_signal()
    whole, bare = Gallery({"whole": template, "bare": light}).search(people[0]).ratios
    assert whole == pytest.approx(bare, rel=1e-12)
    assert light.revision == template.revision
    with pytest.raises(ValueError, match="without its signal"):
        dump_template(light)


def test_a_point_is_the_same_whatever_is_placed_with_it(people):
    space = space_for(shipped_model(), people[0].leads)
    together, alone = space.embed(people * 3), stacked(space.embed([one]) for one in people * 3)
    assert all(map(np.array_equal, together, alone))


def test_searches_done_ahead_give_the_same_ratios_until_the_gallery_changes(people):
    gallery = Gallery({str(person): wb.enroll(simulate_ecg(person, 10, visit=1)) for person in range(3)})
    windows = [recording_features(simulate_ecg(0, 10, leads=("II",))), *people * 3]
    alone = [gallery.search(window).ratios for window in windows]
    with gallery.searched_ahead(windows):
        assert np.array_equal([gallery.search(window).ratios for window in windows], alone)
        gallery.remove("0")
        assert np.isnan(gallery.search(windows[0]).ratios[0])
