"""The enrolled patients as a published method sees them."""

from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from whosebeat.errors import SignalError
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.hosted.describing import Description, describe_on
from whosebeat.matching.templates import Template
from whosebeat.methods.interface import PublishedMethod, Scorer

_LEAD_SETS_KEPT = 16


@dataclass(frozen=True)
class Candidate:
    """One patient's `Scores`."""

    rank: float
    fit: float


class FittedGallery(Gallery):
    """Describes enrollments from their raw excerpts, and fits the method, when a search first needs it.

    After a change only the changed patient is described again, but the method is fitted on everybody.
    """

    needs_signal = True

    def __init__(self, paper: PublishedMethod) -> None:
        self._paper = paper
        self._enrolled: dict[str, Template] = {}
        self._rows: OrderedDict[tuple[str, ...], dict[str, np.ndarray | None]] = OrderedDict()
        self._fitted: dict[tuple[str, ...], tuple[list[str], Scorer | None]] = {}
        super().__init__()

    def put(self, patient_id: str, template: Template) -> None:
        super().put(patient_id, template)
        self._forget(patient_id)
        self._enrolled[patient_id] = template

    def remove(self, patient_id: str) -> None:
        super().remove(patient_id)
        if patient_id in self._enrolled:
            self._forget(patient_id)

    def candidates(self, description: Description) -> dict[str, Candidate]:
        """Score everybody who could be described on the same leads."""
        patient_ids, scorer = self._fit(description.leads)
        if scorer is None:
            return {}
        scores = scorer(description.rows)
        return dict(zip(patient_ids, map(Candidate, scores.rank.tolist(), scores.fit.tolist()), strict=True))

    def _forget(self, patient_id: str) -> None:
        self._enrolled.pop(patient_id, None)
        self._fitted.clear()  # Whatever was learnt from a patient goes with them.
        for rows in self._rows.values():
            rows.pop(patient_id, None)

    def _fit(self, leads: tuple[str, ...]) -> tuple[list[str], Scorer | None]:
        rows = self._rows.setdefault(leads, {})
        self._rows.move_to_end(leads)
        if len(self._rows) > _LEAD_SETS_KEPT:
            self._fitted.pop(self._rows.popitem(last=False)[0], None)
        if leads not in self._fitted:
            for patient_id in self._enrolled.keys() - rows.keys():
                rows[patient_id] = self._describe(self._enrolled[patient_id], leads)
            # Sorted, so that replicas agree whatever order the enrollments reached them in.
            people = {name: own for name in sorted(rows) if (own := rows[name]) is not None}
            self._fitted[leads] = list(people), self._paper.fit(list(people.values())) if people else None
        return self._fitted[leads]

    def _describe(self, template: Template, leads: Sequence[str]) -> np.ndarray | None:
        having = [one for one in template.enrollments if set(leads) <= set(one.leads)]
        if pieces := [piece for one in having for piece in one.excerpt.pieces()]:
            with suppress(SignalError):
                return describe_on(self._paper, pieces, [tuple(leads)])[0].rows
        return None
