"""Makes up people and visits from real average beats, since most training patients have only one ECG."""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import fft

from whosebeat.leads import LIMB_FROM_I_AND_II
from whosebeat.methods.default.waveform import QRS_HALF_S, QT_EXPONENT, REFERENCE_RR_S, sample_at
from whosebeat.signal.bundles import BEFORE, LENGTH
from whosebeat.signal.filters import FS

_TIME_S = ((np.arange(LENGTH) - BEFORE) / FS).astype(np.float32)
_ST_T = np.clip((_TIME_S - 0.04) / 0.08, 0, 1)
_P_WAVE = np.clip((-_TIME_S - 0.05) / 0.04, 0, 1)
_TREBLE = np.minimum((np.arange(LENGTH, dtype=np.float32) * (FS / 2 / LENGTH) / 30) ** 2, 2)  # 1 at 30 Hz.
_BASELINE = slice(BEFORE - 17, BEFORE - 13)
_INDEPENDENT = [0, 1, 6, 7, 8, 9, 10, 11]  # I, II, V1-V6

# The heart's dipole from those leads: Kors et al., Eur Heart J 11:1083, 1990.
_KORS = np.array(
    [
        [0.38, -0.07, -0.13, 0.05, -0.01, 0.14, 0.06, 0.54],
        [-0.07, 0.93, 0.06, -0.02, -0.05, 0.06, -0.17, 0.13],
        [0.11, -0.23, -0.43, -0.06, -0.14, -0.20, -0.11, 0.31],
    ],
    np.float32,
)


@dataclass(frozen=True, eq=False)
class Hearts:
    beats: np.ndarray
    """(people, leads, LENGTH)"""
    rr_s: np.ndarray

    def __len__(self) -> int:
        return len(self.beats)

    def take(self, rows: np.ndarray) -> "Hearts":
        return Hearts(self.beats[rows], self.rr_s[rows])


class Simulator:
    """Works on the eight independent leads; `twelve_leads` completes its results."""

    def __init__(self, hearts: Hearts, seed: int) -> None:
        beats = hearts.beats[:, _INDEPENDENT]
        self.real = Hearts(beats - beats[..., _BASELINE].mean(axis=2, keepdims=True), hearts.rr_s)
        self.rng = np.random.default_rng(seed)
        leads = self.real.beats.transpose(1, 0, 2).reshape(len(_INDEPENDENT), -1)
        dipole = _KORS @ leads
        self._leads_from_dipole = leads @ dipole.T @ np.linalg.inv(dipole @ dipole.T)

    def new_people(self, count: int) -> Hearts:
        """Blend real people in pairs, so that the network cannot learn the training set by heart."""
        first = self.real.take(self.rng.choice(len(self.real), count, replace=count > len(self.real)))
        share = self.rng.random((count, 1, 1), np.float32) / 2
        blend = (1 - share) * first.beats + share * self._strangers(first.rr_s)
        blend /= (share**2 + (1 - share) ** 2) ** np.float32(0.25)
        return Hearts(_resample(blend, _TIME_S * np.exp(0.07 * self._normal(count, 1))), first.rr_s)

    def revisit(self, hearts: Hearts, strength: float) -> Hearts:
        """The same hearts on another day: electrodes placed anew, another rate, ST-T, device and noise."""
        count = len(hearts)
        severity = strength * np.exp(0.4 * self._normal(count, 1, 1))  # Some patients change far more.
        beats = self._change_waves(self._placement(severity) @ hearts.beats, hearts.rr_s, severity)
        rr_s = np.clip(hearts.rr_s * np.exp(0.2 * self._normal(count) - 0.07), 0.35, 1.7)  # Wards run fast.
        timing = self._timing((hearts.rr_s / rr_s)[:, None], severity[:, 0])
        beats = _with_neighbours(_resample(beats * _own_cycle(hearts.rr_s), timing), rr_s)
        return Hearts(self._record(beats), rr_s)

    def _normal(self, *shape: int) -> np.ndarray:
        return self.rng.standard_normal(shape, np.float32)

    def _chance(self, probability: float, count: int) -> np.ndarray:
        return self.rng.random((count, 1, 1)) < probability

    def _strangers(self, rr_s: np.ndarray) -> np.ndarray:
        """Random people's beats, at the given heart rates."""
        others = self.real.take(self.rng.choice(len(self.real), len(rr_s)))
        stretch = (others.rr_s / rr_s)[:, None] ** QT_EXPONENT - 1
        return _resample(others.beats, _TIME_S + np.maximum(_TIME_S - QRS_HALF_S, 0) * stretch)

    def _placement(self, severity: np.ndarray) -> np.ndarray:
        count, chest = len(severity), np.arange(2, 8)

        def partly_shared() -> np.ndarray:
            return 0.7 * severity[:, 0] * (self._normal(count, 1) + self._normal(count, 6))

        mixing = np.tile(np.eye(8, dtype=np.float32), (count, 1, 1))
        mixing[:, :2, :2] += 0.08 * severity * self._normal(count, 2, 2)
        slide = 0.25 * partly_shared()
        leftward, rightward = np.maximum(slide, 0), np.maximum(-slide, 0)
        leftward[:, 0], rightward[:, -1] = slide[:, 0], -slide[:, -1]  # V1 and V6 have one neighbour.
        leftward[:, -1] = rightward[:, 0] = 0
        mixing[:, chest, chest] -= leftward + rightward
        mixing[:, chest[:-1], chest[1:]] += leftward[:, :-1]
        mixing[:, chest[1:], chest[:-1]] += rightward[:, 1:]
        mixing[:, chest, 1] += 0.1 * partly_shared()  # A rib too high or too low.
        turn = 0.042 * severity * self._normal(count, 3, 3)
        mixing += self._leads_from_dipole @ (turn - turn.mT) @ _KORS
        mixing[:, chest] *= np.exp(0.12 * partly_shared())[..., None]
        return mixing * np.exp(0.07 * self._normal(count, 1, 1))

    def _change_waves(self, beats: np.ndarray, rr_s: np.ndarray, severity: np.ndarray) -> np.ndarray:
        def amount(spread: float) -> np.ndarray:
            return spread * severity * self._normal(len(beats), 1, 1)

        gain = 1 + amount(0.2) * _ST_T + amount(0.15) * _P_WAVE
        gain *= 1 - _P_WAVE * self._chance(0.04, len(beats))  # Atrial fibrillation sets in.
        # One person's waves change in the ways in which people differ, only less.
        drift = amount(0.25) * _ST_T + amount(0.35) * _P_WAVE + amount(0.04) * (1 - _ST_T - _P_WAVE)
        return beats * gain + drift * (self._strangers(rr_s) - self._strangers(rr_s))

    def _timing(self, speed_up: np.ndarray, severity: np.ndarray) -> np.ndarray:
        def amount(spread: float) -> np.ndarray:
            return spread * severity * self._normal(len(severity), 1)

        qt = np.maximum(_TIME_S - QRS_HALF_S, 0) * (speed_up**QT_EXPONENT * np.exp(amount(0.06)) - 1)
        pr = _P_WAVE * (amount(0.013) - 0.015 * np.log(speed_up))
        return _TIME_S * np.exp(amount(0.035)) + qt + pr

    def _record(self, beats: np.ndarray) -> np.ndarray:
        """Another device's filters, and what averaging leaves of noise and baseline wander."""
        count, leads, _ = beats.shape
        beats = fft.idct(fft.dct(beats) * np.exp(0.3 * self._normal(count, 1, 1) * _TREBLE))
        droop = 0.002 * self._normal(count, 1, 1)
        droop -= 0.03 * self._chance(0.3, count) * self.rng.random((count, 1, 1), np.float32)  # Up to 1 Hz.
        beats += droop * np.cumsum(beats - beats.mean(axis=2, keepdims=True), axis=2)
        white = self._normal(count, leads, LENGTH + 2)
        noise = 0.003 * (white[..., 2:] + white[..., 1:-1] + white[..., :-2])
        wander = 0.02 * self._normal(count, leads, 1) * _TIME_S
        return beats + np.exp(0.5 * self._normal(count, 1, 1)) * (noise + wander)


def twelve_leads(hearts: Hearts) -> Hearts:
    limb = LIMB_FROM_I_AND_II @ hearts.beats[:, :2]
    return Hearts(np.concatenate([limb, hearts.beats[:, 2:]], axis=1, dtype=np.float32), hearts.rr_s)


def _own_cycle(rr_s: np.ndarray) -> np.ndarray:
    """Weights that fade out the beats before and after."""
    rr_s = rr_s[:, None, None]
    end_s = np.minimum(QRS_HALF_S + 0.42 * (rr_s / REFERENCE_RR_S) ** QT_EXPONENT, rr_s - 0.1)
    start_s = np.clip(end_s - rr_s, -0.3, -0.12)
    return np.clip((end_s - _TIME_S) / 0.05 + 0.5, 0, 1) * np.clip((_TIME_S - start_s) / 0.05 + 0.5, 0, 1)


def _with_neighbours(beats: np.ndarray, rr_s: np.ndarray) -> np.ndarray:
    """At a fast rate, one beat's T wave runs into the next one's P."""
    beats[..., :3] = beats[..., -4:] = 0
    return beats + _resample(beats, _TIME_S - rr_s[:, None]) + _resample(beats, _TIME_S + rr_s[:, None])


@numba.njit(cache=True, fastmath=True)
def _resample(beats: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    result = np.empty(beats.shape, np.float32)
    for person in range(len(beats)):
        for point in range(LENGTH):
            position = BEFORE + times_s[person, point] * FS
            for lead in range(beats.shape[1]):
                result[person, lead, point] = sample_at(beats[person, lead], position)
    return result
