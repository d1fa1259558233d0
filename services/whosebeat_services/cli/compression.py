"""`compress` and `decompress`: between a recording and the JPEG 2000 form that ingest also takes."""

import argparse
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from whosebeat.errors import InputError
from whosebeat_services.cli.arguments import Commands, add_command, add_json_flag, line_of_text, number_from

if TYPE_CHECKING:
    from whosebeat.formats.compressed.container import Container
    from whosebeat.recording import Recording

T = TypeVar("T")

_FIGURES = """\
The ratio is against 16-bit samples at the recording's own rate. PRD is the
root-mean-square difference from the original, in percent of its own spread.
The compression is lossy: it is for identification, not for diagnosis."""
_MISSING_SAMPLE = -(2**15)
_FINEST_GAIN = 1000.0


def register(commands: Commands) -> None:
    packer = add_command(commands, "compress", _compress, "compress a recording with JPEG 2000", _FIGURES)
    packer.add_argument("recording", type=Path, metavar="FILE", help="the recording")
    packer.add_argument("output", type=Path, metavar="OUT.wbz", help="the file to write")
    packer.add_argument("--rate", type=number_from(0.08, 1), default=0.15, help="bytes per pixel (0.15)")
    part = packer.add_argument_group("the part to use")
    part.add_argument("--start", type=number_from(0), default=0, metavar="S", help="seconds to skip (0)")
    part.add_argument(
        "--duration", type=number_from(0.1), metavar="S", help="at most this many seconds (all)"
    )
    lacking = packer.add_argument_group("what the file does not say")
    lacking.add_argument("--fs", type=float, metavar="HZ", help="the sampling rate")
    lacking.add_argument("--leads", type=lambda text: text.split(","), metavar="II,V1", help="the leads")
    lacking.add_argument("--unit", help="such as mV or uV")
    labels = packer.add_argument_group("for sending it to ingest")
    labels.add_argument("--time", type=_time, help="when FILE begins, such as 2026-01-05T10:00:00Z")
    labels.add_argument("--patient", type=line_of_text, metavar="ID", help="the claim; default: none")
    labels.add_argument("--ward", type=line_of_text)
    labels.add_argument("--bed", type=line_of_text)

    opener = add_command(commands, "decompress", _decompress, "turn a .wbz file into a WFDB record", _FIGURES)
    opener.add_argument("file", type=Path, metavar="FILE.wbz", help="what `compress` wrote")
    opener.add_argument("output", type=Path, metavar="OUT", help="the record to write: OUT.hea and OUT.dat")
    for parser in (packer, opener):
        parser.add_argument("--force", action="store_true", help="replace existing files")
        add_json_flag(parser)


def _time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        time = None
    if time is None or time.tzinfo is None or not 1970 <= time.year < 2200:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time with its zone, such as 2026-01-05T10:00:00Z"
        )
    return time


def _compress(args: argparse.Namespace) -> int:
    from msgspec.structs import replace

    from whosebeat.formats.compressed import coding, container
    from whosebeat.formats.reading import read

    with _staged([args.output], args.force) as folder:
        whole = read(args.recording, args.fs, args.leads, args.unit)
        rec = whole.slice(args.start, args.duration and args.start + args.duration)
        if not rec.samples.size:
            raise InputError(f"{args.recording} lasts {whole.duration_s:g} s; give an earlier --start")
        packed = coding.compress(rec, args.rate, _track)
        packed = replace(
            packed,
            prd=coding.prd(rec, coding.decompress(packed, _track)),
            start=args.time and args.time + timedelta(seconds=round(args.start * rec.fs) / rec.fs),
            patient_id=args.patient,
            ward=args.ward,
            bed=args.bed,
        )
        size = (folder / args.output.name).write_bytes(container.dump(packed))
    _report(args.output, packed, size, args.json)
    return 0


def _decompress(args: argparse.Namespace) -> int:
    from whosebeat.formats.compressed import coding, container

    name = args.output.name.removesuffix(".hea").removesuffix(".dat")
    if not re.fullmatch(r"[-\w]+", name, re.ASCII):
        raise InputError(f"a WFDB record's name has only letters, digits, - and _, so it cannot be {name!r}")
    data, header = (args.output.with_name(name + suffix) for suffix in (".dat", ".hea"))
    with _staged([data, header], args.force) as folder:
        packed = container.load(content := args.file.read_bytes())
        _write_record(coding.decompress(packed, _track), folder, name)
    _report(header, packed, len(content), args.json)
    return 0


@contextmanager
def _staged(files: Sequence[Path], force: bool) -> Iterator[Path]:
    """Lend a folder to write `files` in, and move them into place only when all went well."""
    from tempfile import TemporaryDirectory

    for file in files:
        if file.is_dir() or not file.parent.is_dir():
            raise InputError(f"cannot write {file}: name a file in a folder that exists")
        if file.exists() and not (force and file.is_file()):
            raise InputError(f"{file} exists; choose another name, or replace it with --force")
    with TemporaryDirectory(prefix=".whosebeat-", dir=files[0].parent) as folder:
        yield Path(folder)
        for file in files:
            Path(folder, file.name).replace(file)


def _write_record(rec: "Recording", folder: Path, name: str) -> None:
    import numpy as np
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


def _track(items: Sequence[T], description: str, /) -> Iterable[T]:
    from whosebeat_services.base.terminal import progress_bar

    with progress_bar() as bar:
        yield from bar.track(items, description=description)


def _report(output: Path, packed: "Container", size: int, as_json: bool) -> None:
    from whosebeat_services.base.terminal import print_json, printable, say

    ratio, duration_s = 2 * packed.count * len(packed.leads) / size, packed.count / packed.fs
    prd = None if packed.prd is None else round(packed.prd, 2)
    if as_json:
        facts = {"output": printable(str(output)), "duration_s": duration_s, "leads": packed.leads}
        print_json(facts | {"compressed_bytes": size, "ratio": round(ratio, 2), "prd": prd})
    else:
        say(f"Wrote {output}: {duration_s:g} s of {', '.join(packed.leads)}")
        say(f"{size:,} bytes compressed, ratio {ratio:.1f}, PRD {'unknown' if prd is None else f'{prd}%'}")
