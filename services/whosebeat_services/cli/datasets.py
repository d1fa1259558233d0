"""`datasets fetch`: download the public data sets."""

import argparse
import os
from pathlib import Path

from whosebeat.errors import InputError
from whosebeat_services.base.terminal import print_result, tracking
from whosebeat_services.cli.arguments import Commands, add_command, add_json_flag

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


def _fetch(args: argparse.Namespace) -> None:
    from whosebeat_services.operations.fetching import fetch_data_set

    folder = args.data or os.environ.get("WHOSEBEAT_DATA")
    if not folder:
        raise InputError("no data folder; give --data or set WHOSEBEAT_DATA")
    for name in dict.fromkeys(args.names or DATA_SETS):
        version, target = DATA_SETS[name], Path(folder, name)
        with tracking() as track:
            counts = fetch_data_set(args.mirror, name, version, target, track)
        tally = f"{counts['downloaded']} files downloaded, {counts['kept']} kept"
        facts = {"name": name, "version": version, "path": str(target), **counts}
        print_result(args.json, facts, f"{name} {version} is in {target}: {tally}")
