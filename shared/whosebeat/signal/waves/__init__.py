"""Wave boundaries: a wavelet transform of each beat in each lead, read by small networks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whosebeat.recording import Recording
from whosebeat.signal.beats import detect_beats
from whosebeat.signal.filters import to_source_positions
from whosebeat.signal.waves.decisions import drop_unlikely_waves, join_leads, put_in_order
from whosebeat.signal.waves.network import Network, beliefs, run, shipped_networks
from whosebeat.signal.waves.network_inputs import (
    NEIGHBOURS,
    OFFSETS,
    STRIDE,
    centre_beats,
    prepare,
    view_beats,
)

_PIECE_BEATS = 48  # Long records go in pieces, which bounds memory.
_MARGIN_S = 3.0


@dataclass(frozen=True, eq=False)
class Waves:
    """A sample position for each beat; NaN where the wave is absent."""

    r: np.ndarray
    p_on: np.ndarray
    p_off: np.ndarray
    qrs_on: np.ndarray
    qrs_off: np.ndarray
    t_on: np.ndarray
    t_off: np.ndarray


def delineate(rec: Recording) -> Waves:
    """Find the P wave, QRS complex and T wave of each beat of `detect_beats`, over all leads together.

    The boundaries are fractional sample positions of `rec`, and ascend from P onset to the next beat.
    Both ends of a wave are NaN where it is absent, lies in a gap or runs off the recording.
    """
    peaks = detect_beats(rec)
    return Waves(peaks, *find_boundaries(rec, peaks, shipped_networks()).T.copy())


def find_boundaries(rec: Recording, peaks: np.ndarray, networks: Sequence[Network]) -> np.ndarray:
    """Return (beats, 6): the onset and offset of P, QRS and T."""
    if not len(peaks):
        return np.empty((0, 6))
    pieces = [_piece(rec, peaks, first, networks) for first in range(0, len(peaks), _PIECE_BEATS)]
    bounds, odds = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
    drop_unlikely_waves(bounds, odds, peaks)
    put_in_order(bounds, peaks, rec.samples.shape[1])
    return bounds


def _piece(
    rec: Recording, peaks: np.ndarray, first: int, networks: Sequence[Network]
) -> tuple[np.ndarray, np.ndarray]:
    before = min(first, NEIGHBOURS)
    nearby = peaks[first - before : first + _PIECE_BEATS + NEIGHBOURS]
    chosen = np.arange(len(nearby))[before : before + _PIECE_BEATS]
    margin = round(_MARGIN_S * rec.fs)
    start = max(0, nearby[0] - margin)
    source = rec.samples[:, start : nearby[-1] + margin]

    samples, known = prepare(source, rec.fs)
    centres = centre_beats(samples, to_source_positions(nearby - start, source.shape[1], samples.shape[1]))
    views = view_beats(samples, known, centres, chosen)
    places, odds = (
        np.array(part) for part in zip(*(_read(lead, networks) for lead in views.inputs), strict=True)
    )
    steps, odds = join_leads(views, places, odds)
    positions = centres[chosen, None] + OFFSETS[0] + STRIDE * steps
    return start + to_source_positions(positions, samples.shape[1], source.shape[1]), odds


def _read(inputs: np.ndarray, networks: Sequence[Network]) -> tuple[np.ndarray, np.ndarray]:
    return beliefs(np.mean([run(network, inputs) for network in networks], axis=0))
