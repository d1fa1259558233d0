"""Compresses a recording's file with JPEG 2000, and turns the result into a WFDB record."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from whosebeat.errors import InputError
from whosebeat.formats.compressed import coding, container
from whosebeat.formats.reading import read
from whosebeat.progress import Track, silent
from whosebeat.recording import Recording
from whosebeat_services.client.excerpts import Excerpt

_MISSING_SAMPLE = -(2**15)
_FINEST_GAIN = 1000.0


class Written(NamedTuple):
    file: Path
    packed: container.Container
    compressed_bytes: int


def compress_file(
    file: Path,
    output: Path,
    rate: float,
    part: Excerpt,
    time: datetime | None,
    labels: Mapping[str, str | None],
    force: bool = False,
    track: Track = silent,
) -> Written:
    """`rate` is in bytes per pixel. `time` is when the file begins, and not the part."""
    with _staged([output], force) as folder:
        whole = read(file, part.fs, part.leads, part.unit)
        rec = whole.slice(part.start_s, part.duration_s and part.start_s + part.duration_s)
        if not rec.samples.size:
            raise InputError(f"{file} lasts {whole.duration_s:g} s; give an earlier --start")
        packed = coding.compress(rec, rate, track)
        packed = replace(
            packed,
            prd=coding.prd(rec, coding.decompress(packed, track)),
            start=time and time + timedelta(seconds=round(part.start_s * rec.fs) / rec.fs),
            **labels,
        )
        size = (folder / output.name).write_bytes(container.dump(packed))
    return Written(output, packed, size)


def decompress_file(file: Path, output: Path, force: bool = False, track: Track = silent) -> Written:
    name = output.name.removesuffix(".hea").removesuffix(".dat")
    if not re.fullmatch(r"[-\w]+", name, re.ASCII):
        raise InputError(f"a WFDB record's name has only letters, digits, - and _, so it cannot be {name!r}")
    data, header = (output.with_name(name + suffix) for suffix in (".dat", ".hea"))
    with _staged([data, header], force) as folder:
        packed = container.load(content := file.read_bytes())
        _write_record(coding.decompress(packed, track), folder, name)
    return Written(header, packed, len(content))


@contextmanager
def _staged(files: Sequence[Path], force: bool) -> Iterator[Path]:
    """Lend a folder to write `files` in, and move them into place only when all went well."""
    for file in files:
        if file.is_dir() or not file.parent.is_dir():
            raise InputError(f"cannot write {file}: name a file in a folder that exists")
        if file.exists() and not (force and file.is_file()):
            raise InputError(f"{file} exists; choose another name, or replace it with --force")
    with TemporaryDirectory(prefix=".whosebeat-", dir=files[0].parent) as folder:
        yield Path(folder)
        for file in files:
            Path(folder, file.name).replace(file)


def _write_record(rec: Recording, folder: Path, name: str) -> None:
    import wfdb

    largest_mv = np.fmax.reduce(np.abs(rec.samples), axis=1, initial=1.0).astype(np.float64)
    gains = np.minimum(_FINEST_GAIN, 32_000 / largest_mv).round(6)
    digital = np.nan_to_num(np.rint(rec.samples.T * gains.astype(np.float32)), nan=_MISSING_SAMPLE)
    count = len(rec.leads)
    try:
        wfdb.wrsamp(
            name,
            rec.fs,
            ["mV"] * count,
            list(rec.leads),
            d_signal=digital.astype(np.int32),
            fmt=["16"] * count,
            adc_gain=gains.tolist(),
            baseline=[0] * count,
            write_dir=str(folder),
        )
    except ValueError as error:
        raise InputError(f"WFDB cannot hold this recording: {error}") from None
