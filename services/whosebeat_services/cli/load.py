"""`load`: does the system hold this many beds?"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from whosebeat_services.base.terminal import note, print_json, say, tracking
from whosebeat_services.cli.arguments import (
    Commands,
    add_command,
    add_data_dir_flag,
    add_json_flag,
    number_from,
    whole_from,
)

if TYPE_CHECKING:
    from whosebeat_services.operations.load.tally import Findings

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
    load = add_command(commands, "load", _load, "send many beds, and check their verdicts", _DETAILS)
    load.add_argument(
        "--records", type=Path, action="append", required=True, metavar="DIR", help="may be repeated"
    )
    load.add_argument("--streams", type=whole_from(1), default=100, metavar="N", help="beds (100)")
    load.add_argument("--patients", type=whole_from(0), metavar="N", help="to enroll (as many as beds)")
    load.add_argument("--swaps", type=whole_from(0), metavar="N", help="beds exchanged, in pairs (1%%)")
    load.add_argument(
        "--leads-off",
        type=whole_from(0),
        default=0,
        metavar="N",
        help="beds that lose their leads at once (0)",
    )
    load.add_argument("--duration", type=number_from(20), default=120, metavar="S", help="of each bed (120)")
    load.add_argument(
        "--ramp", type=number_from(10), default=10, metavar="S", help="until all have started (10)"
    )
    load.add_argument("--chunk", type=int, choices=(1, 2, 5, 10), default=1, help="seconds in each (1)")
    load.add_argument("--fs", type=whole_from(100, 2000), default=250, metavar="HZ", help="as sent (250)")
    load.add_argument("--body", choices=("binary", "json"), default="binary", help="of a chunk (binary)")
    way_in = load.add_mutually_exclusive_group()
    way_in.add_argument("--kafka", metavar="HOST:PORT", help="publish to ecg.raw there, and not by HTTP")
    way_in.add_argument("--by-ward", action="store_true", help="post the chunks of a ward together")
    load.add_argument("--within", type=number_from(0), default=2, metavar="S", help="the delay allowed (2)")
    load.add_argument("--enrolled", action="store_true", help="an earlier run has enrolled these patients")
    load.add_argument("--erase", action="store_true", help="erase the patients afterwards")
    load.add_argument("--url", help="the api's address")
    load.add_argument("--ingest-url", metavar="URL", help="ingest's address")
    add_data_dir_flag(load)
    add_json_flag(load)


def _load(args: argparse.Namespace) -> int:
    import logging

    import uvloop

    from whosebeat_services.client.api_client import find_connection
    from whosebeat_services.operations.load.run import Plan, run_load

    logging.disable()  # Kafka's client logs each attempt to connect; what comes of them is raised.
    connection = find_connection(args.url, args.ingest_url, args.data_dir)
    plan = Plan(
        records=args.records,
        streams=args.streams,
        patients=args.streams if args.patients is None else args.patients,
        swaps=max(1, args.streams // 100) if args.swaps is None else args.swaps,
        duration_s=int(args.duration // 10 * 10),
        ramp_s=int(args.ramp // 10 * 10),
        chunk_s=args.chunk,
        fs=args.fs,
        body=args.body,
        kafka=args.kafka,
        by_ward=args.by_ward,
        leads_off=args.leads_off,
        within_s=args.within,
        enrolled=args.enrolled,
        erase=args.erase,
    )
    sent, found = uvloop.run(run_load(connection, plan, tracking, note))
    if args.json:
        print_json({**sent, **vars(found), "held": not found.problems})
    else:
        _print_report(sent, found)
    return int(bool(found.problems))


def _print_report(sent: dict[str, Any], found: "Findings") -> None:
    delays = {name: "never" if value is None else f"{value:.2f} s" for name, value in found.delay_s.items()}
    steady = ", ".join(f"{count} {status}" for status, count in found.steady_verdicts.items()) or "none"
    enrolled = "{patients} patients, {patients_simulated} of them simulated"
    rows = {
        "sent": "{streams} beds from {records_streamed} records, for {duration_s} s at {fs} Hz, "
        "by {way_in} in {body} chunks of {chunk_s} s".format(**sent),
        "enrolled": "earlier" if sent["patients"] is None else enrolled.format(**sent),
        "chunks": "{chunks_accepted} of {chunks} accepted; {requests_repeated} sent again".format(**sent),
        "verdicts": f"{found.windows - found.missing} of {found.windows}",
        "delay": "median {median}, 99% within {p99}, longest {longest}; the median went from "
        "{median_of_first_third} to {median_of_last_third}".format(**delays),
        "late verdicts": f"in each minute of the run: {', '.join(map(str, found.late_by_minute))}",
        "true claims": f"{steady}; {found.steady_followed} followed; "
        f"{found.steady_beds_alarmed} beds had a false alarm",
        "swaps": f"{found.swaps_caught} of {found.swaps} caught within a minute",
        "checks": f"{found.checks} asked for; {found.steady_beds_checked} beds had one under a true claim",
        "this command": f"{sent['generator_cores']:.2f} cores, which the system lacked if it runs here",
    }
    for name, text in rows.items():
        say(f"  {name:<14}{text}")
    if found.problems:
        say(f"The load was not held: {'; '.join(found.problems)}.", "bold red")
    else:
        say("The load was held.", "bold green")
