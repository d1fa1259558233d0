"""A small U-Net that reads boundaries off a beat's wavelet transform, and its file."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from whosebeat.model_files import open_arrays, save_arrays
from whosebeat.signal.waves.network_inputs import CHANNELS, LENGTH

FORMAT_VERSION = 1
SHIPPED_PATH = Path(__file__).with_name("model.npz")
OUTPUTS = 8
"""At each step: a logit for each of six boundaries, and a vote on whether P and T are there."""

Network = list[np.ndarray]
"""A matrix for each of `LAYERS`, with the bias as its last row."""


class Layer(NamedTuple):
    """A convolution. Cutting the same numbers into fewer or more rows is what changes the resolution."""

    rows: int
    taps: int
    outputs: int
    adds: int | None = None
    """The earlier activation that is added to the result. 0 is the input."""


LAYERS = (
    Layer(LENGTH, 3, 16),
    Layer(LENGTH // 2, 3, 32),
    Layer(LENGTH // 4, 1, 40),
    Layer(LENGTH // 4, 3, 40, adds=3),
    Layer(LENGTH // 8, 1, 48),
    Layer(LENGTH // 8, 3, 48, adds=5),
    Layer(LENGTH // 16, 1, 48),
    Layer(LENGTH // 16, 5, 48, adds=7),
    Layer(LENGTH // 16, 5, 48, adds=8),
    Layer(LENGTH // 16, 1, 2 * 48, adds=6),
    Layer(LENGTH // 8, 3, 48, adds=10),
    Layer(LENGTH // 8, 1, 2 * 40, adds=4),
    Layer(LENGTH // 4, 3, 40, adds=12),
    Layer(LENGTH // 4, 1, 2 * 32, adds=2),
    Layer(LENGTH // 2, 3, 2 * 16, adds=1),
    Layer(LENGTH // 2, 3, 2 * OUTPUTS),
)


def shapes() -> list[tuple[int, int]]:
    sizes = [LENGTH * CHANNELS, *(layer.rows * layer.outputs for layer in LAYERS)]
    return [(size // one.rows * one.taps + 1, one.outputs) for size, one in zip(sizes, LAYERS, strict=False)]


def patches(rows: np.ndarray, taps: int) -> np.ndarray:
    """Turn (views, rows, channels) into (views x rows, taps x channels), with zeros beyond the ends."""
    views, count, channels = rows.shape
    if taps > 1:
        padded = np.zeros((views, count + taps - 1, channels), rows.dtype)
        padded[:, taps // 2 : taps // 2 + count] = rows
        rows = np.ndarray((views, count, taps * channels), rows.dtype, padded, strides=padded.strides)
    return rows.reshape(views * count, -1)


def run(network: Network, inputs: np.ndarray, tape: list[tuple[np.ndarray, ...]] | None = None) -> np.ndarray:
    """Map (views, LENGTH, CHANNELS) to (views, LENGTH, OUTPUTS). `tape` collects what training needs."""
    activations = [inputs.reshape(len(inputs), -1)]
    for depth, (layer, matrix) in enumerate(zip(LAYERS, network, strict=True)):
        source = np.maximum(activations[-1], 0) if depth else activations[-1]
        seen = patches(source.reshape(len(inputs), layer.rows, -1), layer.taps)
        output = (seen @ matrix[:-1]).reshape(len(inputs), -1)
        output += np.tile(matrix[-1], layer.rows)
        if layer.adds is not None:
            output += activations[layer.adds]
        activations.append(output)
        if tape is not None:
            tape.append((source, seen))
    return activations[-1].reshape(len(inputs), LENGTH, OUTPUTS)


def beliefs(outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each boundary's distribution (views, 6, LENGTH), and the log odds of P and of T (views, 2)."""
    logits = np.ascontiguousarray(outputs.mT)
    places = np.exp(np.maximum(logits[:, :6] - logits[:, :6].max(axis=-1, keepdims=True), -30))
    return places / places.sum(axis=-1, keepdims=True), logits[:, 6:].mean(axis=-1)


@cache
def shipped_networks() -> list[Network]:
    """Network number k has seen no patient of LUDB's fold k."""
    return load_networks(SHIPPED_PATH)


def save_networks(networks: Sequence[Network], path: Path) -> None:
    layers = {
        f"layer{depth}": np.array(same, np.float16) for depth, same in enumerate(zip(*networks, strict=True))
    }
    save_arrays(path, FORMAT_VERSION, layers)


def load_networks(path: Path) -> list[Network]:
    with open_arrays(path, FORMAT_VERSION, "wave model", "whosebeat train --model waves") as file:
        layers = [file[f"layer{depth}"].astype(np.float32) for depth in range(len(LAYERS))]
        if [layer.shape[1:] for layer in layers] != shapes():
            raise ValueError("its layers have other sizes")
        return [list(network) for network in zip(*layers, strict=True)]
