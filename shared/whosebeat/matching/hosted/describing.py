"""A window's way to a published method's rows.

Each paper filters for itself, so the raw samples travel beside the usual window. The usual steps still
run, to screen out poor signal and what is no ECG.
"""

from dataclasses import dataclass

import numpy as np

from whosebeat.errors import SignalError
from whosebeat.methods.default import Features, extract_features
from whosebeat.methods.interface import PublishedMethod
from whosebeat.recording import Recording
from whosebeat.signal.bundles import BeatBundles, bundle_beats
from whosebeat.signal.filters import bridge_gaps
from whosebeat.signal.quality import Fault
from whosebeat.signal.windows import Window, prepare_window

_BRIDGED_S = 0.02
_SHORTEST_S = 2.0
_SPARE_LEADS = 2


@dataclass(frozen=True, eq=False)
class Raw:
    samples: np.ndarray
    fs: float
    leads: tuple[str, ...]

    def recording(self) -> Recording:
        return Recording(self.samples, self.fs, self.leads)


@dataclass(frozen=True, eq=False)
class RawWindow:
    window: Window
    raw: Raw


@dataclass(frozen=True, eq=False)
class RawBeats:
    bundles: BeatBundles
    raw: Raw


@dataclass(frozen=True, eq=False)
class Description:
    leads: tuple[str, ...]
    rows: np.ndarray

    def __post_init__(self) -> None:
        if not self.leads or not self.rows.ndim or not self.rows.size or not np.isfinite(self.rows).all():
            raise ValueError("a description has leads, and one or more rows of finite numbers")


@dataclass(frozen=True)
class Lack:
    cause: Fault
    reason: str


@dataclass(frozen=True, eq=False)
class Described:
    screened: Features
    descriptions: tuple[Description, ...]
    """On the leads that the method prefers, then on single leads for patients enrolled with fewer."""
    lack: Lack | None = None
    """Why there is no description, though the signal passed screening."""


def prepare(rec: Recording) -> RawWindow:
    return RawWindow(prepare_window(rec), Raw(rec.samples, rec.fs, rec.leads))


def delineate(window: RawWindow) -> RawBeats:
    return RawBeats(bundle_beats(window.window), window.raw)


def extract(name: str, paper: PublishedMethod, beats: RawBeats) -> Described:
    screened = extract_features(beats.bundles)
    if not screened.leads:
        return Described(screened, ())
    cause = Fault.MISSING
    try:
        choices = lead_choices(paper, screened.leads)
        cause = Fault.TOO_FEW_BEATS
        return Described(screened, describe_on(paper, [beats.raw.recording()], choices))
    except SignalError as error:
        reason = f"The {name} method cannot use this signal: {str(error).rstrip('.')}."
        return Described(screened, (), Lack(cause, reason))


def lead_choices(paper: PublishedMethod, usable: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Raises `SignalError` if the method lacks a lead."""
    choices = [paper.choose_leads(usable)]
    for lead in usable[:_SPARE_LEADS]:
        try:
            choices.append(paper.choose_leads((lead,)))
        except SignalError:
            continue
    return list(dict.fromkeys(choices))


def describe_on(
    paper: PublishedMethod, pieces: list[Recording], choices: list[tuple[str, ...]]
) -> tuple[Description, ...]:
    """Describe the pieces together on each choice of leads that works. Raises `SignalError` if none does."""
    descriptions, errors = [], []
    for leads in choices:
        parts = []
        for piece in pieces:
            try:
                parts.append(paper.describe(longest_stretch(piece.pick(leads))))
            except SignalError as error:
                errors.append(error)
        if parts:
            descriptions.append(Description(leads, np.concatenate(parts)))
    if not descriptions:
        raise errors[0]
    return tuple(descriptions)


def longest_stretch(rec: Recording) -> Recording:
    """The longest part in which no lead has a gap too long to bridge."""
    missing = np.isnan(rec.samples).any(axis=0)
    gaps = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    gaps = gaps[gaps[:, 1] - gaps[:, 0] > _BRIDGED_S * rec.fs]
    stretches = np.concatenate([[0], gaps.ravel(), [len(missing)]]).reshape(-1, 2)
    first, end = stretches[np.diff(stretches).argmax()]
    if end - first < _SHORTEST_S * rec.fs:
        raise SignalError(f"it needs {_SHORTEST_S:g} s without a gap in {', '.join(rec.leads)}")
    return Recording(bridge_gaps(rec.samples[:, first:end]), rec.fs, rec.leads)
