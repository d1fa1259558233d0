"""The trained model, and its file."""

import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from whosebeat.methods.default.encoder import Encoder
from whosebeat.model_files import open_arrays, save_arrays

FORMAT_VERSION = 1
SHIPPED_PATH = Path(__file__).with_name("model.npz")


@dataclass(frozen=True, eq=False)
class Population:
    """How hearts differ from each other and from themselves, over the 12 standard leads.

    It is Gaussian, so the model for fewer leads is a part of these matrices and needs no training.
    """

    mean: np.ndarray
    """(VIEWS, 12, WIDTH)"""
    total: np.ndarray
    """(VIEWS, 12 x WIDTH, 12 x WIDTH): the covariance between people."""
    within: np.ndarray
    """The covariance between one person's visits."""
    cohort: np.ndarray
    """(people, 12, VIEWS, WIDTH): the crowd in which a score is ranked."""


@dataclass(frozen=True, eq=False)
class Model:
    encoder: Encoder
    population: Population
    calibration: np.ndarray
    """See `calibration.mixed_ratios`."""


@cache
def shipped_model() -> Model:
    """The model in the package, or the one that `WHOSEBEAT_MODEL` names."""
    return load_model(Path(os.environ.get("WHOSEBEAT_MODEL") or SHIPPED_PATH))


def save_model(model: Model, path: Path) -> None:
    """Write plain arrays: half-precision weights, one triangle of each covariance and a cohort in bytes."""
    population = model.population
    step = np.abs(population.cohort).max(axis=(0, 1)) / 127
    arrays = {f"basis{index}": basis.astype(np.float16) for index, basis in enumerate(model.encoder.bases)}
    arrays |= {f"layer{index}": layer.astype(np.float16) for index, layer in enumerate(model.encoder.layers)}
    arrays |= {
        "mean": population.mean,
        "total": np.tril(population.total).astype(np.float16),
        "within": np.tril(population.within).astype(np.float16),
        "cohort": np.rint(population.cohort / step).astype(np.int8),
        "cohort_step": step,
        "calibration": model.calibration,
    }
    save_arrays(path, FORMAT_VERSION, arrays)


def load_model(path: Path) -> Model:
    with open_arrays(path, FORMAT_VERSION, "model", "whosebeat train") as file:
        arrays = {name: file[name].astype(np.float32) for name in sorted(file)}
        total, within = (arrays[name] + np.tril(arrays[name], -1).mT for name in ("total", "within"))
        return Model(
            Encoder(*([arrays[name] for name in arrays if name[:5] == kind] for kind in ("basis", "layer"))),
            Population(arrays["mean"], total, within, arrays["cohort"] * arrays["cohort_step"]),
            arrays["calibration"],
        )
