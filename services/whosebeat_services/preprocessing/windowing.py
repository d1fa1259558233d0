"""Cuts samples that arrive in order into the windows that `monitor` would cut."""

from typing import Any

import msgspec
import numpy as np

from whosebeat.signal.windows import WINDOW_S, window_bounds
from whosebeat_services.base.clock import SECOND_US, span_us
from whosebeat_services.contracts.counted import millivolts
from whosebeat_services.contracts.limits import JITTER_US
from whosebeat_services.contracts.messages import Chunk, CountedChunk

_ROUNDING_US = 1_000  # Many devices give times in whole milliseconds.


class Cut(msgspec.Struct, frozen=True, gc=False):
    samples: np.ndarray
    start_s: float
    end_s: float
    end_us: int


class Run(msgspec.Struct):
    """A stretch of a stream with one rate, lead set and claim. Windows count from its first sample."""

    fs: float
    leads: tuple[str, ...]
    claimed: str | None
    ward: str | None
    bed: str | None
    offset_s: float
    """From the stream's first sample to the run's."""
    next_us: int
    """When the next sample is due. It follows the latest timestamp, so a drifting clock opens no gap."""
    index: int = 0
    filled: int = 0
    parts: list[np.ndarray] = []
    tail: np.ndarray = msgspec.field(default_factory=lambda: np.empty((0, 0), np.float32))
    received_us: int = 0
    """When ingest took its latest chunk."""

    @classmethod
    def starting_with(cls, chunk: Chunk, start_us: int, offset_s: float) -> "Run":
        return cls(chunk.fs, chunk.leads, chunk.claimed, chunk.ward, chunk.bed, offset_s, start_us)

    @property
    def elapsed_s(self) -> float:
        return self.offset_s + self.index * WINDOW_S + self.filled / self.fs

    @property
    def window_end_us(self) -> int:
        return self.next_us + span_us(self.missing, self.fs)

    def is_continued_by(self, chunk: Chunk) -> bool:
        return (chunk.fs, chunk.claimed, set(chunk.leads)) == (self.fs, self.claimed, set(self.leads))

    def add_gap(self, until_us: int) -> list[Cut]:
        count = round((until_us - self.next_us) * self.fs / SECOND_US)
        return self._append(np.full((len(self.leads), count), np.nan, np.float32), until_us)

    def add_chunk(self, chunk: Chunk) -> list[Cut]:
        """Append what is new in a chunk. Where it overlaps the run, the samples that came first stay."""
        self.ward, self.bed, self.received_us = chunk.ward, chunk.bed, chunk.received_us
        samples = chunk.samples
        if chunk.leads != self.leads:
            samples = samples[[chunk.leads.index(lead) for lead in self.leads]]
        return self._append(samples[:, self._overlap(chunk, samples) :], chunk.end_us)

    def stretch(self) -> "Stretch":
        """One without chunks, which begins where the run is now."""
        return Stretch((self.fs, self.leads, self.claimed), self.next_us, self.missing)

    def add_stretch(self, stretch: "Stretch", last: Chunk | CountedChunk) -> list[Cut]:
        """A quicker `add_chunk` for each chunk of a plain stretch that begins here and ends with `last`."""
        self.ward, self.bed, self.received_us = last.ward, last.bed, last.received_us
        cuts = self._append(stretch.samples(), stretch.next_us)
        self.tail = self.tail[:, -last.count :]
        if cuts:  # Or the rest would keep the whole window in memory.
            self.parts = [part.copy() for part in self.parts]
        return cuts

    def emptied(self) -> "Run":
        """A run that carries on from the same moment, without this one's claim and samples."""
        return Run(self.fs, self.leads, None, self.ward, self.bed, self.elapsed_s, self.next_us)

    def remainder(self) -> Cut:
        """The unfinished window. There must be one."""
        start_s = self.offset_s + self.index * WINDOW_S
        return Cut(np.concatenate(self.parts, axis=1), start_s, self.elapsed_s, self.next_us)

    @property
    def missing(self) -> int:
        """Samples until the window is whole."""
        first, end = window_bounds(self.index, self.fs)
        return end - first - self.filled

    @property
    def _tail_length(self) -> int:
        return round(JITTER_US * self.fs / SECOND_US + 1)

    def _overlap(self, chunk: Chunk, samples: np.ndarray) -> int:
        early_us = self.next_us - chunk.start_us
        if early_us <= _ROUNDING_US:
            return 0
        count = round(early_us * self.fs / SECOND_US)
        if early_us > jitter_allowed_us(chunk.duration_us):
            return count
        # By the clock this could be jitter or a short overlap; only an overlap repeats the samples.
        return count if np.array_equal(samples[:, :count], self.tail[:, -count:], equal_nan=True) else 0

    def _append(self, samples: np.ndarray, end_us: int) -> list[Cut]:
        self.next_us = end_us
        self.tail = samples[:, -self._tail_length :].copy()
        cuts = []
        while samples.shape[1]:
            missing = self.missing
            part, samples = samples[:, :missing], samples[:, missing:]
            self.parts.append(part)
            self.filled += part.shape[1]
            if part.shape[1] == missing:
                start_s, end_s = (self.offset_s + index * WINDOW_S for index in (self.index, self.index + 1))
                window_end_us = end_us - span_us(samples.shape[1], self.fs)
                cuts.append(Cut(np.concatenate(self.parts, axis=1), start_s, end_s, window_end_us))
                self.index, self.filled, self.parts = self.index + 1, 0, []
        return cuts


class Stretch:
    """Chunks that each follow on from the one before. Only the last of them may complete a window."""

    __slots__ = ("_kind", "_parts", "_scale", "is_plain", "missing", "next_us", "origin")

    def __init__(self, kind: tuple[float, tuple[str, ...], str | None], next_us: int, missing: int) -> None:
        """`kind` is the rate, the leads and the claim, and `missing` the samples that the window lacks."""
        self.origin = self._kind, self.next_us, self.missing = kind, next_us, missing
        self.is_plain = True
        """The chunks can be joined as they are: none may overlap another, and all have one scale."""
        self._parts: list[Any] = []
        """For each chunk its samples, or bytes that end with its counts; and then how many a lead has."""
        self._scale: tuple[float, int | None] | None = None

    def add(self, chunk: Chunk | CountedChunk, packed: bytes) -> bool:
        """False, with nothing changed, for a chunk that does not belong. `packed` is its message."""
        count, late_us = chunk.count, chunk.start_us - self.next_us
        duration_us = span_us(count, chunk.fs)
        if self.missing <= 0 or (late_us and abs(late_us) > jitter_allowed_us(duration_us)):
            return False
        if (chunk.fs, chunk.leads, chunk.claimed) != self._kind:
            return False
        scale = (chunk.step_mv, chunk.missing) if isinstance(chunk, CountedChunk) else None
        if not self._parts:
            self._scale = scale
        # A chunk of two roundings or less may lie mostly in the past, and is then dropped.
        if late_us < -_ROUNDING_US or duration_us <= 2 * _ROUNDING_US or scale != self._scale:
            self.is_plain = False
        if isinstance(chunk, CountedChunk):  # The message is kept anyway, so its counts need no copy.
            self._parts += packed if packed.endswith(chunk.counts) else chunk.counts, count
        else:
            self._parts += chunk.samples, count
        self.next_us, self.missing = chunk.start_us + duration_us, self.missing - count
        return True

    def samples(self) -> np.ndarray:
        parts, counts, leads = self._parts[::2], self._parts[1::2], len(self._kind[1])
        if self._scale is None:
            return np.concatenate(parts, axis=1)
        rows = [
            part[-2 * count * left : -2 * count * (left - 1) or None]
            for left in range(leads, 0, -1)
            for part, count in zip(parts, counts, strict=True)
        ]
        return millivolts(b"".join(rows), leads, *self._scale)


def jitter_allowed_us(chunk_us: int) -> int:
    return min(JITTER_US, chunk_us // 2)
