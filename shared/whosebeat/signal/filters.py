"""Zero-phase filtering and resampling.

Both happen at once in the cosine-transform domain. That works at any rate, whole or not, and its
mirrored edges need no padding, so a window can be filtered without its neighbours.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import fft

T = TypeVar("T")
R = TypeVar("R")

FS = 200.0
"""The rate of every filtered signal."""

ECG_BAND_HZ = (0.67, 40.0)
"""The monitoring band of IEC 60601-2-27. It is what every device has in common."""

MOST_TOGETHER = 16
"""Windows in one step. More would not stay in the CPU's cache."""

_ROLL_OFF = 0.2  # The response is zero at 1.2 times the upper edge: below 50 Hz mains for the ECG band.


@lru_cache(maxsize=64)
def _response(count: int, duration_s: float, band_hz: tuple[float, float]) -> np.ndarray:
    low, high = band_hz
    frequency = np.arange(count) / (2 * duration_s)
    high_pass = frequency**4 / (frequency**4 + low**4)
    ramp = np.clip((frequency / high - 1 + _ROLL_OFF) / (2 * _ROLL_OFF), 0, 1)
    # The cosine does not quite reach zero, and arithmetic on such tiny numbers is slow.
    return (high_pass * np.cos(ramp * np.pi / 2) ** 2 * (ramp < 1)).astype(np.float32)


class Spectrum(NamedTuple):
    """The cosine transform of `length` samples, less any highest frequencies that are zero."""

    weights: np.ndarray
    length: int
    fs: float

    @classmethod
    def of(cls, samples: np.ndarray, fs: float) -> "Spectrum":
        return cls(fft.dct(samples, norm="forward"), samples.shape[-1], fs)

    def filtered(self, band_hz: tuple[float, float], out_fs: float) -> "Spectrum":
        out_count = max(1, round(self.length * out_fs / self.fs))
        kept = min(self.weights.shape[-1], out_count)
        return Spectrum(
            self.weights[..., :kept] * _response(kept, self.length / self.fs, band_hz), out_count, out_fs
        )

    def samples(self) -> np.ndarray:
        padded = np.zeros((*self.weights.shape[:-1], self.length), self.weights.dtype)
        padded[..., : self.weights.shape[-1]] = self.weights
        return fft.idct(padded, norm="forward", overwrite_x=True)


def band_pass(
    samples: np.ndarray, fs: float, band_hz: tuple[float, float] = ECG_BAND_HZ, out_fs: float = FS
) -> np.ndarray:
    """Filter the last axis of gap-free samples, and resample it to `out_fs` over the same span of time."""
    return Spectrum.of(samples, fs).filtered(band_hz, out_fs).samples()


def in_like_groups(
    step: Callable[[list[T]], Iterator[R]], items: Sequence[T], kind: Callable[[T], Hashable]
) -> list[R]:
    """Each item's result, from a step that takes several of one kind.

    A transform of many rows uses SIMD, and costs a third as much for each row.
    """
    groups = defaultdict(list)
    for place, item in enumerate(items):
        groups[kind(item)].append(place)
    results: dict[int, R] = {}
    for places in groups.values():
        for first in range(0, len(places), MOST_TOGETHER):
            some = places[first : first + MOST_TOGETHER]
            results.update(zip(some, step([items[place] for place in some]), strict=True))
    return [results[place] for place in range(len(items))]


def to_source_positions(positions: np.ndarray, count: int, source_count: int) -> np.ndarray:
    """Map positions among `count` resampled samples back to the samples that they were made from."""
    return (positions + 0.5) * (source_count / count) - 0.5


def bridge_gaps(samples: np.ndarray) -> np.ndarray:
    """Replace NaN in (leads, n) by straight lines, so that a gap makes no step for a filter to ring on."""
    missing = np.isnan(samples)
    if not missing.any():
        return samples
    bridged = samples.copy()
    for row, gap in zip(bridged, missing, strict=True):
        known = np.flatnonzero(~gap)
        row[gap] = np.interp(np.flatnonzero(gap), known, row[known]) if known.size else 0.0
    return bridged
