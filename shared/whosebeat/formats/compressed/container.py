"""The bytes of a `.wbz` file, and every check that comes before decoding."""

import struct
import zlib
from datetime import datetime
from typing import Annotated

import msgspec
import numpy as np

from whosebeat.errors import InputError
from whosebeat.formats.compressed import MAGIC
from whosebeat.leads import canonical_leads
from whosebeat.methods.jpeg2000.codestream import SMALLEST_SIDE, parse
from whosebeat.methods.jpeg2000.image import BEATS, COLUMNS, FS, LENGTH_BITS
from whosebeat.packing import pack, unpack

FORMAT_VERSION = 1
MOST_SAMPLES = 2**29
"""Over all leads: two gigabytes once decompressed, or a day of 12 leads at 500 Hz."""

_HEAD = struct.Struct(">4sHI")
_FS_RANGE = (1, 100_000)
_LARGEST_MV = 1e9
_SHORTEST_MEAN_BEAT = 16  # 480 a minute. It bounds the number of images in a span of time.
_BIT_VALUES = 1 << np.arange(LENGTH_BITS)[::-1]

_Index = Annotated[int, msgspec.Meta(ge=0)]


class Strip(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """Up to `BEATS` beats of all leads."""

    packed_lengths: bytes
    packed_ranges: bytes
    images: list[bytes]
    """A codestream for each pair of leads; an odd last lead has its own."""

    @classmethod
    def of(cls, lengths: np.ndarray, ranges: np.ndarray, images: list[bytes]) -> "Strip":
        bits = (lengths[:, None] & _BIT_VALUES) > 0
        return cls(np.packbits(bits).tobytes(), ranges.astype(">f4").tobytes(), images)

    @property
    def lengths(self) -> np.ndarray:
        """Of each beat, in samples at `FS`."""
        bits = np.unpackbits(np.frombuffer(self.packed_lengths, np.uint8))
        return bits[: len(bits) // LENGTH_BITS * LENGTH_BITS].reshape(-1, LENGTH_BITS) @ _BIT_VALUES

    @property
    def ranges(self) -> np.ndarray:
        """(leads, 2): the millivolts that black and white stand for."""
        return np.frombuffer(self.packed_ranges, ">f4").reshape(-1, 2)


class Container(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """Unknown fields are refused: a misspelt `patient_id` would otherwise switch the check off unseen."""

    fs: float
    count: int
    leads: list[str]
    strips: list[Strip]
    gaps: list[tuple[_Index, _Index, _Index]] = []
    """Runs of missing samples: the lead, the first sample, and the one after the last."""
    prd: float | None = None
    start: Annotated[datetime, msgspec.Meta(tz=True)] | None = None
    patient_id: str | None = None
    ward: str | None = None
    bed: str | None = None


def coded_count(count: int, fs: float) -> int:
    """How many samples at `FS` span the same time."""
    return max(1, round(count * FS / fs))


def rows_per_lead(beats: int, leads: int) -> int:
    """Four wavelet levels need an image of 16 rows, so a short one is padded."""
    return max(beats, SMALLEST_SIDE // leads)


def check_size(fs: float, count: int, leads: int, most_samples: int = MOST_SAMPLES) -> None:
    if not _FS_RANGE[0] <= fs <= _FS_RANGE[1]:
        raise InputError(f"a compressed ECG has a rate from {_FS_RANGE[0]} to {_FS_RANGE[1]} Hz, not {fs:g}")
    if count < 1:
        raise InputError("a compressed ECG needs at least one sample")
    if leads * max(count, coded_count(count, fs)) > most_samples:
        raise InputError(
            f"{leads} leads of {count / fs:.0f} s at {fs:g} Hz are over the limit of {most_samples} samples "
            "for a compressed ECG; compress it in parts"
        )


def dump(container: Container) -> bytes:
    content = pack(container)
    return _HEAD.pack(MAGIC, FORMAT_VERSION, zlib.crc32(content)) + content


def load(data: bytes, most_samples: int = MOST_SAMPLES) -> Container:
    """Open and check a container, its codestreams included. Raises `InputError` with the cause."""
    if len(data) < _HEAD.size or not data.startswith(MAGIC):
        raise InputError("not a compressed ECG: it lacks the header that `whosebeat compress` writes")
    _, version, checksum = _HEAD.unpack_from(data)
    if version != FORMAT_VERSION:
        raise InputError(
            f"the compressed ECG has format version {version}; this release reads {FORMAT_VERSION}"
        )
    if zlib.crc32(content := data[_HEAD.size :]) != checksum:
        raise InputError("the compressed ECG is damaged or cut short: its checksum is wrong")
    container = unpack(content, Container)
    leads = len(canonical_leads(container.leads))
    check_size(container.fs, container.count, leads, most_samples)
    _check_gaps(container)
    expected = coded_count(container.count, container.fs)
    if len(container.strips) > 1 + expected // (BEATS * _SHORTEST_MEAN_BEAT):
        raise InputError("the compressed ECG has more strips than a heart could fill in its time")
    total = sum(_checked_length(strip, leads) for strip in container.strips)
    if total != expected:
        raise InputError(f"the compressed ECG's beats add up to {total} samples at {FS:g} Hz, not {expected}")
    return container


def _check_gaps(container: Container) -> None:
    reached = (0, 0)
    for lead, first, end in container.gaps:
        if (lead, first) < reached or lead >= len(container.leads) or not first < end <= container.count:
            raise InputError("the compressed ECG's gaps must be in order, apart, and inside the recording")
        reached = (lead, end)


def _checked_length(strip: Strip, leads: int) -> int:
    beats = 8 * len(strip.packed_lengths) // LENGTH_BITS
    if not 0 < beats <= BEATS or not strip.lengths.all():
        raise InputError(f"a strip of a compressed ECG must have 1 to {BEATS} beats, and none of length 0")
    if len(strip.packed_ranges) != 8 * leads or not (np.abs(strip.ranges) <= _LARGEST_MV).all():
        raise InputError("a strip of a compressed ECG must have a range in millivolts for each lead")
    if len(strip.images) != (leads + 1) // 2:
        raise InputError("a strip of a compressed ECG must have an image for each pair of leads")
    for pair, image in enumerate(strip.images):
        shown = min(2, leads - 2 * pair)
        expected, shape = (shown * rows_per_lead(beats, shown), COLUMNS), parse(image).layout.shape
        if shape != expected:
            raise InputError(f"an image of the compressed ECG has {shape} pixels; its beats need {expected}")
    return int(strip.lengths.sum())
