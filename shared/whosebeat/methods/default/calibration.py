"""From a cosine to a likelihood ratio.

The ratio is a mixture. Usually a patient's ECG keeps its look, and the log ratio is linear in the
normalised cosine. Sometimes it changes outright, with a bundle branch block or a pacemaker, and then a
low score says little: that is the floor. Slope, offset and floor depend on the conditions.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from whosebeat.kernels import dots, inlined, kernel_for
from whosebeat.methods.default.space import (
    COHORT_MEAN,
    COHORT_SPREAD,
    LOG_RR,
    LOG_SPREAD,
    LOG_WIDTH,
    NOISE,
    TRAITS,
    UNIT,
    Points,
    Space,
)

CONDITIONS = (
    "constant",
    "leads",
    "unnamed leads",
    "noise",
    "change of rate",
    "wide QRS",
    "fast rate",
    "common shape",
    "crowd's spread",
)
LARGEST_LOG_RATIO = 25.0

_LARGEST_RATIO = math.exp(LARGEST_LOG_RATIO)
_USUAL_NOISE = -5.0
_USUAL_LOG_WIDTH = math.log(0.028)
_FAST_LOG_RR = math.log(0.75)
_BLOCK = 256  # Rows that stay in the cache while each probe is compared with them.


def normalised_scores(probes: Points, gallery: Points) -> np.ndarray:
    """(probes, gallery) cosines, in standard deviations above each side's nearest strangers."""
    cosines = (probes.vectors / np.float32(UNIT)) @ (gallery.vectors.T / np.float32(UNIT))
    return _normalised(cosines, probes.traits.T[..., None], gallery.traits.T)


def conditions(space: Space, probes: Points, gallery: Points) -> np.ndarray:
    """(CONDITIONS, probes, gallery), each near zero for a usual pair."""
    values = _conditions(_setting(space), probes.traits.T[..., None], gallery.traits.T)
    return np.array(np.broadcast_arrays(*values), np.float32)


def mixed_ratios(
    space: Space, probes: Points, weights: np.ndarray, gallery: Points, calibration: np.ndarray
) -> np.ndarray:
    """For each gallery point, the likelihood ratio of one heart against two, averaged over the probes.

    `calibration` is (3, CONDITIONS) weights, which give the log of the slope, the offset and the floor.
    """
    return mixed_ratios_of_each(space, probes, weights, (len(weights),), gallery, calibration)[0]


def mixed_ratios_of_each(
    space: Space,
    probes: Points,
    weights: np.ndarray,
    counts: Sequence[int],
    gallery: Points,
    calibration: np.ndarray,
) -> np.ndarray:
    """`mixed_ratios` for several signals, which have so many of the probes each. The gallery is read once."""
    calibration, traits = np.ascontiguousarray(calibration, np.float32), gallery.traits.reshape(-1)
    return _mixed(
        *probes, weights, np.array(counts, np.int64), gallery.vectors, traits, _setting(space), calibration
    )


@lru_cache(maxsize=64)
def _setting(space: Space) -> tuple[float, float, float, float]:
    usual = space.usual_crowd.tolist()
    return space.log_leads, float(not space.named), usual[COHORT_MEAN], math.log(usual[COHORT_SPREAD])


# Training calls these two with arrays, and `_mixed` with one pair's numbers.
@inlined
def _normalised(cosine: Any, first: Any, second: Any) -> Any:
    return (
        (cosine - first[COHORT_MEAN]) / first[COHORT_SPREAD]
        + (cosine - second[COHORT_MEAN]) / second[COHORT_SPREAD]
    ) / 2


@inlined
def _conditions(setting: tuple[float, float, float, float], first: Any, second: Any) -> tuple[Any, ...]:
    leads, unnamed, usual_mean, usual_log_spread = setting
    return (
        1.0,
        leads,
        unnamed,
        np.maximum(first[NOISE], second[NOISE]) - _USUAL_NOISE,
        4 * np.minimum(np.abs(first[LOG_RR] - second[LOG_RR]), 0.7) - 0.6,
        4 * (np.maximum(first[LOG_WIDTH], second[LOG_WIDTH]) - _USUAL_LOG_WIDTH),
        4 * np.maximum(_FAST_LOG_RR - np.minimum(first[LOG_RR], second[LOG_RR]), 0.0) - 0.3,
        10 * ((first[COHORT_MEAN] + second[COHORT_MEAN]) / 2 - usual_mean),
        2.0 * (first[LOG_SPREAD] + second[LOG_SPREAD]) - 4 * usual_log_spread,
    )


@kernel_for("i2[:, ::1], f4[:, ::1], f8[::1], i8[::1], i2[:, ::1], f4[::1], UniTuple(f8, 4), f4[:, ::1]")
def _mixed(
    probes: np.ndarray,
    probe_traits: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    rows: np.ndarray,
    flat_traits: np.ndarray,
    setting: tuple[float, float, float, float],
    calibration: np.ndarray,
) -> np.ndarray:
    mixed = np.zeros((len(counts), len(rows)))
    probe, cosines = np.empty(probes.shape, np.float32), np.empty(_BLOCK, np.float32)
    for shape in range(len(probes)):
        for at in range(probes.shape[1]):
            probe[shape, at] = probes[shape, at] / UNIT / UNIT
    log_slope, offset, floor = _nine(calibration[0]), _nine(calibration[1]), _nine(calibration[2])
    for start in range(0, len(rows), _BLOCK):
        traits, signal, end = flat_traits[start * TRAITS :], -1, 0
        for shape in range(len(probes)):
            while shape >= end:
                signal, end = signal + 1, end + counts[signal + 1]
            totals = mixed[signal, start : start + _BLOCK]
            dots(probe[shape], rows[start : start + _BLOCK], cosines)
            first, weight = _six(probe_traits[shape], 0), weights[shape]
            for row in range(len(totals)):
                second = _six(traits, row * TRAITS)
                given, score = _conditions(setting, first, second), _normalised(cosines[row], first, second)
                kept = _exp(_exp(_sum(log_slope, given)) * score + _sum(offset, given))
                totals[row] += weight * min(kept + _exp(min(_sum(floor, given), -0.5)), _LARGEST_RATIO)
    return mixed


# Tuples stay in registers, and the loop over rows can then use SIMD.
@inlined
def _six(values: np.ndarray, at: int) -> tuple[float, ...]:
    return values[at], values[at + 1], values[at + 2], values[at + 3], values[at + 4], values[at + 5]


@inlined
def _nine(values: np.ndarray) -> tuple[float, ...]:
    return _six(values, 0) + (values[6], values[7], values[8])  # noqa: RUF005 (not in Numba)


@inlined
def _sum(weights: tuple[float, ...], given: tuple[float, ...]) -> float:
    total = weights[0] * given[0] + weights[1] * given[1] + weights[2] * given[2]
    total += weights[3] * given[3] + weights[4] * given[4] + weights[5] * given[5]
    return total + weights[6] * given[6] + weights[7] * given[7] + weights[8] * given[8]


@inlined
def _exp(value: float) -> float:
    """Good to six digits from -30 to 30, and constant beyond. The C library's has no SIMD form."""
    x = min(max(value, -30.0), 30.0) / 256
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x / 720)))))
    return power**256
