"""The features stage: beat bundles become a few shapes, with a vector for each lead of each."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from whosebeat.methods.default.encoder import VIEWS, WIDTH, Encoder
from whosebeat.methods.default.model import shipped_model
from whosebeat.signal.beat_quality import usable_shapes
from whosebeat.signal.bundles import BeatBundles
from whosebeat.signal.outline import Outline
from whosebeat.signal.quality import Fault
from whosebeat.signal.shapes import Shapes, all_finite
from whosebeat.signal.windows import WINDOW_S

_INTERRUPTION_S = 6.0
_ONLY_SHAPE = np.ones(1)
_LARGEST_HALF = float(np.finfo(np.float16).max)


@dataclass(frozen=True, eq=False)
class Features:
    """What is compared. With no usable lead there is no shape either, and `faults` says why."""

    leads: tuple[str, ...]
    faults: dict[str, Fault]
    shapes: Shapes
    vectors: np.ndarray
    """(shapes, leads, VIEWS, WIDTH)"""
    widths_s: np.ndarray
    """(shapes, leads): the spread of the QRS complex."""
    encoder: str
    """The fingerprint of what made the vectors."""
    interrupted: bool = False
    """Whether the beats stop for several seconds."""
    outline: Outline | None = None
    """Of a window; an enrollment has none."""

    def __post_init__(self) -> None:
        size = (len(self.shapes.beats), len(self.leads))
        if not self.shapes.noise.shape == self.widths_s.shape == size or (0 in size) != (size == (0, 0)):
            raise ValueError("shapes and widths must have one entry per lead")
        if self.vectors.shape != (*size, VIEWS, WIDTH) or not all_finite(self.vectors):
            raise ValueError(f"vectors must be finite and of shape {(*size, VIEWS, WIDTH)}")
        if not self.leads and not self.faults:
            raise ValueError("features have at least one lead, usable or not")

    @property
    def placed(self) -> dict[Any, Any]:
        """Where `space.points_of` keeps its results."""
        return vars(self).setdefault("_placed", {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_placed"}

    def without_outline(self) -> "Features":
        bare = object.__new__(Features)  # It needs none of the checks that this has passed.
        vars(bare).update(vars(self), outline=None, _placed=self.placed)
        return bare

    def rows(self, leads: Sequence[str]) -> list[int]:
        return [self.leads.index(lead) for lead in leads]

    def in_half_precision(self) -> "Features":
        """As enrollments are kept. The error is far below that between two beats."""
        if self.vectors.dtype == np.float16:
            return self
        return replace(self, shapes=self.shapes_in_half_precision(), vectors=self.vectors.astype(np.float16))

    def shapes_in_half_precision(self) -> Shapes:
        return replace(self.shapes, beats=in_half_precision(self.shapes.beats))


def in_half_precision(beats: np.ndarray) -> np.ndarray:
    return np.minimum(np.maximum(beats, -_LARGEST_HALF), _LARGEST_HALF).astype(np.float16)


def extract_features(bundles: BeatBundles) -> Features:
    times_s = bundles.times_s.tolist()
    interrupted = max(map(operator.sub, [*times_s, WINDOW_S], [0.0, *times_s])) > _INTERRUPTION_S
    return describe(*usable_shapes(bundles), interrupted=interrupted, outline=bundles.outline)


def describe(
    shapes: Shapes,
    leads: tuple[str, ...],
    faults: dict[str, Fault],
    encoder: Encoder | None = None,
    *,
    interrupted: bool = False,
    outline: Outline | None = None,
) -> Features:
    encoder = encoder or shipped_model().encoder
    vectors, widths_s = encoder.encode(shapes.beats, shapes.rr_s)
    return Features(leads, faults, shapes, vectors, widths_s, encoder.fingerprint, interrupted, outline)


def shape_weights(features: Features) -> np.ndarray:
    """How likely each shape is to be the one that the patient shows on another day."""
    if len(features.vectors) == 1:
        return _ONLY_SHAPE
    squares = [count * count for count in features.shapes.counts.tolist()]
    total = sum(squares)
    return np.array([square / total for square in squares])
