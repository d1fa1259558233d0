"""Correlates one window's `Outline.waves` with those of many streams, at every lag of a few seconds."""

from collections.abc import Sequence

import numpy as np

from whosebeat.kernels import LANES, extremes, helper, kernel_for
from whosebeat.signal.outline import OUTLINE_FS

REACH = round(5.0 * OUTLINE_FS)
"""The largest lag."""
EDGE = round(0.3 * OUTLINE_FS)
"""Of a window, where the filters have not settled."""

_LEAST_OVERLAP = round(5.0 * OUTLINE_FS)
# A twin's leads each reach 0.8 at the best lag. Between two samples, at most half of that is lost.
_WORTH_A_SECOND_LEAD = 0.4


def laid_out(streams: Sequence[Sequence[tuple[int, np.ndarray]]], length: int) -> tuple[np.ndarray, ...]:
    """The waves at their places, (streams, 2, length); where each stream has any; and on how many leads."""
    layout, pieces = list[int](), []
    for stream, own in enumerate(streams):
        for first, waves in own:
            layout += (stream, first, *waves.shape)
            pieces.append(waves)
    return _lay(np.concatenate(pieces, axis=None), np.array(layout, np.int64), len(streams), length)


@kernel_for("i1[::1], i8[::1], i8, i8")
def _lay(flat: np.ndarray, layout: np.ndarray, count: int, length: int) -> tuple[np.ndarray, ...]:
    laid, present = np.zeros((count, 2, length), np.float32), np.zeros((count, length), np.float32)
    moving_leads, taken = np.empty(count, np.int64), 0
    for stream in range(count):
        moving_leads[stream] = 1
    for piece in range(0, len(layout), 4):
        stream, first, leads, size = layout[piece], layout[piece + 1], layout[piece + 2], layout[piece + 3]
        start, end = max(EDGE, -first), min(size - EDGE, length - first)
        for lead in range(min(leads, 2) * (start < end)):
            source, moving = flat[taken + lead * size + start :], 0
            target, marks = laid[stream, lead, first + start : first + end], present[stream, first + start :]
            for at in range(len(target)):
                target[at], marks[at] = source[at], 1
                moving |= source[at]
            if lead and moving:
                moving_leads[stream] = 2
        taken += leads * size
    return laid, present, moving_leads


@kernel_for("f4[:, ::1], f4[:, :, ::1], f4[:, ::1], i8[::1]")
def by_lag(ours: np.ndarray, theirs: np.ndarray, present: np.ndarray, leads: np.ndarray) -> np.ndarray:
    """(streams, lags), from `laid_out`. Two leads are averaged. With one against two, it may be either."""
    lags = theirs.shape[2] - ours.shape[1] + 1
    found, own_sums = np.zeros((len(theirs), lags)), np.zeros((len(ours), ours.shape[1] + 1))
    for lead in range(len(ours)):
        _sum_squares(ours[lead], own_sums[lead])
    for stream in range(len(theirs)):
        in_pairs, highest, best = len(ours) == 2 and leads[stream] == 2, -np.inf, found[stream]
        for way in range(2 if in_pairs else len(ours) * leads[stream]):
            own, other = min(way, len(ours) - 1), min(way, leads[stream] - 1)
            row = _correlations(ours[own], own_sums[own], theirs[stream, other], present[stream])
            _, top = extremes(row)
            if (in_pairs and way > 0) or top > highest:
                share, highest = 0.5 if in_pairs and way > 0 else 1.0, top
                for lag in range(lags):
                    best[lag] += share * (row[lag] - best[lag])
            if in_pairs and top < _WORTH_A_SECOND_LEAD:
                break
    return found


@helper
def _sum_squares(values: np.ndarray, sums: np.ndarray) -> None:
    total = 0.0
    for at in range(len(values)):
        sums[at + 1] = total = total + values[at] * values[at]


@helper
def _correlations(
    ours: np.ndarray, own_sums: np.ndarray, theirs: np.ndarray, present: np.ndarray
) -> np.ndarray:
    """The powers come from running sums, since `present` is a few runs of ones."""
    count, lags = len(ours), len(theirs) - len(ours) + 1
    own_powers, overlaps, other_sums = np.zeros(lags), np.zeros(lags), np.zeros(len(theirs) + 1)
    _sum_squares(theirs, other_sums)
    before = np.float32(0)
    for at in range(len(theirs) + 1):
        now = present[at] if at < len(theirs) else np.float32(0)
        if now != before:
            for lag in range(lags):
                edge = np.uint64(min(max(at - lag, 0), count))
                own_powers[lag] += (before - now) * own_sums[edge]
                overlaps[lag] += (before - now) * edge
        before = now
    products, correlations, later_sums = _products(ours, theirs, lags), np.empty(lags), other_sums[count:]
    for lag in range(lags):
        power = max(0.0, own_powers[lag] * (later_sums[lag] - other_sums[lag]))
        correlations[lag] = products[lag] * (overlaps[lag] >= _LEAST_OVERLAP) / np.sqrt(power + 1e-9)
    return correlations


@helper
def _products(ours: np.ndarray, theirs: np.ndarray, lags: int) -> np.ndarray:
    """Both are padded with zeros, so that no loop has a slow remainder."""
    products = np.zeros(lags + -lags % LANES, np.float32)
    own, other = np.zeros(len(ours) + 8, np.float32), np.zeros(len(ours) + 8 + len(products), np.float32)
    for at in range(len(ours)):
        own[at] = ours[at]
    for at in range(len(theirs)):
        other[at] = theirs[at]
    for at in range(0, len(ours), 8):
        a, b, c, d, e, f, g, h = (
            own[at],
            own[at + 1],
            own[at + 2],
            own[at + 3],
            own[at + 4],
            own[at + 5],
            own[at + 6],
            own[at + 7],
        )
        near = other[at:]
        for lag in range(len(products)):
            early = a * near[lag] + b * near[lag + 1] + c * near[lag + 2] + d * near[lag + 3]
            products[lag] += (
                early + e * near[lag + 4] + f * near[lag + 5] + g * near[lag + 6] + h * near[lag + 7]
            )
    return products
