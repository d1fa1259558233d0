"""Finds one heart on two streams: the same waves at the same time, give or take a few seconds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from whosebeat.kernels import kernel_for
from whosebeat.matching.following.ward import Sighting
from whosebeat.signal.outline import OUTLINE_FS

_REACH = round(5.0 * OUTLINE_FS)  # The largest lag.
_EDGE = round(0.3 * OUTLINE_FS)  # Where the filters have not settled.
_LEAST_OVERLAP = round(5.0 * OUTLINE_FS)
_FINER = 8
_SAME_RATE = 0.12
_WORTH_A_LOOK = 0.55
# A twin's leads each reach 0.8 at the best lag. Between two samples, at most half of that is lost.
_WORTH_A_SECOND_LEAD = 0.4
_MOST_COMPARED = 24


class Course(NamedTuple):
    """`Outline.waves` of one window, and when it began on the ward's clock."""

    start_s: float
    waves: np.ndarray
    rr_s: float | None


def find_twin(own: Sequence[Course], streams: Sequence[Sequence[Sighting]]) -> Sighting | None:
    """The latest sighting of a stream with our signal. Only those nearest in heart rate are compared."""
    rates_s = [one.rr_s for one in own if one.rr_s]

    def distance(seen: Sequence[Sighting]) -> float:
        if not rates_s or not seen[-1].rr_s:
            return _SAME_RATE * (bool(rates_s) != bool(seen[-1].rr_s))
        return abs(seen[-1].rr_s / rates_s[-1] - 1)

    nearest = sorted(streams, key=distance)[:_MOST_COMPARED] if own else []
    return next((seen[-1] for seen in nearest if _same_signal(own, seen)), None)


def _same_signal(own: Sequence[Course], other: Sequence[Sighting]) -> bool:
    """Two regular hearts can be much alike, but then no more at one lag than a beat further on."""
    best, next_best = _two_peaks(own, other, rectified=False)
    return best > 0.99 or (best > 0.9 and 1 - best < (1 - next_best) / 4)


def same_beats(own: Sequence[Course], other: Sequence[Sighting]) -> bool:
    """Whether the beats come at the same times, whatever the leads. By chance that is not rare."""
    return _two_peaks(own, other, rectified=True)[0] > 0.75


def _two_peaks(own: Sequence[Course], other: Sequence[Sighting], rectified: bool) -> tuple[float, float]:
    """The two highest correlations, for our latest window that the other stream has got through too."""
    last_end_s = other[-1].end_s
    for course in reversed(own):
        if course.start_s + 7.0 <= last_end_s < course.start_s + 30.0:
            break
    else:
        return 0.0, 0.0
    start_s, waves, rr_s = course
    near = [one for one in other if one.waves is not None and abs(one.start_s - start_s) < 15.0]
    for one in near:
        if not (one.rr_s and rr_s) or abs(one.rr_s / rr_s - 1) <= _SAME_RATE:
            break
    else:
        return 0.0, 0.0

    theirs = np.zeros((2, waves.shape[1] + 2 * _REACH), np.float32)
    present, has_two = np.zeros(theirs.shape[1], np.float32), False
    for one in near:
        first = _REACH + round((one.start_s - start_s) * OUTLINE_FS)
        has_two |= _lay(one.waves, first, theirs, present)
    ours = waves[:, _EDGE:-_EDGE].astype(np.float32)
    if rectified:
        ours, theirs = _pulse(ours, np.ones(ours.shape[1], np.float32)), _pulse(theirs, present)
    if len(ours) == 2 and has_two:
        by_lag = _correlations(ours[0], theirs[0], present)
        if by_lag[by_lag.argmax()] < _WORTH_A_SECOND_LEAD:
            return 0.0, 0.0
        by_lag = (by_lag + _correlations(ours[1], theirs[1], present)) / 2
    else:  # With one lead against two, it may be either.
        rows = theirs if has_two else theirs[:1]
        by_lag = max((_correlations(a, b, present) for a in ours for b in rows), key=np.max)
    if by_lag[by_lag.argmax()] < _WORTH_A_LOOK:
        return 0.0, 0.0
    fine = _finer(by_lag)
    top, apart = int(fine.argmax()), round(0.15 * OUTLINE_FS * _FINER)
    best = float(fine[top])
    fine[max(0, top - apart) : top + apart] = 0
    return best, float(fine.max())


def _finer(values: np.ndarray) -> np.ndarray:
    """As `scipy.signal.resample`, whose import would add most of a second to every start."""
    spectrum = fft.rfft(values)
    if len(values) % 2 == 0:
        spectrum[-1] /= 2  # The highest frequency gets a mirror image.
    return fft.irfft(spectrum * _FINER, _FINER * len(values))


def _pulse(waves: np.ndarray, present: np.ndarray) -> np.ndarray:
    """One row that rises with each beat."""
    level = np.convolve(np.abs(waves).sum(axis=0), np.hanning(9), "same")
    return ((level - level @ present / max(1, present.sum())) * present).astype(np.float32)[None]


@kernel_for("i1[:, ::1], i8, f4[:, ::1], f4[::1]")
def _lay(waves: np.ndarray, first: int, into: np.ndarray, present: np.ndarray) -> bool:
    """Says whether a second lead had any signal there."""
    start, end = max(_EDGE, -first), min(waves.shape[1] - _EDGE, len(present) - first)
    if start >= end:
        return False
    marks, moving = present[first + start : first + end], 0
    for at in range(len(marks)):
        marks[at] = 1
    for lead in range(len(waves)):
        source, target = waves[lead, start:end], into[lead, first + start : first + end]
        for at in range(len(source)):
            target[at] = source[at]
            moving |= lead * source[at]
    return moving != 0


@kernel_for("f4[::1], f4[::1], f4[::1]")
def _correlations(ours: np.ndarray, theirs: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The powers come from running sums, since `present` is a few runs of ones."""
    count, lags = len(ours), len(theirs) - len(ours) + 1
    own_sums, other_sums = np.zeros(count + 1), np.zeros(len(theirs) + 1)
    for at in range(count):
        own_sums[at + 1] = own_sums[at] + ours[at] * ours[at]
    own_powers, overlaps = np.zeros(lags), np.zeros(lags)
    for at in range(len(theirs) + 1):
        now, before = present[at] if at < len(theirs) else 0, present[at - 1] if at else 0
        if at < len(theirs):
            other_sums[at + 1] = other_sums[at] + theirs[at] * theirs[at]
        if now != before:
            for lag in range(lags):
                edge = min(max(at - lag, 0), count)
                own_powers[lag] += (before - now) * own_sums[edge]
                overlaps[lag] += (before - now) * edge
    by_lag = np.zeros(lags)
    for first in range(0, lags, 4):
        second, third, fourth = min(first + 1, lags - 1), min(first + 2, lags - 1), min(first + 3, lags - 1)
        if max(overlaps[first], overlaps[second], overlaps[third], overlaps[fourth]) < _LEAST_OVERLAP:
            continue
        w, x, y, z = theirs[first:], theirs[second:], theirs[third:], theirs[fourth:]
        a = b = c = d = np.float32(0)
        for at in range(count):
            a, b, c, d = (
                a + ours[at] * w[at],
                b + ours[at] * x[at],
                c + ours[at] * y[at],
                d + ours[at] * z[at],
            )
        by_lag[fourth], by_lag[third], by_lag[second], by_lag[first] = d, c, b, a
    for lag in range(lags):
        power = max(0.0, own_powers[lag] * (other_sums[lag + count] - other_sums[lag]))
        by_lag[lag] *= (overlaps[lag] >= _LEAST_OVERLAP) / np.sqrt(power + 1e-9)
    return by_lag
