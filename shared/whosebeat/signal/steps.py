"""Filtered samples as the whole steps that they are, for `packing.pack_in_steps`."""

import numpy as np

from whosebeat.kernels import kernel_for
from whosebeat.packing import NAN_STEP, STEPS_PER_MV

_FURTHEST = np.float32(-NAN_STEP - 1)


def as_steps(samples: np.ndarray) -> np.ndarray | None:
    """Flat, in 16 bits. None if that would lose something."""
    if samples.dtype != np.float32 or not samples.size:
        return None
    steps = np.empty(samples.size, "<i2")
    return steps if _fill_steps(samples.ravel(), steps) else None


@kernel_for("f4[::1], i2[::1]")
def _fill_steps(samples: np.ndarray, steps: np.ndarray) -> bool:
    is_exact = True
    for at in range(len(samples)):
        scaled = samples[at] * np.float32(STEPS_PER_MV)
        fits = (abs(scaled) <= _FURTHEST) & (np.rint(scaled) == scaled)
        steps[at] = np.int32(scaled if fits else np.float32(NAN_STEP))
        is_exact &= fits | np.isnan(scaled)
    return is_exact
