"""Finds one heart on two streams: the same waves at the same time, give or take a few seconds."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from whosebeat.matching.following.correlations import EDGE, REACH, by_lag, laid_out
from whosebeat.matching.following.ward import Sighting
from whosebeat.signal.outline import OUTLINE_FS

_FINER = 8
_SAME_RATE = 0.12
_WORTH_A_LOOK = 0.55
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
    # Two regular hearts can be much alike, but then no more at one lag than a beat further on.
    twins = [
        place
        for place, best, next_best in _peaks(own, nearest, rectified=False)
        if best > 0.99 or (best > 0.9 and 1 - best < (1 - next_best) / 4)
    ]
    return nearest[min(twins)][-1] if twins else None


def same_beats(own: Sequence[Course], others: Sequence[Sequence[Sighting]]) -> bool:
    """Whether any has its beats at the same times, whatever the leads. By chance that is not rare."""
    return any(best > 0.75 for _, best, _ in _peaks(own, others, rectified=True))


def _peaks(
    own: Sequence[Course], others: Sequence[Sequence[Sighting]], *, rectified: bool
) -> Iterator[tuple[int, float, float]]:
    """Of each other stream that is worth a look, its place and its two highest correlations.

    Each is compared with our latest window that it has got through too.
    """
    waiting = dict(enumerate(others))
    for course in reversed(own):
        from_s, to_s = course.start_s + 7.0, course.start_s + 30.0
        through = [place for place, seen in waiting.items() if from_s <= seen[-1].end_s < to_s]
        pieces = {place: near for place in through if (near := _pieces(course, waiting.pop(place)))}
        if not pieces:
            continue
        correlations, places = _correlations(course.waves, list(pieces.values()), rectified), list(pieces)
        for row in np.flatnonzero(correlations.max(axis=1) >= _WORTH_A_LOOK).tolist():
            yield places[row], *_two_highest(correlations[row])


def _pieces(course: Course, other: Sequence[Sighting]) -> list[tuple[int, np.ndarray]]:
    """The other's waves around our window, each with its first sample's place. None at another heart rate."""
    start_s, _, rr_s = course
    pieces, has_our_rate = [], not rr_s
    for one in other:
        if -15.0 < (later_s := one.start_s - start_s) < 15.0 and one.waves is not None:
            pieces.append((REACH + round(later_s * OUTLINE_FS), one.waves))
            has_our_rate = has_our_rate or not (one.rr_s and rr_s) or abs(one.rr_s / rr_s - 1) <= _SAME_RATE
    return pieces if has_our_rate else []


def _correlations(
    waves: np.ndarray, others: Sequence[Sequence[tuple[int, np.ndarray]]], rectified: bool
) -> np.ndarray:
    theirs, present, leads = laid_out(others, waves.shape[1] + 2 * REACH)
    ours = waves[:, EDGE:-EDGE].astype(np.float32)
    if rectified:
        ours = _pulse(ours, np.ones(ours.shape[1], np.float32))
        theirs, leads = np.stack(list(map(_pulse, theirs, present))), np.ones_like(leads)
    return by_lag(ours, theirs, present, leads)


def _two_highest(correlations: np.ndarray) -> tuple[float, float]:
    fine = _finer(correlations)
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
