"""Simulated patients, for the demo and for tests. No figure in the docs rests on them.

A heart is a moving dipole: a sum of Gaussian waves, each with its own direction. A lead is the
dipole's projection on that lead's axis.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from whosebeat.errors import InputError
from whosebeat.leads import canonical_leads
from whosebeat.recording import Recording

# Axes point to the patient's left, feet and back. Limb leads obey Einthoven's and Goldberger's laws.
_I, _II = np.array([0.75, -0.1, 0.05]), np.array([0.35, 0.95, -0.1])
_CHEST_DEGREES = {"V1": 120, "V2": 90, "V3": 62, "V4": 38, "V5": 15, "V6": -10}
_AXES = {
    "I": _I,
    "II": _II,
    "III": _II - _I,
    "aVR": -(_I + _II) / 2,
    "aVL": _I - _II / 2,
    "aVF": _II - _I / 2,
} | {
    lead: 1.2 * np.array([np.cos(np.radians(degrees)), 0.15, -np.sin(np.radians(degrees))])
    for lead, degrees in _CHEST_DEGREES.items()
}
_BEFORE_S, _AFTER_S = 0.35, 0.7
_FADE_S = 0.15  # Of one rhythm into the next, so that no edge looks like a break in the signal.
_DEGENERATES_S = 2.0


@dataclass(frozen=True)
class _Heart:
    rr_s: float
    centres_s: np.ndarray
    widths_s: np.ndarray
    dipoles_mv: np.ndarray


@dataclass(frozen=True)
class Emergency:
    """Ventricular tachycardia that degenerates into fibrillation, then asystole. Any part may last 0 s."""

    onset_s: float
    tachycardia_s: float = 20.0
    fibrillation_s: float = 38.0
    asystole_s: float = 2.0
    """The pause after a shock, before the patient's own beats return."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < np.inf:
                raise InputError(f"{name} must be a time of 0 s or more, not {value!r}")

    @property
    def end_s(self) -> float:
        return self.onset_s + self.tachycardia_s + self.fibrillation_s + self.asystole_s


def simulate_ecg(
    patient: int,
    duration_s: float,
    *,
    fs: float = 250.0,
    leads: Sequence[str] = ("II", "V1"),
    visit: int = 0,
    emergency: Emergency | None = None,
) -> Recording:
    """Return the ECG of simulated patient number `patient`.

    The same arguments give the same samples. Another `visit` moves the electrodes a little, and
    changes the rate and the noise. An `emergency` changes no sample before its onset or after its end.
    """
    names = canonical_leads(leads)
    if unknown := [name for name in names if name not in _AXES]:
        raise InputError(f"lead {unknown[0]!r} cannot be simulated; choose among {', '.join(_AXES)}")
    heart = _heart(patient)
    rng = np.random.default_rng([1, patient, visit])
    placement = np.eye(3) + rng.normal(0, 0.04, (3, 3))
    rr_s, breath_hz = heart.rr_s * rng.uniform(0.94, 1.06), rng.uniform(0.18, 0.3)

    time_s = np.arange(round(duration_s * fs)) / fs
    dipole = np.zeros((3, len(time_s)))
    beat_s = rng.uniform(0.3, 0.7)
    while beat_s < duration_s + _BEFORE_S:
        breath = np.sin(2 * np.pi * breath_hz * beat_s)
        span = slice(max(0, int((beat_s - _BEFORE_S) * fs)), int((beat_s + _AFTER_S) * fs))
        offsets = (time_s[span] - beat_s - heart.centres_s[:, None]) / heart.widths_s[:, None]
        dipole[:, span] += (1 + 0.04 * breath) * heart.dipoles_mv.T @ np.exp(-0.5 * offsets**2)
        beat_s += rr_s * (1 + 0.03 * breath + rng.normal(0, 0.015))
    if emergency:
        span = slice(round(emergency.onset_s * fs), round(emergency.end_s * fs))
        chance = np.random.default_rng([3, patient, visit])
        dipole[:, span] = _in_emergency(dipole[:, span], fs, emergency, chance)

    rows = []
    for name in names:
        own = np.random.default_rng([2, patient, visit, list(_AXES).index(name)])
        wander = 0.06 * np.sin(2 * np.pi * breath_hz * time_s + own.uniform(0, 2 * np.pi))
        rows.append(_AXES[name] @ placement @ dipole + wander + own.normal(0, 0.01, len(time_s)))
    return Recording(np.array(rows), fs, names)


def _heart(patient: int) -> _Heart:
    rng = np.random.default_rng([0, patient])

    def towards(frontal: float, back: float, size_mv: float, spread: float) -> np.ndarray:
        frontal, back = np.radians(rng.normal([frontal, back], spread))
        direction = [np.cos(frontal) * np.cos(back), np.sin(frontal) * np.cos(back), np.sin(back)]
        return size_mv * rng.lognormal(0, 0.3) * np.array(direction)

    rr_s, qrs, pr_s = rng.uniform(0.65, 1.1), rng.uniform(0.8, 1.45), rng.uniform(0.12, 0.21)
    t_s, t_width_s = rng.uniform(0.23, 0.32) * np.sqrt(rr_s), rng.uniform(0.028, 0.045)
    axis = rng.uniform(-25, 95)
    t_wave = towards(axis / 2 + 20, -15, 0.22, 30) * (1 if rng.random() < 0.8 else -0.7)
    waves = [
        (-pr_s - 0.012, 0.016, towards(65, -35, 0.09, 15)),  # Right atrium
        (-pr_s + 0.022, 0.017, towards(35, 30, 0.07, 15)),  # Left atrium
        (-0.026 * qrs, 0.007 * qrs, towards(axis + 170, -50, 0.2, 30)),  # Septum
        (-0.008 * qrs, 0.008 * qrs, towards(axis, -10, 0.7, 22)),  # Free walls
        (0.007 * qrs, 0.009 * qrs, towards(axis, 40, 0.85, 22)),
        (0.027 * qrs, 0.009 * qrs, towards(axis + 190, 35, 0.35, 42)),  # Base
        (t_s - 0.06, 1.6 * t_width_s, t_wave * rng.uniform(0.3, 0.7)),  # T rises slower than it falls.
        (t_s, t_width_s, t_wave),
    ]
    centres, widths, dipoles = (np.array(column) for column in zip(*waves, strict=True))
    return _Heart(rr_s, centres, widths, dipoles)


def _in_emergency(usual: np.ndarray, fs: float, course: Emergency, rng: np.random.Generator) -> np.ndarray:
    """Return the dipole from the onset on, in place of the `usual` one."""
    time_s, length_s = np.arange(usual.shape[1]) / fs, course.end_s - course.onset_s
    if not time_s.size:
        return usual

    def until(end_s: float, fade_s: float = _FADE_S) -> np.ndarray:
        return np.clip((end_s - time_s) / fade_s, 0, 1)

    is_ill = (1 - until(_FADE_S)) * until(length_s)
    is_active = until(course.tachycardia_s + course.fibrillation_s)
    is_regular = until(course.tachycardia_s, _DEGENERATES_S) if course.fibrillation_s else 1.0
    ventricles = is_regular * _tachycardia(time_s, rng) + (1 - is_regular) * _fibrillation(time_s, fs, rng)
    return (1 - is_ill) * usual + is_ill * is_active * ventricles


def _tachycardia(time_s: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Complexes of about 180 ms at 170 to 210 a minute: no P wave, and a T wave that opposes the QRS."""
    rr_s = 60 / rng.uniform(170, 210)
    # An impulse that starts in a ventricle's wall runs up or down, and forward or back.
    main = rng.choice([-1, 1], 3) * rng.uniform([0.3, 0.9, 0.7], [0.7, 1.4, 1.1])
    centres_s, widths_s = np.array([[-0.025, 0.025, 0.15]]).T, np.array([[0.028, 0.03, 0.045]]).T
    dipoles_mv = np.outer(main, [0.9, 0.65, -0.6]) + rng.normal(0, 0.12, (3, 3))
    dipole, beat_s = np.zeros((3, len(time_s))), 0.2
    while beat_s < time_s[-1] + _BEFORE_S:
        span = slice(*np.searchsorted(time_s, [beat_s - _BEFORE_S, beat_s + _AFTER_S]))
        offsets = (time_s[span] - beat_s - centres_s) / widths_s
        dipole[:, span] += rng.normal(1, 0.04) * dipoles_mv @ np.exp(-0.5 * offsets**2)
        beat_s += rr_s * rng.normal(1, 0.015)
    return dipole - dipole.mean(axis=1, keepdims=True)


def _fibrillation(time_s: np.ndarray, fs: float, rng: np.random.Generator) -> np.ndarray:
    """Waves of 4 to 6 Hz that never repeat: their rate, size and direction wander, and they grow finer."""

    def wandering(over_s: float) -> np.ndarray:
        noise = gaussian_filter1d(rng.normal(size=(3, len(time_s))), over_s * fs, mode="wrap")
        return noise * np.sqrt(2 * np.sqrt(np.pi) * over_s * fs)  # Back to unit variance.

    hz = rng.uniform(4.6, 5.4) + 0.8 * wandering(0.15)
    phase = 2 * np.pi * (np.cumsum(hz, axis=1) / fs + rng.random((3, 1)))
    size_mv = 0.4 * np.exp(0.35 * wandering(0.25)) / (1 + time_s / 180)
    return size_mv * (np.sin(phase) + 0.15 * wandering(0.2) * np.sin(2 * phase))
