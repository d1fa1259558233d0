"""`reproduce`: a paper's experiment, with its figures beside ours."""

import argparse
from pathlib import Path

from whosebeat.methods.registry import PUBLISHED
from whosebeat_services.base.terminal import note, print_json, say, tracking
from whosebeat_services.cli.arguments import Commands, add_command, add_json_flag

_DETAILS = """\
Rates are in percent. A dash (null in JSON) stands where the paper prints no figure, or where
the data for ours is not in the data folder. docs/research/methods.md lists each departure from a paper."""


def register(commands: Commands) -> None:
    parser = add_command(commands, "reproduce", _reproduce, "run a paper's experiment again", _DETAILS)
    parser.add_argument("method", choices=PUBLISHED, metavar="METHOD", help=", ".join(PUBLISHED))
    parser.add_argument("--data", type=Path, metavar="DIR", help="PhysioNet data sets ($WHOSEBEAT_DATA)")
    parser.add_argument("--plots", type=Path, metavar="DIR", help="draw the paper's plots here")
    parser.add_argument("--short", action="store_true", help="fewer people and trials, as a quick check")
    add_json_flag(parser)


def _reproduce(args: argparse.Namespace) -> None:
    from whosebeat.evaluation.datasets import data_folder
    from whosebeat.evaluation.reproduce import Row, Run, reproduce

    data = data_folder(args.data)
    if args.plots:
        args.plots.mkdir(parents=True, exist_ok=True)  # Fails now, and not after the work.
    with tracking() as track:
        rows = reproduce(Run(args.method, data, args.short, args.plots, track))
    if args.json:
        print_json([Row(row.setting, _rounded(row.paper), _rounded(row.measured)) for row in rows])
    else:
        say(f"{'Paper':>9} {'Measured':>9}  Setting", "bold")
        for row in rows:
            say(f"{_cell(row.paper)} {_cell(row.measured)}  {row.setting}")
    if args.plots and any(args.plots.glob("*.png")):
        note(f"The plots are in {args.plots}")


def _rounded(figure: float | None) -> float | None:
    return None if figure is None else round(float(figure), 4)


def _cell(figure: float | None) -> str:
    return f"{'-':>9}" if figure is None else f"{figure:9.2f}"
