"""Samples in the 16-bit counts that a device sent. Ingest passes them on without converting them."""

from functools import cached_property

import numpy as np

from whosebeat.recording import Recording

LARGEST_STEP_MV = 1000
"""Up to here no count overflows, so there is nothing to check in the samples."""
_COUNT = np.dtype("<i2")


def millivolts(counts: bytes, lead_count: int, step_mv: float, missing: int | None) -> np.ndarray:
    rows = np.frombuffer(counts, _COUNT).reshape(lead_count, -1)
    samples = (rows * step_mv).astype(np.float32)
    if missing is not None:
        samples[rows == missing] = np.nan
    return samples


def lead_after_lead(interleaved: bytes, lead_count: int) -> bytes:
    shape = lead_count, len(interleaved) // (2 * lead_count)
    # `tobytes` alone would reorder them too, but a sample at a time.
    return np.ndarray(shape, _COUNT, interleaved, 0, None, "F").copy().tobytes()


class CountedRecording(Recording):
    """Its `samples` are worked out when they are first asked for."""

    counts: bytes
    """Little-endian, one lead after another."""
    step_mv: float
    missing: int | None

    def __init__(self, counts: bytes, step_mv: float, missing: int | None, fs: float, leads: tuple[str, ...]):
        """The leads must be in their standard spelling."""
        vars(self).update(counts=counts, step_mv=step_mv, missing=missing, fs=fs, leads=leads)

    @cached_property
    def samples(self) -> np.ndarray:
        return millivolts(self.counts, len(self.leads), self.step_mv, self.missing)

    @property
    def duration_s(self) -> float:
        return sample_count(self) // len(self.leads) / self.fs


def sample_count(rec: Recording) -> int:
    """Over all leads."""
    return len(rec.counts) // 2 if isinstance(rec, CountedRecording) else rec.samples.size
