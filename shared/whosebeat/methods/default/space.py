"""The space in which beats are compared, for one set of leads."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import fields
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from whosebeat.kernels import aligned, dots, helper, kernel_for, mean, nth_smallest, scale_to
from whosebeat.leads import LIMB_LEADS, STANDARD_LEADS, lead_weights
from whosebeat.methods.default.encoder import SLOPE, VIEWS, WIDTH, Encoder
from whosebeat.methods.default.features import Features
from whosebeat.methods.default.model import Model, Population
from whosebeat.methods.default.pairing import likeliest_pairing
from whosebeat.signal.shapes import Shapes

_DIMENSIONS = 100
_VIEW_SHARES = np.array([0.15, 0.32, 0.15, 0.38])
_RIDGES = (0.15, 0.15, 0.15, 0.5)  # Of the mean variance between visits.
_NEIGHBOURS = 70
_TOGETHER = 8  # Points that share one pass over the cohort. It must be even.
_SKIPPED = 2  # The very nearest may be the person themselves.

UNIT = 32767
"""The length of a point. Whole numbers halve what a search reads, and are exact to 0.00002 in a cosine."""
TRAITS = 6
COHORT_MEAN, COHORT_SPREAD, LOG_SPREAD, NOISE, LOG_RR, LOG_WIDTH = range(TRAITS)
"""The columns of `Points.traits`."""


class Points(NamedTuple):
    """Beat shapes in one space."""

    vectors: np.ndarray
    """(n, dimensions) int16, of length `UNIT`."""
    traits: np.ndarray
    """(n, TRAITS): what a cosine has to be judged by."""


class Space:
    """Directions in which people differ most, measured against how much one person's visits differ."""

    def __init__(self, encoder: Encoder, population: Population, leads: tuple[str, ...]) -> None:
        self._encoder = encoder
        self.leads = leads
        self.named = leads[0] in STANDARD_LEADS
        limb = sum(lead in LIMB_LEADS for lead in leads)
        self.log_leads = math.log((len(leads) - limb + min(limb, 2)) / 2)
        """Of the independent leads, against the usual two."""
        part = _named_part(population, leads) if self.named else _unnamed_part(population, len(leads))
        self._mean = np.ascontiguousarray(part.mean.reshape(VIEWS, -1), np.float32)
        self._directions = aligned(np.stack(list(map(_discriminants, part.total, part.within, _RIDGES))).mT)
        self._cohort = aligned(self._without_traits(part.cohort)[1].T)
        some = part.cohort[::10]
        ones = np.ones(some.shape[:2], np.float32)
        self.usual_crowd = self.place(some, ones[:, 0], ones, ones).traits.mean(axis=0)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Map (n, leads, VIEWS, WIDTH) to unit vectors whose product is a mean of the views' cosines."""
        return self._without_traits(vectors)[0]

    def embed(self, features: Sequence[Features], names: Sequence[tuple[str, ...]] | None = None) -> Points:
        """Place every shape of each of `features`, in order. `names` is what each calls our leads."""
        given = zip(features, names or [self.leads] * len(features), strict=True)
        parts = [
            self._on_leads(*kind, *map(np.concatenate, zip(*(_arrays(one) for one, _ in run), strict=True)))
            for kind, run in groupby(given, lambda pair: (pair[0].leads, pair[1]))
        ]
        return stacked(parts)

    def embed_one(self, features: Features, names: tuple[str, ...]) -> Points:
        return self._on_leads(features.leads, names, *_arrays(features))

    def place(self, vectors: np.ndarray, rr_s: np.ndarray, noise: np.ndarray, widths_s: np.ndarray) -> Points:
        """As `embed`, for arrays of (shapes, this space's leads, ...), with those leads' own slopes."""
        given = [np.ascontiguousarray(part, np.float32) for part in (vectors, rr_s, noise, widths_s)]
        return Points(*_place(*given, self._mean, self._directions, self._cohort)[1:])

    def _without_traits(self, vectors: np.ndarray) -> tuple[np.ndarray, ...]:
        vectors, none = np.ascontiguousarray(vectors, np.float32), np.empty((0, 0), np.float32)
        return _place(vectors, none.ravel(), none, none, self._mean, self._directions, none.astype(np.int16))

    def _on_leads(
        self,
        present: tuple[str, ...],
        wanted: tuple[str, ...],
        vectors: np.ndarray,
        beats: np.ndarray,
        rr_s: np.ndarray,
        noise: np.ndarray,
        counts: np.ndarray,
        widths_s: np.ndarray,
    ) -> Points:
        noise = noise / counts[:, None]
        if present == wanted:
            return self.place(vectors, rr_s, noise, widths_s)
        if set(wanted) <= set(present):
            rows = [present.index(lead) for lead in wanted]
            vectors, beats, noise, widths_s = (
                part.take(rows, axis=1) for part in (vectors, beats, noise, widths_s)
            )
            vectors[:, :, SLOPE] = self._encoder.slopes(beats, rr_s)
            return self.place(vectors, rr_s, noise, widths_s)
        weights = lead_weights(present, wanted)
        vectors, widths_s = self._encoder.encode(weights @ beats, rr_s)
        return self.place(vectors, rr_s, (noise[:, None] * (weights != 0)).max(axis=2), widths_s)


def _arrays(features: Features) -> tuple[np.ndarray, ...]:
    shapes = features.shapes
    return features.vectors, shapes.beats, shapes.rr_s, shapes.noise, shapes.counts, features.widths_s


@kernel_for("f4[:, :, :, ::1], f4[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, :, ::1], i2[:, ::1]")
def _place(
    vectors: np.ndarray,
    rr_s: np.ndarray,
    noise: np.ndarray,
    widths_s: np.ndarray,
    centre: np.ndarray,
    directions: np.ndarray,
    cohort: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors, the same in whole numbers, and the traits of as many as `rr_s` has."""
    points = _project(vectors, centre, directions)
    return points, _whole_numbers(points), _traits(points, cohort, rr_s, noise, widths_s)


@helper
def _project(vectors: np.ndarray, centre: np.ndarray, directions: np.ndarray) -> np.ndarray:
    count, leads = vectors.shape[:2]
    dimensions = directions.shape[1]
    points, view_of_all = (
        np.empty((count, VIEWS * dimensions), np.float32),
        np.empty(leads * WIDTH, np.float32),
    )
    for view in range(VIEWS):
        for row in range(count):
            for lead in range(leads):
                for at in range(WIDTH):
                    view_of_all[lead * WIDTH + at] = (
                        vectors[row, lead, view, at] - centre[view, lead * WIDTH + at]
                    )
            part = points[row, view * dimensions : (view + 1) * dimensions]
            dots(view_of_all, directions[view], part)
            scale_to(part, np.sqrt(_VIEW_SHARES[view]))
    return points


@helper
def _whole_numbers(points: np.ndarray) -> np.ndarray:
    whole = np.empty(points.shape, np.int16)
    for row in range(len(points)):
        for at in range(points.shape[1]):
            whole[row, at] = np.rint(points[row, at] * np.float32(UNIT))
    return whole


@helper
def _traits(
    points: np.ndarray, cohort: np.ndarray, rr_s: np.ndarray, noise: np.ndarray, widths_s: np.ndarray
) -> np.ndarray:
    traits = np.empty((len(rr_s), TRAITS), np.float32)
    products = np.empty((min(_TOGETHER, len(rr_s) + 1), cohort.shape[1]), np.float32)
    for row in range(len(rr_s)):
        if row % _TOGETHER == 0:
            _products(points[row : row + _TOGETHER], cohort, products)
        usual, spread = _crowd(products[row % _TOGETHER])
        traits[row, COHORT_MEAN], traits[row, COHORT_SPREAD] = usual, spread
        traits[row, LOG_SPREAD], traits[row, LOG_RR] = np.log(spread), np.log(rr_s[row])
        traits[row, LOG_WIDTH], traits[row, NOISE] = np.log(mean(widths_s[row]) + 1e-3), 0
        for value in noise[row]:
            traits[row, NOISE] += np.log(value + 0.002) / noise.shape[1]
    return traits


@helper
def _products(points: np.ndarray, columns: np.ndarray, products: np.ndarray) -> None:
    """Each point times `columns`. Reading those takes most of the time, so the points share it."""
    for point in range(len(products)):
        for at in range(products.shape[1]):
            products[point, at] = 0
    for row in range(0, len(columns), 4):  # There are four views, of one size.
        for point in range(0, len(points), 2):
            one, other = points[point], points[min(point + 1, len(points) - 1)]
            firsts, seconds = products[point], products[point + 1]
            a, b, c, d = one[row], one[row + 1], one[row + 2], one[row + 3]
            e, f, g, h = other[row], other[row + 1], other[row + 2], other[row + 3]
            for at in range(len(firsts)):
                p, q = np.float32(columns[row, at]), np.float32(columns[row + 1, at])
                r, s = np.float32(columns[row + 2, at]), np.float32(columns[row + 3, at])
                firsts[at] += a * p + b * q + c * r + d * s
                seconds[at] += e * p + f * q + g * r + h * s


@helper
def _crowd(products: np.ndarray) -> tuple[float, float]:
    """A common shape is near many people, and its cosine has to be that much higher to mean as much."""
    top = len(products) - _SKIPPED - 1
    count = min(_NEIGHBOURS, top + 1)
    low, high = nth_smallest(products, top + 1 - count), nth_smallest(products, top)
    total = squares = 0.0
    for at in range(len(products)):  # As heights above the lowest neighbour, so that ties do not matter.
        above = min(max(products[at], low), high) - low
        total, squares = total + above, squares + above * above
    total, squares = total - _SKIPPED * (high - low), squares - _SKIPPED * (high - low) * (high - low)
    variance = max(0.0, squares / count - (total / count) ** 2)
    return (low + total / count) / UNIT, np.sqrt(variance) / UNIT + 1e-3


@lru_cache(maxsize=64)
def space_for(model: Model, leads: tuple[str, ...]) -> Space:
    return Space(model.encoder, model.population, leads)


def points_of(space: Space, features: Features, names: tuple[str, ...]) -> Points:
    """As `Space.embed`, but kept for as long as the features are: a window is compared many times."""
    if (points := (placed := features.placed).get((space, names))) is None:
        if parts := _PARTS.get(features):
            points = stacked(points_of_each(space, parts, [names] * len(parts)))
        else:
            points = space.embed_one(features, names)
        placed[space, names] = points
    return points


def points_of_each(
    space: Space, features: Sequence[Features], names: Sequence[tuple[str, ...]]
) -> list[Points]:
    """`points_of` each, in half the time."""
    new = [(one, own) for one, own in zip(features, names, strict=True) if (space, own) not in one.placed]
    if new:
        (vectors, traits), end = space.embed([one for one, _ in new], [own for _, own in new]), 0
        for one, own in new:
            rows = slice(end, end := end + len(one.vectors))
            one.placed[space, own] = Points(vectors[rows].copy(), traits[rows].copy())
    return [one.placed[space, own] for one, own in zip(features, names, strict=True)]


def place_ahead(
    model: Model, windows: Iterable[Features], known: Iterable[tuple[Features, Features]] = ()
) -> None:
    """Place together what following would place one by one: windows on their own leads, and the second
    of each pair in `known` on the leads that it shares with the first."""
    wanted: dict[tuple[tuple[str, ...], ...], list[Features]] = defaultdict(list)
    for window in windows:
        if way := likeliest_pairing(window.leads, window.leads):
            wanted[way.places, way.first, window.leads].append(window)
    for window, other in known:
        if way := likeliest_pairing(window.leads, other.leads):
            wanted[way.places, way.second, other.leads].append(other)
    for (places, names, _), alike in wanted.items():
        points_of_each(space_for(model, places), alike, [names] * len(alike))


def stacked(parts: Iterable[Points]) -> Points:
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


def joined(parts: Sequence[Features]) -> Features:
    """The shapes of several, which have the same leads, in one. What has been placed is not placed again."""
    if len(parts) == 1:
        return parts[0]
    shapes = Shapes(
        *(np.concatenate([getattr(one.shapes, part.name) for one in parts]) for part in fields(Shapes))
    )
    vectors, widths_s = (
        np.concatenate([one.vectors for one in parts]),
        np.concatenate([one.widths_s for one in parts]),
    )
    whole = Features(parts[0].leads, {}, shapes, vectors, widths_s, parts[0].encoder)
    _PARTS[whole] = parts
    return whole


_PARTS: WeakKeyDictionary[Features, Sequence[Features]] = WeakKeyDictionary()


def _named_part(population: Population, leads: tuple[str, ...]) -> Population:
    rows = np.array([STANDARD_LEADS.index(lead) for lead in leads])
    columns = (rows[:, None] * WIDTH + np.arange(WIDTH)).ravel()
    total, within = (matrix[:, columns][:, :, columns] for matrix in (population.total, population.within))
    return Population(population.mean[:, rows], total, within, population.cohort[:, rows])


def _unnamed_part(population: Population, count: int) -> Population:
    """Treat each Holter lead as an unknown one of the twelve, independent of the others."""
    twelve = len(STANDARD_LEADS)
    total, within = (
        np.einsum("vlalb->vab", matrix.reshape(VIEWS, twelve, WIDTH, twelve, WIDTH)) / twelve
        for matrix in (population.total, population.within)
    )
    mean = population.mean.mean(axis=1, keepdims=True)
    total = total + (population.mean - mean).mT @ (population.mean - mean) / twelve
    people = np.arange(len(population.cohort))[:, None]
    picks = np.random.default_rng(0).random((len(people), twelve)).argsort(axis=1)[:, :count]
    blocks = np.eye(count, dtype=np.float32)[None]
    return Population(
        mean.repeat(count, axis=1),
        np.kron(blocks, total),
        np.kron(blocks, within),
        population.cohort[people, picks],
    )


def _discriminants(total: np.ndarray, within: np.ndarray, ridge: float) -> np.ndarray:
    within = within + ridge * np.diag(within).mean() * np.eye(len(within))
    ratios, directions = linalg.eigh(total, within.astype(np.float32), check_finite=False)
    ratios, directions = ratios[-_DIMENSIONS:].clip(1e-3), directions[:, -_DIMENSIONS:]
    # Weak directions are mostly noise, and the few strongest would otherwise decide alone.
    return (directions * np.sqrt(ratios / (ratios + 1) / (1 + ratios / 20))).astype(np.float32)
