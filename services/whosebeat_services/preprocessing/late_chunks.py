"""Tells chunks that are sent again, or too late, from a device whose clock has gone back.

Both put old times on the wire. The first must change nothing. The second is live signal, and dropping it
would leave a bed unwatched until its clock caught up. A fingerprint of each past window tells them apart,
however the samples are cut into chunks the second time.
"""

import struct
import zlib

import msgspec
import numpy as np

from whosebeat.signal.windows import WINDOW_S
from whosebeat_services.base.clock import SECOND_US, span_us
from whosebeat_services.contracts.messages import Chunk

_FINGERPRINT = struct.Struct("<qI")  # The time of its first sample, and a checksum.
_FINGERPRINT_SAMPLES = 32
_FINGERPRINTS_KEPT = 400  # More than the hour by which summer time ends.
_SEARCHED_S = 0.25
_ENOUGH_US = round(2 * WINDOW_S * SECOND_US)  # Certain to cover a fingerprint, where there are any.
_LONGEST_OUTAGE_US = 3600 * SECOND_US


class LateChunks(msgspec.Struct):
    fingerprints: bytes = b""
    streak: list[Chunk] = []
    """The late chunks in a row that follow on from each other."""
    unexplained_since_us: int | None = None

    def remember(self, samples: np.ndarray, fs: float, end_us: int) -> None:
        """Note a window that has been passed on."""
        middle = samples.shape[1] // 2
        probe = samples[:, middle : middle + _FINGERPRINT_SAMPLES]
        if probe.shape[1] == _FINGERPRINT_SAMPLES and np.count_nonzero(np.isnan(probe)) < probe.size:
            time_us = end_us - span_us(samples.shape[1] - middle, fs)
            kept = self.fingerprints[-_FINGERPRINT.size * (_FINGERPRINTS_KEPT - 1) :]
            self.fingerprints = kept + _FINGERPRINT.pack(time_us, _checksum(_comparable(probe)))

    def end_streak(self) -> None:
        self.streak, self.unexplained_since_us = [], None

    def add(self, chunk: Chunk) -> list[Chunk]:
        """Take a late chunk. Return the chunks since the clock went back, once it is clear that it did."""
        if self.streak and not _follows(self.streak[-1], chunk):
            if any(chunk.start_us == earlier.start_us for earlier in self.streak):
                return []
            self.end_streak()
        self.streak.append(chunk)
        if len(self.streak) < 2 or chunk.end_us - self.streak[0].start_us < _ENOUGH_US:
            return []
        streak, self.streak = self.streak, []
        if not self._is_new_signal(streak):
            return []
        self.fingerprints, self.unexplained_since_us = b"", None
        return streak

    def _is_new_signal(self, streak: list[Chunk]) -> bool:
        start_us, end_us, fs = streak[0].start_us, streak[-1].end_us, streak[0].fs
        known = list(_FINGERPRINT.iter_unpack(self.fingerprints))
        samples = _comparable(np.concatenate([chunk.samples for chunk in streak], axis=1))
        reach = round(_SEARCHED_S * fs)
        covered = False
        for time_us, checksum in known:
            at = round((time_us - start_us) * fs / SECOND_US)
            if reach <= at <= len(samples) - reach - _FINGERPRINT_SAMPLES:
                covered = True
                nearby = range(at - reach, at + reach + 1)
                if any(_checksum(samples[i : i + _FINGERPRINT_SAMPLES]) == checksum for i in nearby):
                    self.unexplained_since_us = None
                    return False
        before = [time_us for time_us, _ in known if time_us < end_us]
        after = [time_us for time_us, _ in known if time_us >= end_us]
        if covered or not before or (after and min(after) - max(before) > _LONGEST_OUTAGE_US):
            return True
        # These times fall in a gap. A gateway that fills one is soon done; a wrong clock carries on.
        if self.unexplained_since_us is None:
            self.unexplained_since_us = streak[0].received_us
        return streak[-1].received_us - self.unexplained_since_us >= _ENOUGH_US


def _follows(earlier: Chunk, chunk: Chunk) -> bool:
    alike = (chunk.fs, len(chunk.leads)) == (earlier.fs, len(earlier.leads))
    return alike and abs(chunk.start_us - earlier.end_us) <= min(chunk.duration_us // 2, SECOND_US // 4)


def _checksum(rows: np.ndarray) -> int:
    return zlib.crc32(rows.tobytes())


def _comparable(samples: np.ndarray) -> np.ndarray:
    """One row per instant, the same whatever the order of the leads."""
    rows = np.add(samples.T, np.float32(0), order="C")  # -0 becomes 0.
    rows[np.isnan(rows)] = 0
    rows.sort()
    return rows
