"""`compress` and `decompress`: between a recording and the JPEG 2000 form that ingest also takes."""

import argparse
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

from whosebeat_services.base.escaping import printable
from whosebeat_services.base.terminal import print_json, say, tracking
from whosebeat_services.cli.arguments import (
    Commands,
    add_command,
    add_json_flag,
    add_part_flags,
    excerpt,
    line_of_text,
    number_from,
)

if TYPE_CHECKING:
    from whosebeat_services.operations.compression import Written

_FIGURES = """\
The ratio is against 16-bit samples at the recording's own rate. PRD is the
root-mean-square difference from the original, in percent of its own spread.
The compression is lossy: it is for identification, not for diagnosis."""


def register(commands: Commands) -> None:
    packer = add_command(commands, "compress", _compress, "compress a recording with JPEG 2000", _FIGURES)
    packer.add_argument("recording", type=Path, metavar="FILE", help="the recording")
    packer.add_argument("output", type=Path, metavar="OUT.wbz", help="the file to write")
    packer.add_argument("--rate", type=number_from(0.08, 1), default=0.15, help="bytes per pixel (0.15)")
    add_part_flags(packer, None)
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


def _compress(args: argparse.Namespace) -> None:
    from whosebeat_services.operations.compression import compress_file

    labels = {"patient_id": args.patient, "ward": args.ward, "bed": args.bed}
    with tracking() as track:
        written = compress_file(
            args.recording, args.output, args.rate, excerpt(args), args.time, labels, args.force, track
        )
    _report(written, args.json)


def _decompress(args: argparse.Namespace) -> None:
    from whosebeat_services.operations.compression import decompress_file

    with tracking() as track:
        written = decompress_file(args.file, args.output, args.force, track)
    _report(written, args.json)


def _report(written: "Written", as_json: bool) -> None:
    output, packed, size = written
    ratio, duration_s = 2 * packed.count * len(packed.leads) / size, packed.count / packed.fs
    prd = None if packed.prd is None else round(packed.prd, 2)
    if as_json:
        facts = {"output": printable(str(output)), "duration_s": duration_s, "leads": packed.leads}
        print_json(facts | {"compressed_bytes": size, "ratio": round(ratio, 2), "prd": prd})
    else:
        say(f"Wrote {output}: {duration_s:g} s of {', '.join(packed.leads)}")
        say(f"{size:,} bytes compressed, ratio {ratio:.1f}, PRD {'unknown' if prd is None else f'{prd}%'}")
