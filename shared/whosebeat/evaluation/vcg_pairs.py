"""Pairs of visits for the `vcg` method, and the training of the discriminant that it ships."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from whosebeat.errors import InputError, SignalError
from whosebeat.evaluation import datasets, repeats
from whosebeat.matching.hosted.describing import longest_stretch
from whosebeat.methods.vcg import TRANSFORM
from whosebeat.methods.vcg.discriminant import Discriminant, train_stepwise
from whosebeat.methods.vcg.loops import FEATURES, averaged_waves, differences, loop_features
from whosebeat.methods.vcg.transforms import LEADS, TRANSFORMS
from whosebeat.progress import Track, silent

SOURCES = ("ptbxl-repeat", "mimic-repeat")
_MOST_FALSE_PAIRS = 2000


@dataclass(frozen=True, eq=False)
class Pairs:
    """Every later visit against every first one. A pair with a refused recording is NaN."""

    differences: np.ndarray
    """(pairs, features)"""
    people: np.ndarray
    """(pairs, 2): the number of the person on each side."""

    @property
    def same(self) -> np.ndarray:
        return self.people[:, 0] == self.people[:, 1]

    def within_fold(self, fold: int, folds: int) -> "Pairs":
        kept = (self.people % folds == fold).all(axis=1)
        return Pairs(self.differences[kept], self.people[kept])


class Visits:
    """The averaged waves of a protocol's recordings, from which any transform's loops follow."""

    def __init__(self, protocol: str, data: Path, track: Track = silent, most: int | None = None) -> None:
        split = repeats.PROTOCOLS[protocol][0](data)
        numbers = {person: number for number, person in enumerate(list(split.gallery)[:most])}
        first = [split.gallery[person][0] for person in numbers]
        later = [visit for visit in split.probes if visit.person in numbers]
        self._waves = [_waves(visit) for visit in track(first + later, f"Averaging beats of {protocol}")]
        self._first = len(first)
        self._people = np.array([(numbers[b.person], numbers[a.person]) for b in later for a in first])

    def pairs(self, transform: str) -> Pairs:
        matrix, refused = TRANSFORMS[transform], np.full(len(FEATURES), np.nan)
        features = np.array(
            [loop_features([matrix @ wave for wave in waves]) if waves else refused for waves in self._waves]
        )
        apart = differences(features[self._first :, None], features[: self._first])
        return Pairs(apart.reshape(-1, len(FEATURES)), self._people)


def train_on(sets: Sequence[Pairs], candidates: Sequence[int] = range(len(FEATURES))) -> Discriminant:
    apart, same = np.concatenate([s.differences for s in sets]), np.concatenate([s.same for s in sets])
    usable = ~np.isnan(apart).any(axis=1)
    true, false = apart[usable & same], apart[usable & ~same]
    if min(len(true), len(false)) < 2:
        raise InputError(f"vcg trains on people with two ECGs, and the data has {len(true)} such pairs")
    return train_stepwise(true, np.random.default_rng(0).permutation(false)[:_MOST_FALSE_PAIRS], candidates)


def train_without(protocol: str | None, data: Path, track: Track = silent) -> Discriminant:
    """Train on the data sets that `protocol` does not score."""
    scored = (protocol or "").partition("-")[0]
    kept = [source for source in SOURCES if source.partition("-")[0] != scored]
    return train_on([Visits(source, data, track).pairs(TRANSFORM) for source in kept])


def _waves(visit: datasets.Visit) -> list[np.ndarray]:
    with suppress(SignalError):
        return averaged_waves(longest_stretch(visit.read().pick(LEADS)))
    return []


def rebuild(data: Path, out: Path, track: Track = silent) -> None:
    """Build the discriminant that ships as `methods/vcg/discriminant.json`."""
    out.write_bytes(msgspec.json.format(msgspec.json.encode(train_without(None, data, track))) + b"\n")
