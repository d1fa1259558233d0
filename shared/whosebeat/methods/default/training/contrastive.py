"""Trains the encoder. The network is small enough for plain NumPy on one core."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from whosebeat.methods.default.encoder import (
    WIDTH,
    Encoder,
    level_input,
    network_input,
    slope_input,
)
from whosebeat.methods.default.training.simulation import Hearts, Simulator, twelve_leads
from whosebeat.methods.default.waveform import standardise
from whosebeat.progress import Track, silent

STEPS = 14000
_HIDDEN = (256, 256, 128)
_PEOPLE = 320  # In a batch.
_STRENGTH = 1.25
_TEMPERATURE = 0.08
_LEARNING_RATE = 3e-3
_WEIGHT_DECAY = 0.1
_INVERTED_SHARE = 0.15  # Holter leads come in either polarity.


def train_encoder(hearts: Hearts, steps: int = STEPS, track: Track = silent) -> Encoder:
    waves = standardise(hearts.beats, hearts.rr_s)
    bases = [
        np.linalg.eigh(np.cov(inputs.T))[1][:, -WIDTH:] for inputs in (level_input(waves), slope_input(waves))
    ]
    centre = network_input(waves).mean(axis=0)
    layers = _train_network(Simulator(hearts, seed=0), centre, steps, track)
    layers[0][-1] -= centre @ layers[0][:-1]
    # Rounded as in the model file, so that the rest is fitted to the encoder that ships.
    return Encoder(
        *([part.astype(np.float16).astype(np.float32) for part in parts] for parts in (bases, layers))
    )


def _train_network(simulator: Simulator, centre: np.ndarray, steps: int, track: Track) -> list[np.ndarray]:
    """AdamW on the InfoNCE loss, with a warm-up and a linear decay."""
    layers = [
        np.vstack(
            [simulator.rng.normal(0, np.sqrt(2 / inputs), (inputs, outputs)), np.zeros(outputs)], dtype="f4"
        )
        for inputs, outputs in pairwise([len(centre), *_HIDDEN, WIDTH])
    ]
    means, squares = ([np.zeros_like(layer) for layer in layers] for _ in range(2))
    for step, batch in zip(track(range(steps), "Training the network"), _batches(simulator), strict=False):
        rate = _LEARNING_RATE * min(1, (step + 1) / 30) * (1 - step / steps)
        for layer, gradient, mean, square in zip(
            layers, gradients(layers, batch - centre), means, squares, strict=True
        ):
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient * gradient - square)
            layer -= rate * (
                mean / np.sqrt(square / (1 - 0.99 ** (step + 1)) + 1e-16) + _WEIGHT_DECAY * layer
            )
    return layers


def _batches(simulator: Simulator) -> Iterator[np.ndarray]:
    """Two visits of each person, on one lead: the first visits, then the second."""
    while True:
        people = simulator.new_people(_PEOPLE)
        visits = twelve_leads(simulator.revisit(people.take(np.tile(np.arange(_PEOPLE), 2)), _STRENGTH))
        inverted = np.tile(simulator.rng.random((_PEOPLE, 12)) < _INVERTED_SHARE, (2, 1))
        visits.beats[inverted] *= -1
        yield from (
            network_input(standardise(visits.beats, visits.rr_s))
            .reshape(2 * _PEOPLE, 12, -1)
            .transpose(1, 0, 2)
        )


def run_network(inputs: np.ndarray, layers: list[np.ndarray]) -> list[np.ndarray]:
    """Return every layer's input, which the gradients need, and then the output."""
    activations = [inputs]
    for depth, layer in enumerate(layers, 1):
        output = activations[-1] @ layer[:-1]
        output += layer[-1]
        activations.append(output if depth == len(layers) else np.maximum(output, 0, out=output))
    return activations


def gradients(layers: list[np.ndarray], batch: np.ndarray) -> list[np.ndarray]:
    """Of the mean cross-entropy of finding each row's other visit among all the other rows."""
    *inputs, output = run_network(batch, layers)
    length = np.linalg.norm(output, axis=1, keepdims=True)
    codes, rows = output / length, np.arange(len(batch))
    error = np.exp((codes / _TEMPERATURE) @ codes.T)
    error[rows, rows] = 0
    error /= error.sum(axis=1, keepdims=True)
    error[rows, np.roll(rows, len(rows) // 2)] -= 1
    slope = (error @ codes + error.T @ codes) / (_TEMPERATURE * len(batch))
    slope = (slope - codes * (slope * codes).sum(axis=1, keepdims=True)) / length

    result = []
    for depth in reversed(range(len(layers))):
        result.append(np.vstack([inputs[depth].T @ slope, slope.sum(axis=0)]))
        if depth:
            slope = (slope @ layers[depth][:-1].T) * (inputs[depth] > 0)
    return result[::-1]
