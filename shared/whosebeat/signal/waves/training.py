"""Trains one network, in plain NumPy on one core."""

import numpy as np
from scipy import special

from whosebeat.progress import Track, silent
from whosebeat.signal.waves.examples import Examples
from whosebeat.signal.waves.network import LAYERS, Network, beliefs, patches, run, shapes
from whosebeat.signal.waves.network_inputs import LENGTH, SIGNED_CHANNELS

STEPS = 3500
_BATCH = 48
_LEARNING_RATE = 0.02
_WEIGHT_DECAY = 0.03
_MARK_SD_STEPS = np.array([0.8, 0.8, 0.5, 0.6, 1.5, 1.2], np.float32)[:, None]


def train_network(
    examples: Examples, allowed: np.ndarray, steps: int = STEPS, seed: int = 0, track: Track = silent
) -> Network:
    """Learn from the examples whose indices are `allowed`, by momentum with orthogonalised updates (Muon)."""
    rng = np.random.default_rng(seed)
    network = []
    for layer, (inputs, outputs) in zip(LAYERS, shapes(), strict=True):
        gain = 1.4 if layer.adds is None and layer is not LAYERS[-1] else 0.4
        network.append(rng.normal(0, gain / np.sqrt(inputs), (inputs, outputs)).astype(np.float32))
    momenta = [np.zeros_like(matrix) for matrix in network]
    for step in track(range(steps), "Training a network"):
        rows = rng.choice(allowed, _BATCH)
        inputs = examples.inputs[rows].astype(np.float32)
        inputs[::5, :, :SIGNED_CHANNELS] *= -1  # Which way a QRS points can be a close call.
        batch = Examples(inputs, examples.steps[rows], examples.present[rows])
        rate = _LEARNING_RATE * min(1, (step + 1) / 20) * (1 - step / steps)
        for matrix, gradient, momentum in zip(network, gradients(network, batch), momenta, strict=True):
            momentum *= 0.9
            momentum += gradient
            matrix *= 1 - rate * _WEIGHT_DECAY
            matrix -= rate * _orthogonalised(gradient + 0.9 * momentum)
    return network


def targets(steps: np.ndarray) -> np.ndarray:
    """(n, 6, LENGTH): a narrow bell at each mark, or zeros where there is none in the view."""
    inside = (steps >= 0) & (steps <= LENGTH - 1)
    distance = (np.arange(LENGTH, dtype=np.float32) - np.where(inside, steps, 0)[..., None]) / _MARK_SD_STEPS
    bells = np.exp(-np.minimum(np.square(distance) / 2, 30))
    return bells * (inside / bells.sum(axis=-1))[..., None]


def gradients(network: Network, batch: Examples) -> list[np.ndarray]:
    """Of the summed cross-entropies of the boundaries' places and of the waves' presence."""
    tape: list[tuple[np.ndarray, ...]] = []
    outputs = run(network, batch.inputs, tape)
    places, odds = beliefs(outputs)
    wanted = targets(batch.steps)
    error = np.empty_like(outputs)
    error[..., :6] = (places * wanted.sum(axis=-1, keepdims=True) - wanted).mT
    error[..., 6:] = np.nan_to_num(special.expit(odds) - batch.present)[:, None] / LENGTH

    count = len(outputs)
    slope, shortcuts, result = error.reshape(count, -1), {}, []
    for depth in reversed(range(len(LAYERS))):
        layer, (source, seen) = LAYERS[depth], tape[depth]
        if layer.adds is not None:
            shortcuts[layer.adds] = slope
        rows = slope.reshape(-1, layer.outputs)
        result.append(np.vstack([seen.T @ rows, np.ones(len(rows), rows.dtype) @ rows]))
        if depth:
            mirrored = network[depth][:-1].reshape(layer.taps, -1, layer.outputs)[::-1].mT
            spread = patches(rows.reshape(count, layer.rows, -1), layer.taps)
            slope = (spread @ mirrored.reshape(spread.shape[1], -1)).reshape(count, -1)
            slope *= source > 0
            if depth in shortcuts:
                slope += shortcuts[depth]
    return result[::-1]


def _orthogonalised(matrix: np.ndarray) -> np.ndarray:
    """Bring the singular values near 1 by Newton-Schulz steps, with Keller Jordan's coefficients."""
    if matrix.shape[0] < matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    matrix = matrix / (np.linalg.norm(matrix) + 1e-12)
    for _ in range(4):
        gram = matrix.T @ matrix
        matrix = 3.4445 * matrix + matrix @ (2.0315 * gram @ gram - 4.775 * gram)
    return matrix
