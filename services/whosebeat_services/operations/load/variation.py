"""Another heart from the same record, so that thousands of beds can be fed from a few dozen records.

The record is played at another speed, so that the beats fall at other times. Its leads are turned, pair by
pair, and a short echo is added from another direction, so that the beats have another shape. A turn alone
is not enough: whosebeat rightly takes much of it for moved electrodes.
"""

import numpy as np

from whosebeat.kernels import kernel

MISSING = -(2**15)

_MOST_STRETCH = 1.2
_ECHO_S, _ECHO_SIZE = 0.024, 0.6  # The echo falls within the QRS complex, so it is no second beat.
# Roberts' sequence: however many of its points are taken, they lie evenly spread in a cube.
_STEPS = 1.2207440846 ** -np.arange(1.0, 4.0)


class Variation:
    """The same `variant`, from 1 up, always gives the same samples."""

    def __init__(self, variant: int, fs: int, lead_count: int) -> None:
        stretch, turn, echo_turn = 2 * ((0.5 + variant * _STEPS) % 1) - 1
        self.speed = float(_MOST_STRETCH**stretch)
        self._delay = round(_ECHO_S * fs)
        self._direct = _turned(lead_count, np.pi * turn) / np.float32(np.hypot(1, _ECHO_SIZE))
        self._echo = _ECHO_SIZE * _turned(lead_count, np.pi * echo_turn) @ self._direct

    def apply(self, microvolts: np.ndarray, first: int, count: int) -> np.ndarray:
        """Return `count` varied samples from sample `first` on. Both arrays are (n, leads) int16."""
        played = np.empty((microvolts.shape[1], self._delay + count), np.float32)
        _play(microvolts, first - self._delay, self.speed, played)
        varied = np.empty((count, microvolts.shape[1]), "<i2")
        _mix(played, self._direct, self._echo, varied)
        return varied


def _turned(lead_count: int, angle: float) -> np.ndarray:
    """A lead without a partner can only change its sign."""
    cos, sin = np.cos(angle), np.sin(angle)
    matrix = np.copysign(1, cos) * np.eye(lead_count)
    for lead in range(0, lead_count - 1, 2):
        matrix[lead : lead + 2, lead : lead + 2] = [[cos, sin], [-sin, cos]]
    return matrix.astype(np.float32)


@kernel
def _play(microvolts: np.ndarray, first: int, speed: float, played: np.ndarray) -> None:
    """Fill `played`, (leads, n), by linear interpolation, with NaN for what is missing.

    Fetching the samples has a loop of its own, so that the other two can use SIMD.
    """
    (leads, count), last, flat = played.shape, len(microvolts) - 2, microvolts.reshape(microvolts.size)
    places, shares = np.empty(count, np.uint32), np.empty(count)
    for index in range(count):
        place = (first + index) * speed
        whole = min(max(int(place), 0), last)
        places[index], shares[index] = whole * leads, place - whole
    befores, afters = np.empty(count, np.int16), np.empty(count, np.int16)
    for lead in range(leads):
        own, following = flat[lead:], flat[lead + leads :]
        for index in range(count):
            befores[index], afters[index] = own[places[index]], following[places[index]]
        for index in range(count):
            before, after = befores[index], afters[index]
            value = before + shares[index] * (after - before)
            played[lead, index] = np.nan if min(before, after) == MISSING else value


@kernel
def _mix(played: np.ndarray, direct: np.ndarray, echo: np.ndarray, varied: np.ndarray) -> None:
    """`played` starts earlier than `varied`, by the echo's delay. A lead's gaps do not spread to others."""
    count, zero = len(varied), np.float32(0)
    delay, total = played.shape[1] - count, np.empty(count, np.float32)
    for lead in range(len(played)):
        total[:] = 0
        for source in range(lead // 2 * 2, min(lead // 2 * 2 + 2, len(played))):
            now, earlier = played[source, delay:], played[source, :count]
            of_now, of_earlier = direct[source, lead], echo[source, lead]
            for index in range(count):
                total[index] += of_now * (zero if np.isnan(now[index]) else now[index])
                total[index] += of_earlier * (zero if np.isnan(earlier[index]) else earlier[index])
        own = played[lead, delay:]
        for index in range(count):
            value = min(max(total[index], np.float32(MISSING + 1)), np.float32(-MISSING - 1))
            varied[index, lead] = MISSING if np.isnan(own[index]) else np.int32(value)
