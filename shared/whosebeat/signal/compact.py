"""Raw samples in about a byte each, for signal that is kept in case somebody asks for it.

Each is rounded to a level, and the differences between levels are kept in blocks, with as many bits as each
block needs. The levels are finer than a monitor's own, since a patient may be enrolled from this signal.
"""

from typing import NamedTuple

import numpy as np

from whosebeat.kernels import extremes, helper, kernel_for

_LEVELS_PER_MV = 1024
_FEWEST_LEVELS, _MOST_LEVELS = 128, 65_000  # A small signal gets finer levels, and one over 63 mV coarser.
_MISSING, _LOWEST = 0, 1
_BLOCK = 16


class CompactSamples(NamedTuple):
    length: int
    scales_mv: np.ndarray
    """(leads, 2): the lowest sample, and the step from one level to the next."""
    widths: np.ndarray
    """How many bits each block's differences have. Every lead is padded to whole blocks."""
    planes: np.ndarray
    """For each block, and each of its bits from the lowest: that bit of all 16 differences."""

    @classmethod
    def of(cls, samples: np.ndarray) -> "CompactSamples":
        """From (leads, n) in mV, NaN where missing."""
        return cls(samples.shape[1], *_compact(np.ascontiguousarray(samples, np.float32)))

    def samples(self) -> np.ndarray:
        starts = np.cumsum(self.widths, dtype=np.int64) - self.widths
        places = (np.arange(len(self.planes)) - starts.repeat(self.widths)).astype(np.uint16)
        bits = np.unpackbits(self.planes.view(np.uint8), bitorder="little").reshape(-1, _BLOCK)
        folded = np.bitwise_or.reduceat(bits << places[:, None], starts).reshape(len(self.scales_mv), -1)
        levels = np.cumsum((folded >> 1) ^ -(folded & 1), axis=1, dtype=np.uint16)[:, : self.length]
        low_mv, step_mv = self.scales_mv.T[..., None]
        return np.where(levels == _MISSING, np.float32(np.nan), low_mv + (levels - _LOWEST) * step_mv)


@kernel_for("f4[:, ::1]")
def _compact(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    leads, blocks = len(samples), -(-samples.shape[1] // _BLOCK)
    scales_mv, widths = np.empty((leads, 2), np.float32), np.empty(leads * blocks, np.uint8)
    planes, used = np.empty(leads * blocks * 16, np.int16), 0
    levels, folded = np.empty(1 + blocks * _BLOCK, np.int16), np.empty(blocks * _BLOCK, np.uint16)
    for lead in range(leads):
        levels[0] = 0
        scales_mv[lead, 0], scales_mv[lead, 1] = _fill_levels(samples[lead], levels[1:])
        for at in range(len(folded)):
            # It wraps around, and the sign goes in the lowest bit.
            rise = np.int16(levels[at + 1] - levels[at])
            folded[at] = (rise << 1) ^ (rise >> 15)
        for block in range(blocks):
            # Unsigned indices need no wrapping.
            first, every, width = np.uint64(block * _BLOCK), np.uint16(1), 0
            for at in range(_BLOCK):
                every = np.uint16(every | folded[first + np.uint64(at)])
            while every >> width:
                plane, bit = np.uint16(0), np.uint16(1 << width)
                for at in range(_BLOCK):
                    plane = np.uint16(plane | (1 << at if folded[first + np.uint64(at)] & bit else 0))
                planes[np.uint64(used + width)] = plane
                width += 1
            widths[lead * blocks + block], used = width, used + width
    return scales_mv, widths, planes[:used]


@helper
def _fill_levels(row: np.ndarray, levels: np.ndarray) -> tuple[float, float]:
    """Returns the lead's scale. Only the very extremes get the outer levels, or they could look clipped."""
    low, high = extremes(row)
    span = max(high - low, 1e-6)
    steps = np.float32(min(max(np.ceil(span * _LEVELS_PER_MV), _FEWEST_LEVELS), _MOST_LEVELS))
    per_mv, one = np.float32(steps / span), np.float32(1)
    for at in range(len(row)):
        value = row[at]
        level = min(max(np.rint((value - low) * per_mv), one), steps - one)
        level = np.float32(0) if value == low else steps if value == high else level
        levels[at] = _MISSING if np.isnan(value) else np.int32(level) + _LOWEST
    for at in range(len(row), len(levels)):
        levels[at] = levels[at - 1]
    return (low, span / float(steps)) if low <= high else (0.0, 0.0)
