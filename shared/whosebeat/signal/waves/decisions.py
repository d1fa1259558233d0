"""From what the networks believe of each lead to one set of boundaries for a beat."""

import numpy as np
from scipy import ndimage

from whosebeat.signal.waves.network_inputs import LENGTH, NEIGHBOURS, Views

_STEPS = np.arange(LENGTH, dtype=np.float32)
_SMALLEST_MV = np.array([0.008, 0.0, 0.015])  # P, QRS and T, in the lead where each is largest.
_VAGUEST_P_STEPS = 3.5  # A P wave that cannot be placed better than this SD, 28 ms, was not seen.
_LONGEST_GAP_STEPS = 2
_LEAST_P_ODDS, _LEAST_T_ODDS = 2.0, -1.0  # Log odds. A P wave is often absent, and a T wave seldom.


def join_leads(views: Views, places: np.ndarray, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each beat's boundaries in steps of the view (beats, 6), and the log odds of P and T (beats, 2).

    `places` is (leads, beats, 6, LENGTH) and `odds` is (leads, beats, 2). A lead counts for more the
    surer it is, and not at all where it has a gap in the wave.
    """
    means = places @ _STEPS
    spreads = np.sqrt(np.maximum(places @ _STEPS**2 - means**2, 0.1))
    wave_spreads = spreads.reshape(*spreads.shape[:2], 3, 2).mean(axis=-1)
    inside = (means[..., ::2, None] - 1.5 <= _STEPS) & (means[..., 1::2, None] + 1.5 >= _STEPS)
    missing = (inside & ~views.known[:, :, None]).sum(axis=-1)
    seen = (missing <= _LONGEST_GAP_STEPS) & views.known.any(axis=-1, keepdims=True)

    weights = np.repeat(seen, 2, axis=-1) / spreads + 1e-9
    steps = _median((places * weights[..., None]).sum(axis=0) / weights.sum(axis=0)[..., None])
    steps = (steps + (means * weights).sum(axis=0) / weights.sum(axis=0)) / 2

    absent = (_heights_mv(views.usual_mv, steps) * seen).max(axis=0) <= _SMALLEST_MV
    absent[:, 0] |= np.where(seen, wave_spreads, np.inf)[..., 0].min(axis=0) > _VAGUEST_P_STEPS
    steps[np.repeat(absent, 2, axis=-1)] = np.nan
    votes = (seen / wave_spreads**2)[..., ::2]
    return steps, (odds * votes).sum(axis=0) / (votes.sum(axis=0) + 1e-9)


def drop_unlikely_waves(bounds: np.ndarray, odds: np.ndarray, peaks: np.ndarray) -> None:
    """In fibrillation one beat can seem to have a P wave; its neighbours and the rhythm say otherwise."""
    around = ndimage.uniform_filter1d(odds[:, 0], 2 * NEIGHBOURS + 1, mode="mirror")
    p_odds = np.minimum(odds[:, 0] + 1, (odds[:, 0] + around) / 2)
    p_odds -= np.interp(_irregularity(peaks), (0.05, 0.12), (0, 3))
    bounds[p_odds < _LEAST_P_ODDS, :2] = np.nan
    bounds[odds[:, 1] < _LEAST_T_ODDS, 4:] = np.nan


def put_in_order(bounds: np.ndarray, peaks: np.ndarray, count: int) -> None:
    """Make (beats, 6) ascend, within a beat and from beat to beat, among `count` samples."""
    p_on, p_off, qrs_on, qrs_off, t_on, t_off = bounds.T
    halfway = np.concatenate([[0], (peaks[:-1] + peaks[1:]) / 2, [count - 1]])
    qrs_on[:] = np.maximum(np.minimum(qrs_on, peaks - 1), halfway[:-1])
    qrs_off[:] = np.minimum(np.maximum(qrs_off, peaks + 1), halfway[1:])
    first, last = np.fmin(qrs_on, peaks), np.fmax(qrs_off, peaks)

    p_off[:] = np.minimum(p_off, first)
    t_on[:] = np.maximum(t_on, last)
    t_off[:-1] = np.minimum(t_off[:-1], first[1:])
    # On a fast beat P starts before T has ended, and T gives way. A "P" that is mostly T is none.
    overlap = np.fmin(t_off - t_on, np.roll(p_off - p_on, -1)) / 2
    earliest = np.append(0, np.fmax(last, t_off - overlap)[:-1])
    bounds[~((earliest <= p_on) & (p_on < p_off)), :2] = np.nan
    t_off[:-1] = np.where(p_on[1:] < t_off[:-1], p_on[1:], t_off[:-1])
    bounds[~((t_on < t_off) & (t_off <= count - 1)), 4:] = np.nan


def _median(distributions: np.ndarray) -> np.ndarray:
    below = distributions.cumsum(axis=-1)
    at = (below < 0.5).sum(axis=-1, keepdims=True)
    excess = (np.take_along_axis(below, at, -1) - 0.5) / np.take_along_axis(distributions, at, -1)
    return (at + 0.5 - excess)[..., 0]


def _heights_mv(levels_mv: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(leads, beats, 3): how far each wave stands from the line between its ends."""
    ends = np.rint(steps).astype(np.int64)
    on, off = ends[:, ::2, None], ends[:, 1::2, None]
    at_on, at_off = (np.take_along_axis(levels_mv[:, :, None], end[None], -1) for end in (on, off))
    chord = at_on + (at_off - at_on) * (_STEPS - on) / np.maximum(off - on, 1)
    return (np.abs(levels_mv[:, :, None] - chord) * ((on <= _STEPS) & (off >= _STEPS))).max(axis=-1)


def _irregularity(peaks: np.ndarray) -> np.ndarray:
    """The usual relative change between intervals. Bigeminy and trigeminy repeat, and count as regular."""
    intervals = np.log(np.maximum(np.diff(peaks), 1))
    changes = [np.zeros(len(peaks))] if len(intervals) < 5 else []
    for lag in (1, 2, 3):
        if len(intervals) >= 2 * lag + 3:
            change = np.abs(intervals[lag:] - intervals[:-lag])
            usual = ndimage.median_filter(change, min(len(change), 4 * NEIGHBOURS + 1), mode="mirror")
            changes.append(np.interp(np.arange(len(peaks)), np.arange(len(usual)) + (lag + 1) / 2, usual))
    return np.min(changes, axis=0)
