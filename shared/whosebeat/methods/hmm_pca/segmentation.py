"""The six-state model of the cardiac cycle: training it, its file, and the boundaries that it finds."""

from collections.abc import Sequence
from dataclasses import fields
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from whosebeat.errors import InputError
from whosebeat.methods.hmm_pca.hmm import Hmm, fit_supervised, refine, viterbi
from whosebeat.methods.hmm_pca.observations import clean, observe
from whosebeat.model_files import open_arrays, save_arrays
from whosebeat.signal.filters import to_source_positions

STATES = ("P", "PQ", "QRS", "JT", "T", "TP")
"""Each begins at one of a beat's six boundaries."""
FORMAT_VERSION = 1
SHIPPED_PATH = Path(__file__).with_name("model.npz")
EM_ROUNDS = 1

_QRS = STATES.index("QRS")


class Labelled(NamedTuple):
    observations: np.ndarray
    states: np.ndarray


def label(lead: np.ndarray, fs: float, marks: np.ndarray) -> list[Labelled]:
    """The runs of whole cycles in a lead, given its marks as (beats, 6) sample positions."""
    observations = observe(clean(lead, fs))
    edges = np.ceil(to_source_positions(marks, len(lead), len(observations))).ravel()
    sound = np.flatnonzero(np.diff(edges) > 0)  # False where a mark is missing, or out of order.
    runs = []
    for run in np.split(sound, np.flatnonzero(np.diff(sound) > 1) + 1):
        if len(run) >= len(STATES):
            states = np.repeat(run % len(STATES), np.diff(edges)[run].astype(np.int64))
            runs.append(Labelled(observations[int(edges[run[0]]) :][: len(states)], states))
    return runs


def train(runs: Sequence[Labelled]) -> Hmm:
    """Learn from the labels, then refine without them."""
    if not runs:
        raise InputError("no whole cycle is marked; the HMM needs some to learn from")
    sequences = [run.observations for run in runs]
    hmm = fit_supervised(sequences, [run.states for run in runs], len(STATES))
    for _ in range(EM_ROUNDS):
        hmm, _ = refine(hmm, sequences)
    return hmm


def segment(hmm: Hmm, cleaned: np.ndarray) -> np.ndarray:
    """(cycles, 6): where each state begins in a cleaned lead; NaN where that is outside it."""
    path = viterbi(hmm, observe(cleaned))
    changes = 1 + np.flatnonzero(np.diff(path))
    cycles = np.cumsum(path[changes] == 0)
    bounds = np.full((cycles.max(initial=0) + 1, len(STATES)), np.nan)
    bounds[cycles, path[changes]] = changes - 0.5
    return bounds[np.isfinite(bounds[:, _QRS : _QRS + 2]).all(axis=1)]


def find_boundaries(hmm: Hmm, lead: np.ndarray, fs: float) -> np.ndarray:
    """`segment` for a raw lead, in its own sample positions."""
    cleaned = clean(lead, fs)
    return to_source_positions(segment(hmm, cleaned), len(cleaned), len(lead))


@cache
def shipped_hmm() -> Hmm:
    return load_hmm(SHIPPED_PATH)


def save_hmm(hmm: Hmm, path: Path) -> None:
    save_arrays(path, FORMAT_VERSION, {field.name: getattr(hmm, field.name) for field in fields(Hmm)})


def load_hmm(path: Path) -> Hmm:
    with open_arrays(path, FORMAT_VERSION, "HMM", "whosebeat train --model hmm-pca") as file:
        return Hmm(*(file[field.name] for field in fields(Hmm)))
