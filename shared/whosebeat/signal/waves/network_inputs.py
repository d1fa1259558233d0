"""What the network sees of a beat in one lead.

It sees the wavelet transform with a Gaussian's derivative, which is the slope of the smoothed signal,
of the beat itself and of the mean of the like beats around it. In that mean, noise and the waves of
atrial fibrillation cancel, while a P wave stays.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, signal

from whosebeat.signal.filters import band_pass, bridge_gaps

FS = 250.0
STRIDE = 2
LENGTH = 144
"""Steps of `STRIDE` samples in a view."""
OFFSETS = np.arange(LENGTH * STRIDE) - 116
"""The samples of a view, from its beat's centre: -464 to +684 ms."""
SIGNED_CHANNELS = 8
CHANNELS = SIGNED_CHANNELS + 2
NEIGHBOURS = 6
"""On either side."""

_BAND_HZ = (0.3, 80.0)
_MAINS_HZ = (50.0, 60.0)
_SCALES = (1.0, 2.5, 6.0)  # Samples.
_KNEES = np.array([0.012, 0.012, 0.015, 0.06], np.float32)  # Shares of the QRS; larger values are compressed.
_QRS = np.abs(OFFSETS) <= 28
_SMALLEST_QRS_MV = 0.02


@dataclass(frozen=True, eq=False)
class Views:
    inputs: np.ndarray
    """(leads, beats, LENGTH, CHANNELS)"""
    usual_mv: np.ndarray
    """(leads, beats, LENGTH): the mean of like beats, smoothed."""
    known: np.ndarray
    """(leads, beats, LENGTH): False in a gap, in a flat lead and outside the recording."""


def prepare(samples: np.ndarray, fs: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the filtered leads at `FS`, and which of their samples were measured."""
    filtered = band_pass(bridge_gaps(samples), fs, _BAND_HZ, FS)
    count = filtered.shape[1]
    filtered = signal.sosfiltfilt(_notches(), filtered, padlen=min(count - 1, 50)).astype(np.float32)
    nearest = ((np.arange(count) + 0.5) * (samples.shape[1] / count)).astype(np.int64)
    return filtered, ~np.isnan(samples[:, nearest])


def centre_beats(samples: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Move to the centroid of the slope's energy. A peak may jump between R and S from beat to beat."""
    energy = np.square(ndimage.gaussian_filter1d(samples, 2.0, order=1)).sum(axis=0) + 1e-12
    reach = np.arange(-30, 31)
    centres = np.rint(peaks).astype(np.int64)
    for _ in range(3):
        around = energy.take(centres[:, None] + reach, mode="clip") * np.hanning(len(reach))
        centres = centres + np.rint(around @ reach / around.sum(axis=1)).astype(np.int64)
    return centres


def view_beats(samples: np.ndarray, known: np.ndarray, centres: np.ndarray, chosen: np.ndarray) -> Views:
    """View the beats whose indices are `chosen`. The others serve as neighbours."""
    places = centres[:, None] + OFFSETS
    beats = samples.take(places, axis=1, mode="clip")
    known = known.take(places, axis=1, mode="clip") & (places >= 0) & (places < samples.shape[1])
    own, usual = beats[:, chosen], _mean_of_like_beats(beats, known, chosen)
    qrs = usual[..., _QRS] - usual[..., _QRS][..., [0, -1]].mean(axis=-1, keepdims=True)
    size = np.ptp(qrs, axis=-1, keepdims=True)
    # Every QRS is turned to point up, so a lead's polarity changes nothing.
    scale = np.copysign(np.maximum(size, _SMALLEST_QRS_MV), (qrs * np.abs(qrs)).sum(axis=-1, keepdims=True))

    inputs = np.empty((*own.shape[:2], LENGTH, CHANNELS), np.float32)
    for first, source in ((0, own), (len(_KNEES), usual)):
        level = source - np.median(source[..., ::4], axis=-1, keepdims=True)
        transform = (level.reshape(-1, len(OFFSETS)) @ _wavelets()).reshape(*own.shape[:2], LENGTH, -1)
        inputs[..., first : first + len(_KNEES)] = 0.6 * np.arcsinh(transform / (scale[..., None] * _KNEES))
    to_nearest_beat = np.abs(places[chosen, ::STRIDE, None] - centres).min(axis=-1)
    inputs[..., -2] = 2 * np.exp(-to_nearest_beat / 15)
    inputs[..., -1] = OFFSETS[::STRIDE] / 100
    return Views(inputs, transform[..., -1], known[:, chosen, ::STRIDE] & (size > _SMALLEST_QRS_MV))


def _mean_of_like_beats(beats: np.ndarray, known: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    qrs = ndimage.gaussian_filter1d(beats[..., _QRS], 2.5, order=1)
    energy = np.square(qrs).sum(axis=-1) + 1e-12
    likeness = 2 * (qrs[:, chosen] @ qrs.mT) / (energy[:, chosen, None] + energy[:, None])
    apart = np.abs(chosen[:, None] - np.arange(beats.shape[1]))
    weight = np.clip((likeness - 0.7) / 0.15, 1e-6 * (apart == 0), apart <= NEIGHBOURS).astype(np.float32)
    # Slopes are averaged, so that a neighbour on another baseline makes no step where it ends.
    trust = known + np.float32(1e-4)
    slopes = np.diff(beats, prepend=beats[..., :1])
    return np.cumsum((weight @ (slopes * trust)) / (weight @ trust), axis=-1)


@cache
def _notches() -> np.ndarray:
    return np.array([np.concatenate(signal.iirnotch(mains, 35, FS)) for mains in _MAINS_HZ])


@cache
def _wavelets() -> np.ndarray:
    """The matrix that turns a beat into its slopes at each scale and its level."""
    impulses = np.eye(len(OFFSETS), dtype=np.float32)
    bank = [scale * ndimage.gaussian_filter1d(impulses, scale, order=1, mode="nearest") for scale in _SCALES]
    bank.append(ndimage.gaussian_filter1d(impulses, 2.0, mode="nearest"))
    return np.stack(bank, axis=-1)[:, ::STRIDE].reshape(len(OFFSETS), -1)
