"""Commands for stored ECGs, which need no running system: `screen` and `datasets fetch`."""

import argparse
from pathlib import Path

from whosebeat_services.cli.arguments import Commands, add_command, add_json_flag, number_from
from whosebeat_services.cli.client_commands import ARCHIVE_LAYOUT, add_reading_flags

PHYSIONET = "https://physionet.org/files"
DATA_SETS = {
    "afpdb": "1.0.0",
    "challenge-2015": "1.0.0",
    "ecgiddb": "1.0.0",
    "ludb": "1.0.1",
    "mimic-iv-ecg-demo": "0.1",
    "mitdb": "1.0.0",
    "nstdb": "1.0.0",
    "ptb-xl": "1.0.3",
    "ptbdb": "1.0.0",
    "svdb": "1.0.0",
    "vfdb": "1.0.0",
}


def register(commands: Commands) -> None:
    details = (
        f"{ARCHIVE_LAYOUT}\n\nIt changes no file, and needs no running system.\n"
        "Exit code 0: nothing is suspicious. 1: something is.\n"
        "3: nothing is, but some were not screened."
    )
    screen = add_command(commands, "screen", _screen, "list stored ECGs that are probably misfiled", details)
    screen.add_argument("source", type=Path, metavar="DIR", help="a folder, or a manifest")
    screen.add_argument(
        "--from-probability",
        type=number_from(0, 1),
        metavar="P",
        help="list those at least this likely to be misfiled (0.5); 0 lists all",
    )
    screen.add_argument("--csv", type=Path, metavar="FILE", help="also write the list here; - prints only it")
    add_reading_flags(screen)
    add_json_flag(screen)

    datasets = commands.add_parser("datasets", help="download the public data sets")
    actions = datasets.add_subparsers(title="commands", required=True, metavar="COMMAND")
    details = (
        f"data sets: {', '.join(DATA_SETS)}\n\nEvery file is checked against PhysioNet's SHA-256 list.\n"
        "Run it again to resume. Each set has its own licence, and asks to be cited."
    )
    fetch = add_command(actions, "fetch", _fetch, "download data sets from PhysioNet", details)
    fetch.add_argument("names", nargs="*", type=_data_set, metavar="NAME", help="default: all, several GB")
    fetch.add_argument("--data", type=Path, metavar="DIR", help="where to (default: $WHOSEBEAT_DATA)")
    fetch.add_argument("--mirror", default=PHYSIONET, metavar="URL", help="where from (%(default)s)")
    add_json_flag(fetch)


def _data_set(name: str) -> str:
    if name not in DATA_SETS:
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(DATA_SETS)}")
    return name


def _screen(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.screening import screen

    return screen(args)


def _fetch(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.fetching import fetch

    return fetch({name: DATA_SETS[name] for name in args.names or DATA_SETS}, args)
