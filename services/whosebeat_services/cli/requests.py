"""What `enroll`, `identify`, `verify`, `replay` and `watch` do."""

import argparse
import asyncio
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

import whosebeat as wb
from whosebeat.leads import STANDARD_LEADS
from whosebeat_services.base.terminal import note, print_json, progress_bar, say
from whosebeat_services.client.api_client import Client, find_connection, signal_body
from whosebeat_services.client.player import Bed, part_of, play
from whosebeat_services.client.verdict_lines import STYLES, VerdictLines

_EXIT_CODES = {"confirmed": 0, "identified": 0, "mismatch": 1, "unknown": 1, "pending": 3, "poor_signal": 3}


def run(command: Callable[[Client, argparse.Namespace], Awaitable[int]], args: argparse.Namespace) -> int:
    connection = find_connection(args.url, getattr(args, "ingest_url", None), args.data_dir)

    async def connected() -> int:
        async with Client(connection) as client:
            return await command(client, args)

    return asyncio.run(connected())


async def enroll(client: Client, args: argparse.Namespace) -> int:
    rec = _read(args)
    answer = await client.enroll(args.patient, signal_body(rec, datetime.now(UTC)))
    if args.json:
        print_json(answer)
        return 0
    count = len(answer["enrollments"])
    kept = "1 enrollment" if count == 1 else f"{count} enrollments"
    say(f"Enrolled {args.patient} from {rec.duration_s:.0f} s of {', '.join(rec.leads)}; {kept} kept")
    for warning in answer["warnings"]:
        note(f"warning: {warning['message']}", "yellow")
    return 0


async def identify(client: Client, args: argparse.Namespace) -> int:
    return await _check(client, args, None)


async def verify(client: Client, args: argparse.Namespace) -> int:
    return await _check(client, args, args.patient)


async def replay(client: Client, args: argparse.Namespace) -> int:
    rec = _read(args)
    bed = Bed(args.stream or args.recording.stem, rec, args.patient, args.ward, args.bed)
    with progress_bar() as progress:
        task = progress.add_task("Replaying", total=rec.duration_s)
        start = await play(
            client, [bed], args.chunk, args.speed, lambda at: progress.update(task, completed=at)
        )
    if args.json:
        print_json({"stream_id": bed.stream_id, "start": start, "duration_s": rec.duration_s})
    else:
        say(f"Sent {rec.duration_s:.0f} s as stream {bed.stream_id}")
    return 0


async def watch(client: Client, args: argparse.Namespace) -> int:
    def on_connection(connected: bool) -> None:
        if connected:
            note("Watching. Ctrl-C stops it.")
        else:
            note("Connection lost: no alarm can show until it is back. Trying again.", "bold red")

    def on_gap() -> None:
        note("Gap: some verdicts were missed and are no longer kept. An alarm may be among them.", "bold red")

    lines = VerdictLines(every_window=args.all)
    async for identity in client.events(args.stream or (), on_connection, on_gap):
        if args.json:
            print_json(identity)
        elif line := lines.describe(identity):
            say(*line)
    return 0


async def _check(client: Client, args: argparse.Namespace, claimed: str | None) -> int:
    verdict = await client.check(signal_body(_read(args), datetime.now(UTC), patient_id=claimed))
    if args.json:
        print_json(verdict)
    else:
        finding = verdict["status"]
        if finding in ("confirmed", "identified"):  # "mismatch p2" would read as if p2 were the claim.
            finding += f" {verdict['patient_id']}"
        say(f"{finding}: {verdict['reason']}", STYLES[verdict["status"]])
    return _EXIT_CODES[verdict["status"]]


def _read(args: argparse.Namespace) -> wb.Recording:
    rec = wb.read(args.recording, fs=args.fs, leads=args.leads, unit=args.unit)
    if not set(rec.leads) & set(STANDARD_LEADS):
        note(
            f"note: {', '.join(rec.leads)} can only be compared with leads of the same name; "
            "if you know the leads, name them with --leads"
        )
    return part_of(rec, args.recording, args.start, args.duration)
