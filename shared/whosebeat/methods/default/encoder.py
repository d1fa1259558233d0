"""Turns each lead of a beat into four short views, whose errors differ enough to be worth adding.

- level: the waveform;
- slope: its slope, with the leads aligned together, so that the delays between them count;
- spectrum: the magnitudes of its frequencies, which no error of alignment changes;
- code: the output of a small network, trained to give two simulated visits of one heart the same code.

The helpers of `waveform` are compiled into the kernel here: after editing them, delete `__pycache__`.
"""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from whosebeat.kernels import LANES, aligned, all_dots, helper, kernel, kernel_for, mean, scale_to
from whosebeat.methods.default.waveform import GRID_S, REFERENCE_RR_S, Waveforms, on_grid

VIEWS = 4
LEVEL, SLOPE, SPECTRUM, CODE = range(VIEWS)
WIDTH = 32
"""Numbers per view."""

_USUAL_SIZE_MV = 0.15
_MIDPOINTS_S = (GRID_S[1:] + GRID_S[:-1]) / 2
_BANDS = (  # Centre and half-length in seconds, frequencies in Hz.
    (0.0, 0.13, np.linspace(2, 42, 22)),  # QRS
    (0.27, 0.21, np.linspace(1.5, 10, 6)),  # ST-T
    (-0.17, 0.11, np.linspace(4, 19, 4)),  # P
)
_FOURIER = (
    np.concatenate(
        [
            np.cos(np.clip((_MIDPOINTS_S[:, None] - centre_s) / half_s, -1, 1) * np.pi / 2)
            * np.exp(-2j * np.pi * _MIDPOINTS_S[:, None] * frequencies)
            for centre_s, half_s, frequencies in _BANDS
        ],
        axis=1,
        dtype=np.complex64,
    )
    .view(np.float32)
    .T.copy()
)
_QRS_SLOPES = (9, 51)


def level_input(waves: Waveforms) -> np.ndarray:
    return _inputs(waves.level, waves.size_mv, waves.rr_s)[0]


def slope_input(waves: Waveforms) -> np.ndarray:
    return _inputs(waves.level, waves.size_mv, waves.rr_s)[1]


def network_input(waves: Waveforms) -> np.ndarray:
    return _inputs(waves.level, waves.size_mv, waves.rr_s)[2]


@dataclass(frozen=True, eq=False)
class Encoder:
    bases: list[np.ndarray]
    """The principal components of the level and of the slope."""
    layers: list[np.ndarray]
    """A layer's last row is its bias."""

    @cached_property
    def fingerprint(self) -> str:
        """Tells features that another encoder made, and that have to be derived again."""
        return hashlib.sha256(b"".join(part.tobytes() for part in self.bases + self.layers)).hexdigest()[:16]

    def encode(self, beats: np.ndarray, rr_s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (n, leads, samples), return vectors (n, leads, VIEWS, WIDTH) and QRS spreads (n, leads)."""
        return self._views(beats, rr_s, only_slopes=False)

    def slopes(self, beats: np.ndarray, rr_s: np.ndarray) -> np.ndarray:
        """The one view that depends on which leads are there."""
        return self._views(beats, rr_s, only_slopes=True)[0][:, :, SLOPE]

    def _views(
        self, beats: np.ndarray, rr_s: np.ndarray, *, only_slopes: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        beats, rr_s = np.ascontiguousarray(beats, np.float32), np.ascontiguousarray(rr_s, np.float32)
        return _encode(beats, rr_s, *self._packed, only_slopes)

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        """The bases and the layers in one array, and for each its start, outputs and padded inputs.

        Each has a row of weights for every output, and then the biases.
        """
        biased = [np.vstack([basis, np.zeros(WIDTH)]) for basis in self.bases] + self.layers
        parts: list[np.ndarray] = []
        layout = []
        for layer in biased:
            weights = np.pad(layer[:-1].T, ((0, 0), (0, -(len(layer) - 1) % LANES)))
            layout.append((sum(map(len, parts)), *weights.shape))
            parts += [weights.ravel(), layer[-1]]
        return aligned(np.concatenate(parts).astype(np.float32)), np.array(layout, np.int64)


@helper
def _compressed(value: float, knee: float) -> float:
    """A signed square root that is linear below `knee`: small waves count, but noise is not inflated."""
    magnitude = np.sqrt(abs(value) + knee) - np.sqrt(knee)
    return magnitude if value >= 0 else -magnitude


@helper
def _inputs_of(waves: np.ndarray, sizes_mv: np.ndarray, rr_s: np.ndarray) -> tuple[np.ndarray, ...]:
    """What the level's basis, the slope's basis and the network take."""
    count, points = waves.shape
    first, end = _QRS_SLOPES
    levels, slopes = np.empty((count, points), np.float32), np.empty((count, points - 2), np.float32)
    network = np.empty((count, points + end - first + 2), np.float32)
    for row in range(count):
        wave, size = waves[row], sizes_mv[row] / _USUAL_SIZE_MV
        emphasis = size**0.4  # Amplitude counts, but less than shape does.
        for point in range(points):
            levels[row, point] = _compressed(wave[point] * emphasis, 0.3)
            network[row, point] = 2 * _compressed(np.float64(wave[point]), 0.2)
        for point in range(points - 2):
            slopes[row, point] = _compressed((wave[point + 2] - wave[point]) * emphasis, 0.5)
        for point in range(first, end):
            network[row, points + point - first] = 2 * _compressed(
                np.float64(wave[point + 2] - wave[point]), 0.2
            )
        network[row, -2], network[row, -1] = np.log(size), 2 * np.log(rr_s[row] / REFERENCE_RR_S)
    return levels, slopes, network


_inputs = kernel(_inputs_of)


@kernel_for("f4[:, :, ::1], f4[::1], f4[::1], i8[:, ::1], b1", slow=True)
def _encode(
    beats: np.ndarray, rr_s: np.ndarray, weights: np.ndarray, layout: np.ndarray, only_slopes: bool
) -> tuple[np.ndarray, np.ndarray]:
    count, leads, _ = beats.shape
    views = np.zeros((count, leads, VIEWS, WIDTH), np.float32)
    widths_s = np.zeros((count, leads), np.float32)
    for together in range(only_slopes, 2):
        waves, sizes_mv, spreads_s, rates = on_grid(beats, rr_s, max(1, leads * together))
        level, slope, code = _inputs_of(waves, sizes_mv, rates)
        view = SLOPE if together else LEVEL
        _fill(views, view, _layer(slope if together else level, weights, layout[view], -np.inf))
        if together:
            break
        for depth in range(SLOPE + 1, len(layout)):
            code = _layer(code, weights, layout[depth], 0.0 if depth + 1 < len(layout) else -np.inf)
        for row in range(len(code)):
            scale_to(code[row], 1.0)
            widths_s[row // leads, row % leads] = spreads_s[row]
        _fill(views, np.int64(CODE), code)
        _fill(views, np.int64(SPECTRUM), _spectra(waves, sizes_mv))
    return views, widths_s


@helper
def _fill(views: np.ndarray, view: int | np.int64, rows: np.ndarray) -> None:
    for row in range(len(rows)):
        for at in range(WIDTH):
            views[row // views.shape[1], row % views.shape[1], view, at] = rows[row, at]


@helper
def _layer(inputs: np.ndarray, packed: np.ndarray, layout: np.ndarray, floor: float) -> np.ndarray:
    start, units, size = layout[0], layout[1], layout[2]
    padded, outputs = np.zeros((len(inputs), size), np.float32), np.empty((len(inputs), units), np.float32)
    for row in range(len(inputs)):
        for at in range(inputs.shape[1]):
            padded[row, at] = inputs[row, at]
    all_dots(padded, packed[start:], outputs)
    bias = packed[start + units * size :]
    for row in range(len(inputs)):
        for unit in range(units):
            outputs[row, unit] = max(outputs[row, unit] + bias[unit], np.float32(floor))
    return outputs


@helper
def _spectra(waves: np.ndarray, sizes_mv: np.ndarray) -> np.ndarray:
    spectra = np.empty((len(waves), WIDTH), np.float32)
    steps, magnitudes = np.empty(waves.shape[1] - 1, np.float32), np.empty(WIDTH, np.float32)
    for row in range(len(waves)):
        for point in range(len(steps)):
            steps[point] = waves[row, point + 1] - waves[row, point]
        for band in range(WIDTH):
            real = imaginary = np.float32(0)
            for point in range(len(steps)):
                real += steps[point] * _FOURIER[2 * band, point]
                imaginary += steps[point] * _FOURIER[2 * band + 1, point]
            magnitudes[band] = np.sqrt(real * real + imaginary * imaginary)
        floor = 0.15 * mean(magnitudes)
        for at in range(WIDTH):
            spectra[row, at] = np.log((magnitudes[at] + floor) * sizes_mv[row] + 1e-4)
    return spectra
