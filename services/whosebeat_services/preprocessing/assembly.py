"""Turns one stream's chunks, as they really arrive, into windows.

The windows depend only on the messages and their order, never on batching or on the time of processing.
So a replay after a crash gives the same windows again.
"""

import bisect
import math

import msgspec
import numpy as np

from whosebeat.signal.windows import WINDOW_S
from whosebeat_services.base.clock import SECOND_US
from whosebeat_services.contracts.limits import JITTER_US
from whosebeat_services.contracts.messages import Chunk, CountedChunk, Timeout, WindowInfo
from whosebeat_services.preprocessing.late_chunks import LateChunks
from whosebeat_services.preprocessing.windowing import Cut, Run, Stretch, jitter_allowed_us
from whosebeat_services.stores.erasures import Erased

# How long a finished window waits, by the wall clock, for a chunk that may only be out of order.
FIRST_CHUNK_WAIT_US = 1 * SECOND_US
GAP_WAIT_US = 3 * SECOND_US

_MOST_HELD_US = 180 * SECOND_US  # Three of the longest chunks. These two bound a stream's memory.
_MOST_HELD_CHUNKS = 2000
_LONGEST_FILLED_GAP_US = 60 * SECOND_US  # After a longer one, windows count from the next chunk.
_WINDOW_US = round(WINDOW_S * SECOND_US)


class RawWindow(msgspec.Struct, frozen=True, gc=False):
    info: WindowInfo
    samples: np.ndarray
    fs: float
    leads: tuple[str, ...]


class Assembled(msgspec.Struct):
    windows: list[RawWindow]
    irregularities: list[str]


class Assembler(msgspec.Struct):
    epoch: int | None = None
    sequence: int = 0
    clock_jumps: int = 0
    run: Run | None = None
    held: list[Chunk] = []
    """Chunks that wait for an earlier one, by their start."""
    late: LateChunks = msgspec.field(default_factory=LateChunks)
    unjudged_s: float = 0.0
    """Signal that was dropped at the ends of runs since the last window."""

    def feed(self, message: Chunk | Timeout) -> Assembled:
        result = Assembled([], [])
        if isinstance(message, Chunk):
            self.epoch = message.received_us if self.epoch is None else self.epoch
            if not self._is_late(message):
                self.late.end_streak()
                bisect.insort(self.held, message, key=lambda chunk: chunk.start_us)
            elif since_jump := self.late.add(message):
                self._follow_clock_back(since_jump, result)
            else:
                result.irregularities.append("late")
        while self.held and self._may_release(message.received_us):
            self._place(self.held.pop(0), result)
        return result

    def stretch(self) -> Stretch | None:
        """One that takes the coming chunks, up to the first that may bring a window."""
        if not self.held:
            return self.run.stretch() if self.run else None
        last = self.held[-1]
        missing = math.floor((self._window_end_us - JITTER_US - last.end_us) * last.fs / SECOND_US)
        is_quiet = missing > 0 and self.deadline_us() is None
        return Stretch((last.fs, last.leads, last.claimed), last.end_us, missing) if is_quiet else None

    def feed_stretch(self, stretch: Stretch, last: Chunk | CountedChunk) -> Assembled | None:
        """A quicker `feed` for each of its chunks, up to `last`. None if that cannot be done."""
        if not (stretch.is_plain and (own := self.stretch()) and own.origin == stretch.origin):
            return None
        result = Assembled([], [])
        if self.held:
            # Only a stream's first chunk, and only if `last` ends the wait for an earlier one.
            is_whole = stretch.next_us >= self._window_end_us - JITTER_US
            has_waited = last.received_us >= self.held[0].received_us + FIRST_CHUNK_WAIT_US
            if self.run or len(self.held) > 1 or not (is_whole and has_waited):
                return None
            self._place(self.held.pop(), result)
        assert self.run
        self.late.end_streak()
        self._emit(self.run, self.run.add_stretch(stretch, last), last, result)
        return result

    def forget(self, erased: Erased) -> bool:
        """Drop the signal that was sent under a patient's name before their erasure. Say if there was any."""
        found = False
        for chunks in filter(None, (self.held, self.late.streak)):
            kept = [chunk for chunk in chunks if not erased.since(chunk.claimed, chunk.received_us)]
            found, chunks[:] = found or len(kept) < len(chunks), kept
        if self.run and erased.since(self.run.claimed, self.run.received_us):
            found, self.run = True, self.run.emptied()
        return found

    def deadline_us(self) -> int | None:
        """When to stop waiting for a missing chunk; None while the wait holds no verdict up."""
        if not self.held:
            return None
        whole_us = self._window_end_us - JITTER_US
        if all(chunk.end_us < whole_us for chunk in reversed(self.held)):
            return None
        return self.held[0].received_us + (GAP_WAIT_US if self.run else FIRST_CHUNK_WAIT_US)

    @property
    def _window_end_us(self) -> int:
        return self.run.window_end_us if self.run else self.held[0].start_us + _WINDOW_US

    def _is_late(self, chunk: Chunk) -> bool:
        return self.run is not None and chunk.end_us <= self.run.next_us + jitter_allowed_us(
            chunk.duration_us
        )

    def _may_release(self, now_us: int) -> bool:
        first = self.held[0]
        if self.run and first.start_us <= self.run.next_us + jitter_allowed_us(first.duration_us):
            return True
        if len(self.held) > _MOST_HELD_CHUNKS or self.held[-1].end_us - first.start_us > _MOST_HELD_US:
            return True
        deadline_us = self.deadline_us()
        return deadline_us is not None and deadline_us <= now_us

    def _place(self, chunk: Chunk, result: Assembled) -> None:
        if self._is_late(chunk):
            result.irregularities.append("late")
            return
        run = self.run or Run.starting_with(chunk, chunk.start_us, 0.0)
        gap_us = chunk.start_us - run.next_us
        if gap_us > jitter_allowed_us(chunk.duration_us):
            result.irregularities.append("gap")
        else:
            gap_us = 0
        if gap_us > _LONGEST_FILLED_GAP_US or not run.is_continued_by(chunk):
            self._finish(run, chunk, result)
            run = Run.starting_with(chunk, run.next_us + gap_us, run.elapsed_s + gap_us / SECOND_US)
        elif gap_us:
            self._emit(run, run.add_gap(chunk.start_us), chunk, result)
        self._emit(run, run.add_chunk(chunk), chunk, result)
        self.run = run

    def _follow_clock_back(self, chunks: list[Chunk], result: Assembled) -> None:
        fingerprints = self.late.fingerprints
        while self.held:
            self._place(self.held.pop(0), result)
        assert self.run, "no chunk is late before the first has been placed"
        self._finish(self.run, chunks[0], result)
        self.late.fingerprints = fingerprints  # The old clock's times mean nothing from here on.
        self.clock_jumps += 1
        result.irregularities.append("clock_jump")
        # Nobody knows how much time really passed, so the matcher is shown a gap.
        self.run = Run.starting_with(chunks[0], chunks[0].start_us, self.run.elapsed_s + WINDOW_S)
        for chunk in chunks:
            self._place(chunk, result)

    def _finish(self, run: Run, trigger: Chunk, result: Assembled) -> None:
        # A scrap of signal would only flash `poor_signal`. But scraps add up, so that a stream
        # whose claim or leads never hold for a whole window does not fall silent.
        self.unjudged_s += run.filled / run.fs
        if run.filled and self.unjudged_s >= WINDOW_S / 2:
            self._emit(run, [run.remainder()], trigger, result)

    def _emit(self, run: Run, cuts: list[Cut], trigger: Chunk | CountedChunk, result: Assembled) -> None:
        for cut in cuts:
            info = WindowInfo(
                stream_id=trigger.stream_id,
                epoch=self.epoch or 0,
                sequence=self.sequence,
                clock_jumps=self.clock_jumps,
                start_s=cut.start_s,
                end_s=cut.end_s,
                end_us=cut.end_us,
                claimed=run.claimed,
                ward=run.ward,
                bed=run.bed,
                received_us=trigger.received_us,
            )
            result.windows.append(RawWindow(info, cut.samples, run.fs, run.leads))
            self.late.remember(cut.samples, run.fs, cut.end_us)
            self.sequence += 1
            self.unjudged_s = 0.0
