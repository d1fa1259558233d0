"""What is learnt of a patient during the stay. It shows "the same heart as before", never who that is.

*References* are the commonest beat of windows that were plainly the patient's. *Variants* took turns with a
reference inside one window, as ectopic and paced beats do and as a swap cannot. Nothing is learnt from a
variant, and references are added slowly, so that no chain of small steps leads to a stranger.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from whosebeat.matching.comparing import NEAR_COPY, Comparer
from whosebeat.matching.following.rhythm import Rhythm, rhythm_of
from whosebeat.methods.default import Features
from whosebeat.methods.default.features import describe, in_half_precision
from whosebeat.methods.default.space import joined
from whosebeat.signal.shapes import Shapes

MOST_REFERENCES = 8
MOST_VARIANTS = 12

_FIRST_REFERENCES = 3  # Taken at once, since any one of them may be a poor one.
_PAUSE_S = 1200.0
_LEAST_TEACHER = 7.0
_NOISIEST = 0.08  # Two hearts mixed on one wire are each other's noise.


@dataclass(frozen=True, eq=False)
class Stay:
    """It is health data. Each `Features` in it has one shape, and the oldest come first."""

    references: tuple[Features, ...] = ()
    variants: tuple[Features, ...] = ()
    enrollment: int | None = None
    """The revision of the template that it was squared with. Any other template overrules the stay."""
    confirmed: bool = False
    """Whether that template confirmed the latest references."""
    learnt_s: float = 0.0
    """When the last reference was added, on the ward's clock."""

    @cached_property
    def joined_references(self) -> list[Features]:
        return _by_leads(self.references)

    @cached_property
    def joined_shapes(self) -> list[Features]:
        return _by_leads(self.references + self.variants)

    @property
    def has_ordinary_rhythm(self) -> bool:
        return any(rhythm_of(one) is not Rhythm.ALARMING for one in self.references)

    def with_reference(self, window: Features, time_s: float, shape: int = 0) -> "Stay":
        references = (*self.references, _one_shape(window, shape))[-MOST_REFERENCES:]
        return replace(self, references=references, learnt_s=time_s)

    def taught(self, window: Features, fit: float, comparer: Comparer, time_s: float) -> "Stay":
        """Learn from a window of the patient's, whose `Fit.same` is `fit`. Mostly nothing changes."""
        lead_sets = [one.leads for one in self.references]
        has_more_leads = window.leads not in lead_sets and not any(map(set(window.leads).issubset, lead_sets))
        due = abs(time_s - self.learnt_s) >= _PAUSE_S and fit < NEAR_COPY
        too_few = 0 < lead_sets.count(window.leads) == len(lead_sets) < _FIRST_REFERENCES
        wants_reference = due or has_more_leads or too_few
        if not wants_reference and len(window.shapes) == 1:
            return self
        to_all = comparer.same_by_shape(window, self.joined_shapes)
        if to_all is None or (not wants_reference and min(to_all.tolist()) >= NEAR_COPY):
            return self
        to_references = comparer.same_by_shape(window, self.joined_references)
        if to_references is None or to_references.max() < _LEAST_TEACHER:
            return self
        teacher = int(to_references.argmax())
        stay = self.with_reference(window, time_s, teacher) if wants_reference else self
        if len(window.shapes) == 1:
            return stay
        clean = clean_shapes(window)
        new = window.shapes.alternating[teacher] & clean & clean[teacher] & (to_all < NEAR_COPY)
        new[teacher] = False
        if not new.any() or window.leads != stay.references[-1].leads:
            return stay
        variants = (*stay.variants, *(_one_shape(window, shape) for shape in np.flatnonzero(new).tolist()))
        return replace(stay, variants=variants[-MOST_VARIANTS:])


def clean_shapes(window: Features) -> np.ndarray:
    return window.shapes.noise.mean(axis=1) < _NOISIEST


def _one_shape(window: Features, shape: int) -> Features:
    """Described from beats in half precision, as they are stored, so that storing changes no verdict."""
    shapes, one = window.shapes, slice(shape, shape + 1)
    beats = in_half_precision(shapes.beats[one]).astype(np.float32)
    kept = Shapes(beats, shapes.counts[one], shapes.noise[one], shapes.rr_s[one], shapes.spans_s[one])
    return describe(kept, window.leads, {})


def _by_leads(shapes: tuple[Features, ...]) -> list[Features]:
    lead_sets = dict.fromkeys(one.leads for one in shapes)
    return [joined([one for one in shapes if one.leads == leads]) for leads in lead_sets]
