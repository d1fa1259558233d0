"""Keeping peaked T waves, as in high potassium, from being counted as beats.

Such a wave can hold more energy in the QRS band than its QRS complex, but has almost none above 15 Hz.
Neither has a wide ventricular beat, so the search for beats cannot simply move up there. Instead the beats'
sharp parts show where the T waves are, and only those are flattened.

Positions are at the 100 Hz of `beats`. The constants were set on the development records of
`evaluation.datasets` and on drawn ventricular rhythms. These helpers are compiled into the kernel of `beats`:
after editing this file, delete the `__pycache__` folder beside it.
"""

import numpy as np

from whosebeat.kernels import extremes, helper, inlined, nth_smallest, running_median

_SHARPENING = np.array([1, -6, 15, -20, 15, -6, 1], np.float32) / 2  # Gain: 0.03 at 10 Hz, 1.3 at 20 Hz.
_SMOOTH_WAVE = 0.14  # A T wave's sharp part is a smaller share of its RMS; most wide beats' is a larger.
_EARLIEST_T, _LATEST_T = 14, 52  # From a QRS complex to the middle of its T wave.
_T_REACH = 23  # The filters spread a T wave this far past its middle.
_T_NEIGHBOURS = 9  # A T wave follows most of this many beats; an early ventricular beat follows few.
_BEFORE_QRS = 30  # Far enough back to reach the baseline.
_AT_REST = 0.25  # Between beats the envelope falls below this share of a peaked T wave's. Flutter's does not.
_CLEAR_QRS = 5.0  # Noise alone seldom lifts the sharp part to this many times its lowest.
# Smooth ventricular beats have no sharp part, so the sharp "beats" among them are peaks of noise. Those are
# faint, in multiples of the sharp part's lower quartile, and keep no steady distance from the waves.
_FAINTEST_QRS, _FAINT_QRS = 1.75, 3.0
_STEADY_DELAY = 3


@helper
def may_include_t_wave(beats: np.ndarray, qrs: np.ndarray) -> bool:
    """Whether one beat in a hundred is smooth and comes soon after something sharper. Few ECGs have that."""
    suspects = 0
    for at in beats:
        if not _LATEST_T + 8 <= at < qrs.shape[1] - 8:
            continue
        whole, sharp = _energies(qrs, at)
        if sharp < (2 * _SMOOTH_WAVE) ** 2 * whole:  # Twice, to allow for noise.
            for earlier in range(at - _LATEST_T, at - _EARLIEST_T, 4):
                if _energies(qrs, earlier)[1] > 1.5 * sharp:
                    suspects += 1
                    break
    return 100 * suspects > len(beats)


@helper
def _energies(qrs: np.ndarray, at: int) -> tuple[float, float]:
    """The energy of all leads in the 80 ms around `at`, and that of their sharp parts."""
    whole = sharp = 0.0
    for lead in range(len(qrs)):
        around = qrs[lead, at - 4 - len(_SHARPENING) // 2 :]
        for t in range(8):
            whole += around[t + len(_SHARPENING) // 2] ** 2
            sharp += _sharpened(around, t) ** 2
    return whole, sharp


@helper
def sharp_part(qrs: np.ndarray) -> np.ndarray:
    """What each lead holds above about 15 Hz."""
    reach = len(_SHARPENING) // 2
    sharp = np.zeros(qrs.shape, np.float32)
    for lead in range(len(qrs)):
        source, target = qrs[lead], sharp[lead, reach:]
        for t in range(len(source) - 2 * reach):
            target[t] = _sharpened(source, t)
    return sharp


@inlined
def _sharpened(lead: np.ndarray, first: int) -> float:
    total = np.float32(0)
    for tap in range(len(_SHARPENING)):
        total += _SHARPENING[tap] * lead[first + tap]
    return total  # type: ignore[return-value]


@helper
def flatten_t_waves(envelope: np.ndarray, sharp: np.ndarray, beats: np.ndarray, samples: np.ndarray) -> bool:
    """Lower `envelope` to its sharp part over tall T waves, which spares a beat that falls on one.

    `beats` are those of the `sharp` envelope. Returns whether any lead had such T waves.
    """
    if len(beats) < 2:
        return False
    flattened = False
    scales = np.empty(len(beats), np.float32)  # From a QRS complex's sharp part to its whole height.
    for lead in range(len(envelope)):
        whole, part = envelope[lead], sharp[lead]
        for beat in range(len(beats)):
            scales[beat] = whole[beats[beat]] / (part[beats[beat]] + 1e-9)
        usual = running_median(scales, _T_NEIGHBOURS // 2)
        for beat in range(len(beats)):
            usual[beat] = min(usual[beat], scales[beat])
        delays = _t_wave_delays(whole, part, usual, beats, samples[lead])
        for beat in range(len(beats)):
            first = max(0, min(beat - _T_NEIGHBOURS // 2, len(beats) - _T_NEIGHBOURS))
            nearby = delays[first : first + _T_NEIGHBOURS]
            delay = int(nth_smallest(nearby, (len(nearby) - 1) // 2))
            if delay and (_prominence(part, beats[beat]) > _FAINT_QRS or _mostly_near(nearby, delay)):
                flattened, at = True, beats[beat]
                for t in range(at + 3, min(at + delay + _T_REACH, len(whole))):
                    scale = scales[beat] if t < at + 10 else usual[beat]  # The QRS keeps its own height.
                    whole[t] = min(whole[t], scale * part[t])
    return flattened


@helper
def _t_wave_delays(
    whole: np.ndarray, sharp: np.ndarray, scales: np.ndarray, beats: np.ndarray, lead: np.ndarray
) -> np.ndarray:
    """For each beat on one lead, how long after it a tall, smooth wave comes; 0 if none does."""
    delays = np.zeros(len(beats), np.float32)
    for beat in range(len(beats)):
        at, tallest, wave = beats[beat], 0.0, 0
        for t in range(at + _EARLIEST_T, min(at + _LATEST_T + 1, len(whole))):
            smooth = whole[t] - scales[beat] * sharp[t]
            if smooth > tallest:
                tallest, wave = smooth, t
        if wave == at + _LATEST_T or tallest <= max(0.3 * whole[at], 0.5 * whole[wave]):
            continue
        noise = extremes(sharp[at : wave + _T_REACH])[0]
        restless = extremes(whole[max(at - _BEFORE_QRS, 0) : wave + _T_REACH])[0] > _AT_REST * whole[wave]
        if restless and sharp[at] < _CLEAR_QRS * noise:
            continue  # Flutter or a smooth tachycardia: the sharp "beat" is only noise on one of its waves.
        if _prominence(sharp, at) < _FAINTEST_QRS:
            continue
        following = beats[beat + 1] if beat + 1 < len(beats) else len(whole)
        if sharp[wave] - noise < _SMOOTH_WAVE * whole[wave] and not _has_own_t_wave(
            lead, len(lead) / len(whole), at, wave, following
        ):
            delays[beat] = wave - at
    return delays


@helper
def _prominence(sharp: np.ndarray, at: int) -> float:
    """`sharp[at]` in multiples of the lower quartile of the 1.5 s around it."""
    around = sharp[max(at - 75, 0) : at + 75]
    return sharp[at] / (nth_smallest(around, len(around) // 4) + 1e-9)


@helper
def _mostly_near(delays: np.ndarray, usual: int) -> bool:
    near = 0
    for delay in delays:
        near += abs(delay - usual) <= _STEADY_DELAY
    return 2 * near > len(delays)


@helper
def _has_own_t_wave(lead: np.ndarray, step: float, qrs: int, wave: int, following: int) -> bool:
    """Whether `lead` swings the other way after `wave`, as it does after a ventricular beat.

    `qrs` and `following` are the beats on either side. A position times `step` is an index of `lead`.
    """
    baseline, size = lead[int(max(qrs - 10, 0) * step)], 0.0
    for t in range(wave - 4, min(wave + 5, following)):
        deflection = lead[int(t * step)] - baseline
        size = deflection if abs(deflection) > abs(size) else size
    # From the end of the earlier beat's T wave to the start of the next QRS complex.
    for t in range(max(wave + 8, qrs + 45), min(wave + 35, following - 12)):
        if (baseline - lead[int(t * step)]) * size > 0.2 * size * size:
            return True
    return False
