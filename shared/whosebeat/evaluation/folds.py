"""Scoring people with models that never saw them.

The encoder is trained only on people with one ECG. What learns from repeat visits is fitted again for
each pair of folds, so neither side of a comparison was in the training of the model that makes it.
"""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from whosebeat.evaluation import placement_training
from whosebeat.evaluation.corpus import Corpus, Trainer, load_corpus
from whosebeat.evaluation.reports import Report
from whosebeat.matching.gallery import Gallery, Matches
from whosebeat.matching.templates import Template
from whosebeat.methods.default import Features
from whosebeat.methods.default.model import Model, shipped_model
from whosebeat.progress import Track, silent

FOLDS = 5


class Study:
    """A data folder, and the models fitted on it so far, which protocols can share."""

    def __init__(self, data: Path, track: Track = silent, folds: int = FOLDS) -> None:
        self.data, self.track, self.folds = data, track, folds
        self.reports: dict[str, Report] = {}
        self._models: dict[frozenset[str], Model] = {}

    @cached_property
    def corpus(self) -> Corpus:
        return load_corpus(self.data, self.track)

    @cached_property
    def _trainer(self) -> Trainer:
        return Trainer(self.corpus, shipped_model().encoder)

    @cached_property
    def _placement_pairs(self) -> dict[str, placement_training.Pairs]:
        return placement_training.training_pairs(self.data, self.track)

    def placement_weights(self, without: Collection[str]) -> np.ndarray:
        """Fitted on the data sets that are not named."""
        return placement_training.fit_weights(self._placement_pairs, without)

    def blind_models(self, people: Collection[str]) -> Callable[[str, str], Model]:
        """For any two of these people, a model that has seen neither."""
        fold_of = self._deal(people)
        return lambda first, second: self._model(fold_of, fold_of.get(first, 0), fold_of.get(second, 0))

    def galleries(self, templates: Mapping[str, Template], probed: Collection[str]) -> dict[str, Gallery]:
        """For each probed person, the whole gallery under models that are blind to them."""
        fold_of = self._deal({*templates, *probed})
        by_fold = [
            _HeldOutGallery(
                templates,
                {person: self._model(fold_of, fold, fold_of.get(person, fold)) for person in templates},
            )
            for fold in self.track(range(self.folds), "Fitting folds")
        ]
        return {person: by_fold[fold_of.get(person, 0)] for person in probed}

    def _deal(self, people: Collection[str]) -> dict[str, int]:
        trained_on = sorted(set(people) & self._trainer.people)
        order = np.random.default_rng(0).permutation(len(trained_on))
        return {trained_on[index]: place % self.folds for place, index in enumerate(order)}

    def _model(self, fold_of: Mapping[str, int], *folds: int) -> Model:
        without = frozenset(person for person, fold in fold_of.items() if fold in folds)
        if without not in self._models:
            self._models[without] = self._trainer.fit(without)
        return self._models[without]


class _HeldOutGallery(Gallery):
    """A gallery in parts, each under its own model."""

    def __init__(self, templates: Mapping[str, Template], models: Mapping[str, Model]) -> None:
        self._parts = {model: Gallery(model=model) for model in dict.fromkeys(models.values())}
        self._models = models
        super().__init__(templates, next(iter(self._parts)))

    def put(self, patient_id: str, template: Template) -> None:
        super().put(patient_id, template)
        self._parts[self._models[patient_id]].put(patient_id, template)

    def remove(self, patient_id: str) -> None:
        super().remove(patient_id)
        self._parts[self._models[patient_id]].remove(patient_id)

    def model_for(self, patient_id: str) -> Model:
        return self._models[patient_id]

    def search(self, features: Features) -> Matches:
        ratios = np.full(len(self._patient_ids), np.nan)
        for part in self._parts.values():
            found = part.search(features)
            ratios[[self._slots[person] for person in found.slots]] = found.ratios[list(found.slots.values())]
        return Matches(self._patient_ids, self._slots, ratios)
