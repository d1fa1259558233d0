import numpy as np
import pytest

import whosebeat as wb
from whosebeat.evaluation import repeats
from whosebeat.evaluation.claims import evaluate_claims
from whosebeat.evaluation.corpus import Trainer
from whosebeat.evaluation.folds import Study
from whosebeat.matching.offline import recording_features
from whosebeat.methods.default.model import load_model, save_model
from whosebeat.methods.default.training.contrastive import _TEMPERATURE, gradients, run_network, train_encoder
from whosebeat.signal.synthetic import simulate_ecg


@pytest.fixture(scope="module")
def study(data_dir):
    """Two folds instead of five: fewer fits, and each with less to learn from."""
    return Study(data_dir, folds=2)


def test_accuracy_across_days_by_folds(study):
    figures = {(f.setting, f.measure): f for f in repeats.evaluate("ptbxl-repeat", study).figures}
    assert figures["12 leads", "rank-1"].total == 104
    assert figures["12 leads", "rank-1"].value >= 92
    assert figures["12 leads", "EER"].value <= 2.5
    assert figures["II and V1", "EER"].value <= 5
    assert max(figure.value for figure in figures.values() if figure.measure == "Cllr") <= 0.35


def test_neither_side_of_a_comparison_was_in_the_training_set(study, monkeypatch):
    left_out, fit = {}, Trainer.fit

    def recording_fit(trainer, without=()):
        left_out[model := fit(trainer, without)] = without
        return model

    monkeypatch.setattr(Trainer, "fit", recording_fit)
    people = list(repeats.ecgid_days(study.data).gallery)[:4]
    galleries = study.galleries(dict.fromkeys(people, wb.enroll(simulate_ecg(0, 10))), people)
    for probed in people:
        assert all(
            {probed, enrolled} <= left_out[galleries[probed].model_for(enrolled)] for enrolled in people
        )


def test_short_training_makes_a_model_file_that_tells_people_apart(study, tmp_path):
    trained = Trainer(study.corpus, train_encoder(study.corpus.singles, steps=60)).fit()
    save_model(trained, tmp_path / "model.npz")
    model = load_model(tmp_path / "model.npz")
    assert model.encoder.fingerprint == trained.encoder.fingerprint
    assert model.population.within == pytest.approx(trained.population.within, rel=2e-3, abs=1e-6)

    shapes = [
        recording_features(simulate_ecg(p, 10, visit=visit)).shapes for visit in (0, 1) for p in range(6)
    ]
    codes = np.array(
        [model.encoder.encode(one.beats[:1], one.rr_s[:1])[0][0, :, -1].ravel() for one in shapes]
    )
    assert (codes[:6] @ codes[6:].T).argmax(axis=1).tolist() == list(range(6))


def test_file_that_is_no_model_is_named(tmp_path):
    (tmp_path / "model.npz").write_text("not a model")
    with pytest.raises(wb.InputError, match="whosebeat train"):
        load_model(tmp_path / "model.npz")


def test_gradients_agree_with_finite_differences():
    rng = np.random.default_rng(0)
    layers, batch = [rng.normal(size=(5, 6)), rng.normal(size=(7, 3))], rng.normal(size=(8, 4))

    def loss():
        codes = run_network(batch, layers)[-1]
        codes /= np.linalg.norm(codes, axis=1, keepdims=True)
        odds = np.exp(codes @ codes.T / _TEMPERATURE) * (1 - np.eye(8))
        return -np.log(odds[np.arange(8), (np.arange(8) + 4) % 8] / odds.sum(axis=1)).mean()

    for layer, gradient in zip(layers, gradients(layers, batch), strict=True):
        for index in np.ndindex(layer.shape):
            before = loss()
            layer[index] += 1e-7
            assert gradient[index] == pytest.approx((loss() - before) / 1e-7, rel=1e-3, abs=1e-4)
            layer[index] -= 1e-7


def test_short_form_of_claims_confirms_the_true_and_not_the_false(study):
    whole = repeats.ptbxl_repeat(study.data)
    report = evaluate_claims(study, repeats.Split(whole.gallery, whole.probes[:8]))
    counts = {(figure.setting, figure.measure): figure.count for figure in report.figures}
    assert counts["12 leads, true", "confirmed"] >= 7
    assert counts["12 leads, false", "mismatch"] >= 18
    assert counts["12 leads, true", "mismatch"] == counts["12 leads, false", "confirmed"] == 0
