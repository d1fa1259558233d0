"""The command line of `load`."""

import argparse
from pathlib import Path

from whosebeat_services.cli.arguments import Commands, add_command, add_json_flag, number_from, whole_from

_DETAILS = """\
Every bed has a patient of its own, from the WFDB records of three minutes or more under
--records. When they run out, they are used again at another speed and with another shape of
beat. The first --patients are enrolled from their first minute, and the rest is streamed. If
that is more than the beds, the other records and simulated patients fill the gallery. Halfway,
some pairs of beds in a ward are exchanged. The system is found as `whosebeat replay` finds it.

The exit code is 1 unless the load was held: one verdict for every window, 99% of them within
--within, a delay that did not grow, and at least four in five beds judged rightly.

The alarms are real, and reach the system's webhooks, so run it before the wards depend on
the system. The patients' ids begin with load-, and an id always stands for the same heart.
They stay enrolled until a run with the same records, beds and patients, and --erase."""


def register(commands: Commands) -> None:
    load = add_command(commands, "load", _run, "send many beds, and check their verdicts", _DETAILS)
    load.add_argument(
        "--records", type=Path, action="append", required=True, metavar="DIR", help="may be repeated"
    )
    load.add_argument("--streams", type=whole_from(1), default=100, metavar="N", help="beds (100)")
    load.add_argument("--patients", type=whole_from(0), metavar="N", help="to enroll (as many as beds)")
    load.add_argument("--swaps", type=whole_from(0), metavar="N", help="beds exchanged, in pairs (1%%)")
    load.add_argument("--duration", type=number_from(20), default=120, metavar="S", help="of each bed (120)")
    load.add_argument("--chunk", type=int, choices=(1, 2, 5, 10), default=1, help="seconds in each (1)")
    load.add_argument("--fs", type=whole_from(100, 2000), default=250, metavar="HZ", help="as sent (250)")
    load.add_argument("--body", choices=("binary", "json"), default="binary", help="of a chunk (binary)")
    load.add_argument("--kafka", metavar="HOST:PORT", help="publish to ecg.raw there, and not by HTTP")
    load.add_argument("--within", type=number_from(0), default=2, metavar="S", help="the delay allowed (2)")
    load.add_argument("--enrolled", action="store_true", help="an earlier run has enrolled these patients")
    load.add_argument("--erase", action="store_true", help="erase the patients afterwards")
    load.add_argument("--url", help="the api's address")
    load.add_argument("--ingest-url", metavar="URL", help="ingest's address")
    load.add_argument("--data-dir", type=Path, metavar="D", help="the one given to `up`, if any")
    add_json_flag(load)


def _run(args: argparse.Namespace) -> int:
    from whosebeat_services.operations.load.run import run

    return run(args)
