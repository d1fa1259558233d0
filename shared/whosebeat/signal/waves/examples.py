"""Training examples: marked recordings, altered into other hearts on other devices."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from whosebeat.recording import Recording
from whosebeat.signal.filters import band_pass, to_source_positions
from whosebeat.signal.waves.network_inputs import (
    FS,
    OFFSETS,
    SIGNED_CHANNELS,
    STRIDE,
    centre_beats,
    prepare,
    view_beats,
)

_BEATS = 3  # From each alteration; more would be much alike.
# How far P, PQ, QRS, ST, T and TP are shortened or drawn out.
_STRETCHES = np.log([[0.8, 0.5, 0.85, 0.5, 0.75, 0.08], [1.15, 2.4, 1.3, 1.5, 1.2, 1.5]])


class Examples(NamedTuple):
    inputs: np.ndarray
    """(n, LENGTH, CHANNELS)"""
    steps: np.ndarray
    """(n, 6): where the boundaries are in the view; NaN where that is not known."""
    present: np.ndarray
    """(n, 2): 1 or 0 for P and T; NaN where that is not known."""


def altered_examples(
    rec: Recording, marks: np.ndarray, common: np.ndarray, rng: np.random.Generator
) -> Examples:
    """`marks` is (leads, beats, 6), and `common` is (beats, 6) for all leads together."""
    samples = band_pass(rec.samples, rec.fs, (0.05, 100.0), FS)
    whole = np.isfinite(common[:, 2:4]).all(axis=1)
    marks, common = (
        to_source_positions(part, rec.samples.shape[1], samples.shape[1])
        for part in (marks[:, whole], common[whole])
    )
    # One lead's marks are noisy, so some leads learn what all the leads agree on.
    marks = np.where((rng.random((len(marks), 1, 1)) < 0.25) & np.isfinite(marks + common), common, marks)
    samples, marks, common = _retime(samples, marks, common, rng)
    _resize_waves(samples, marks, common, rng)
    samples, known = prepare(_record(samples, rng), FS)

    guides = rng.permutation(len(samples))[: rng.choice([1, 2, 12])]
    centres = centre_beats(samples[guides], common[:, 2:4].mean(axis=1)) + round(rng.normal(0, 1.5))
    chosen = rng.permutation(len(centres))[:_BEATS]
    inputs = view_beats(samples, known, centres, chosen).inputs
    if rng.random() < 0.12:  # An ectopic beat has no like neighbours.
        inputs[..., SIGNED_CHANNELS // 2 : SIGNED_CHANNELS] = inputs[..., : SIGNED_CHANNELS // 2]

    present = np.isfinite(marks).reshape(*marks.shape[:2], 3, 2).any(axis=-1).astype(np.float32)
    present[present[..., 1] == 0] = np.nan
    present[:, 0, 0] = present[:, -1, 2] = np.nan  # Marking starts and ends with a QRS.
    steps = (marks[:, chosen] - centres[chosen, None] - OFFSETS[0]) / STRIDE
    return Examples(
        inputs.reshape(-1, *inputs.shape[2:]).astype(np.float16),
        steps.reshape(-1, 6).astype(np.float32),
        present[:, chosen, ::2].reshape(-1, 2),
    )


def _retime(
    samples: np.ndarray, marks: np.ndarray, common: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give each part of the cycle its own new length, and cut off the beats that are not marked."""
    time = np.arange(max(0, int(common[0, 2]) - 12), min(samples.shape[1], int(common[-1, 3]) + 12))
    edges = np.flatnonzero(np.isfinite(common))
    part = edges[np.searchsorted(np.maximum.accumulate(common.flat[edges]), time) - 1] % 6
    stretch = np.exp(rng.uniform(*_STRETCHES) * rng.choice([0.3, 1.0]))
    new_time = np.cumsum(ndimage.gaussian_filter1d(stretch[part], 2.0))
    source = np.interp(np.arange(new_time[-1]), new_time, time)
    samples = np.array([ndimage.map_coordinates(row, [source], order=2, mode="nearest") for row in samples])
    return samples, np.interp(marks, time, new_time), np.interp(common, time, new_time)


def _resize_waves(
    samples: np.ndarray, marks: np.ndarray, common: np.ndarray, rng: np.random.Generator
) -> None:
    """Make P and T smaller or larger, or take them away together with their marks."""
    no_p, no_t = rng.random(2) < (0.12, 0.05)
    p_gain, t_gain = rng.lognormal(0, 0.25, (2, len(samples), 1))
    for p_on, _, qrs_on, qrs_off, _, t_off in common:
        _scale(samples, p_on - 6, qrs_on - 3, p_gain * (not no_p))
        _scale(samples, qrs_off + 4, t_off + 10, t_gain * (not no_t))
    if not no_t and rng.random() < 0.3:  # A U wave, on which the next P may ride.
        distance = np.arange(samples.shape[1]) - common[np.isfinite(common[:, 5]), 5:] - rng.uniform(12, 28)
        u_waves = np.exp(-np.minimum(np.square(distance / rng.uniform(12, 22)), 30)).sum(axis=0)
        samples += rng.normal(0, 0.03, (len(samples), 1)) * u_waves
    if no_p:
        marks[..., :2] = np.nan
        if rng.random() < 0.7:  # Fibrillation.
            samples += _noise(samples.shape, rng.uniform(4, 6), rng.uniform(7, 10), rng) * rng.uniform(
                0.004, 0.035
            )
    if no_t:
        marks[..., 4:] = np.nan


def _scale(samples: np.ndarray, first: float, last: float, gain: np.ndarray) -> None:
    if 0 <= first < last - 1 and last < samples.shape[1]:
        part = samples[:, int(first) : int(last) + 1]
        chord = np.linspace(part[:, 0], part[:, -1], part.shape[1]).T
        part[:] = chord + gain * (part - chord)


def _record(samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move the electrodes, add wander, motion and muscle noise, and perhaps narrow the band."""
    leads = len(samples)
    samples = samples + rng.normal(0, 0.12, (leads, 1)) * samples[rng.permutation(leads)]
    size = np.ptp(samples, axis=1, keepdims=True)
    for low_hz, high_hz, usual in ((0.1, 0.8, 0.04), (1, 8, 0.006), (5, 80, 0.008)):
        level = usual * rng.lognormal(0, 0.9, (leads, 1)) * (rng.random((leads, 1)) < 0.5)
        samples += size * level * _noise(samples.shape, low_hz, high_hz, rng)
    if rng.random() < 0.3:
        samples = band_pass(samples, FS, (rng.choice([0.05, 0.67]), rng.choice([35.0, 45.0])), FS)
    return samples


def _noise(shape: tuple[int, ...], low_hz: float, high_hz: float, rng: np.random.Generator) -> np.ndarray:
    count = fft.next_fast_len(shape[1], real=True)
    first, last = (round(2 * count * hz / FS) for hz in (low_hz, high_hz))
    spectrum = np.zeros((shape[0], count), np.float32)
    spectrum[:, first : last + 1] = rng.standard_normal((shape[0], last + 1 - first), np.float32)
    noise = fft.idct(spectrum)[:, : shape[1]]
    return noise / noise.std(axis=1, keepdims=True)
