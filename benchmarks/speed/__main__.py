"""Measures speed and memory, each beside a peer or baseline. See docs/explain/performance.md."""

import argparse
import json
import os
import sys
import time
from pathlib import Path

import first_start
import gallery
import hospital
import library
import sizing
from figures import Row, data_folder

PARTS = {
    "monitor": library.monitor,
    "steady": library.steady,
    "beats": library.beats,
    "day": library.day,
    "help": library.help_time,
    "first": first_start.first_verdict,
    "search": gallery.search,
    "crowded": gallery.crowded,
    "start": gallery.start,
    "cost": hospital.cost,
    "http": hospital.http,
    "ward": hospital.ward,
    "raw": hospital.raw,
    "most": hospital.most,
    "saturation": hospital.saturation,
    "replica": hospital.replica,
    "sizing": sizing.sizing,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="make bench", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default: all")
    parser.add_argument("--minutes", type=int, default=10, help="of `http`, `ward`, `raw` and `most` (10)")
    parser.add_argument("--ramp", type=int, default=10, help="seconds in which their beds start (10)")
    parser.add_argument("--beds", type=int, help="of those four (2,000 for `http`, else 5,000)")
    parser.add_argument("--matchers", type=int, default=2, help="replicas in those four (2)")
    parser.add_argument(
        "--beside", nargs="+", default=["2cd0d12"], metavar="COMMIT", help="baselines (2cd0d12)"
    )
    parser.add_argument("--rounds", type=int, default=3, help="of `first` and `steady` (3)")
    parser.add_argument("--out", type=Path, default=Path("build/bench.json"), help="(%(default)s)")
    args = parser.parse_args()
    if unknown := set(args.parts) - PARTS.keys():
        parser.error(f"no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    args.data, args.kept = data_folder(), {}
    for name in [name for name in os.environ if name.startswith("WHOSEBEAT_")]:
        del os.environ[name]  # The caller's settings must not point the load at a real system.
    args.out.parent.mkdir(parents=True, exist_ok=True)
    rows: list[Row] = []
    for name in (name for name in PARTS if name in (args.parts or PARTS)):
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        started = time.monotonic()
        for row in PARTS[name](args):
            rows.append(row)
            print(f"  {row}", flush=True)
        print(f"  ({time.monotonic() - started:.0f} s)")
        args.out.write_text(json.dumps({"rows": [vars(row) for row in rows], **args.kept}, indent=1))
    missed = [row.measure for row in rows if row.is_met is False]
    print(f"\nMissed: {'; '.join(missed)}" if missed else "\nEvery target that was measured is met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
