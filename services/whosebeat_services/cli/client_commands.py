"""Commands that talk to a running system: `enroll`, `identify`, `verify`, `replay` and `watch`."""

import argparse
from pathlib import Path

from whosebeat.errors import InputError
from whosebeat_services.cli.arguments import Commands, add_command, add_json_flag, line_of_text, number_from

_FINDING = """\
The system is the one that `whosebeat up` runs on this machine, unless --url or
WHOSEBEAT_URL names another. That one needs WHOSEBEAT_ADMIN_TOKEN."""
ARCHIVE_LAYOUT = """\
A manifest is a CSV file with the columns patient_id and path, and optionally
fs, leads and unit. A folder is read by its manifest.csv if it has one, else
with a subfolder for each patient; a file outside those belongs to the patient
it names, or else to the one it is named after."""
_ENROLLING = f"""\
  whosebeat enroll PATIENT FILE    one recording
  whosebeat enroll PATIENT DIR     all of one patient's
  whosebeat enroll DIR             many patients, also from a MANIFEST

{ARCHIVE_LAYOUT}

Enrolling adds to what is known, and the same recording is kept only once, so
it is safe to run again. Exit code 1: some files of many were refused."""


def register(commands: Commands) -> None:
    enroll = _add(commands, "enroll", "teach the system patients' ECGs", _ENROLLING)
    enroll.set_defaults(run=_enroll)
    enroll.usage = "%(prog)s [options] [PATIENT] SOURCE"
    enroll.add_argument("first", metavar="PATIENT", help="the patient's id; leave it out for many patients")
    # With nargs="?", argparse would no longer take an option between the two.
    enroll.add_argument(
        "second", metavar="SOURCE", help="a recording, a folder or a manifest"
    ).required = False
    _add_part(enroll, 300)
    many = enroll.add_argument_group("for a folder or a manifest")
    many.add_argument("--report", type=Path, metavar="FILE.csv", help="write what became of each file")
    many.add_argument("--dry-run", action="store_true", help="only show whose each file is taken to be")

    details = "Exit code 0: identified. 1: unknown. 3: pending or poor_signal."
    _add_recording(_add(commands, "identify", "find whose ECG a recording is", details), 120)

    details = "Exit code 0: confirmed. 1: mismatch, or not enrolled. 3: pending or poor_signal."
    verify = _add(commands, "verify", "check that a recording is a given patient's", details)
    verify.add_argument("patient", type=line_of_text, metavar="PATIENT", help="the id that is claimed")
    _add_recording(verify, 120)

    details = "See the verdicts with `whosebeat watch`."
    replay = _add(commands, "replay", "send a recording as a bedside monitor would", details)
    _add_recording(replay, None)
    replay.add_argument("--stream", type=line_of_text, metavar="ID", help="default: the file's name")
    replay.add_argument("--patient", type=line_of_text, metavar="ID", help="the claim; default: none")
    replay.add_argument("--ward", type=line_of_text)
    replay.add_argument("--bed", type=line_of_text)
    replay.add_argument(
        "--speed", type=number_from(0), default=1, metavar="X", help="times real time; 0 is flat out (1)"
    )
    replay.add_argument("--chunk", type=number_from(0.1, 60), default=1, metavar="S", help="seconds each (1)")
    replay.add_argument("--ingest-url", metavar="URL", help="ingest's address, or WHOSEBEAT_INGEST_URL")

    details = "Prints each change of verdict, one alarm per mismatch or swap, and each check, until Ctrl-C."
    watch = _add(commands, "watch", "follow the verdicts live", details)
    watch.add_argument(
        "--stream", type=line_of_text, action="append", metavar="ID", help="only this one; may be repeated"
    )
    watch.add_argument("--all", action="store_true", help="every window, not only changes (--json always is)")


def _add(commands: Commands, name: str, summary: str, details: str) -> argparse.ArgumentParser:
    def run(args: argparse.Namespace) -> int:
        from whosebeat_services.cli import requests

        return requests.run(getattr(requests, name), args)

    parser = add_command(commands, name, run, summary, f"{details}\n\n{_FINDING}")
    parser.add_argument("--url", help="the api's address")
    parser.add_argument("--data-dir", type=Path, metavar="D", help="the one given to `up`, if any")
    add_json_flag(parser)
    return parser


def _enroll(args: argparse.Namespace) -> int:
    import asyncio

    from whosebeat_services.cli import requests
    from whosebeat_services.operations.enrolling import enroll_archive

    args.recording = Path(args.first if args.second is None else args.second)
    try:
        args.patient = None if args.second is None else line_of_text(args.first)
    except argparse.ArgumentTypeError as error:
        raise InputError(f"PATIENT {error}") from None
    if args.patient and not args.recording.is_dir():
        if args.report or args.dry_run:
            raise InputError("--report and --dry-run are for a folder or a manifest")
        return requests.run(requests.enroll, args)
    return asyncio.run(enroll_archive(None, args)) if args.dry_run else requests.run(enroll_archive, args)


def _add_recording(parser: argparse.ArgumentParser, default_s: int | None) -> None:
    formats = "WFDB, EDF, DICOM, HL7 aECG, FHIR, OpenSignals, CSV or text"
    parser.add_argument("recording", type=Path, metavar="FILE", help=formats)
    _add_part(parser, default_s)


def _add_part(parser: argparse.ArgumentParser, default_s: int | None) -> None:
    part = parser.add_argument_group("the part to use")
    part.add_argument("--start", type=number_from(0), default=0, metavar="S", help="seconds to skip (0)")
    part.add_argument(
        "--duration",
        type=number_from(0.1),
        default=default_s,
        metavar="S",
        help=f"at most this many seconds ({default_s or 'all'})",
    )
    add_reading_flags(parser)


def add_reading_flags(parser: argparse.ArgumentParser) -> None:
    lacking = parser.add_argument_group("what the file does not say")
    lacking.add_argument("--fs", type=float, metavar="HZ", help="the sampling rate")
    lacking.add_argument(
        "--leads",
        type=lambda text: text.split(","),
        metavar="II,V1",
        help="choose or name the leads, or CHANNEL=LEAD",
    )
    lacking.add_argument("--unit", help="mV, uV or V; for raw counts such as 2.44uV or 200/mV")
