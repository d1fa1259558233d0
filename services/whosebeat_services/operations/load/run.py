"""Enrolls, streams in real time, listens, and reports."""

import argparse
import asyncio
import logging
import secrets
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from itertools import chain
from typing import Any

import uvloop

from whosebeat_services.base.tasks import end_tasks
from whosebeat_services.base.terminal import note, print_json, progress_bar, say
from whosebeat_services.base.tuning import collect_less
from whosebeat_services.broker.admin import bootstrap_servers
from whosebeat_services.client.api_client import Client, RefusedError, find_connection
from whosebeat_services.operations.load import beds, patients, senders
from whosebeat_services.operations.load.beds import Bed
from whosebeat_services.operations.load.patients import Patient
from whosebeat_services.operations.load.tally import Findings, Tally

_STEP_S = 0.02
_LAST_VERDICTS_S = 20


def run(args: argparse.Namespace) -> int:
    logging.disable()  # Kafka's client logs each attempt to connect; what comes of them is raised.
    connection = find_connection(args.url, args.ingest_url, args.data_dir)
    args.duration = int(args.duration // 10 * 10)
    args.patients = args.streams if args.patients is None else args.patients
    args.swaps = max(1, args.streams // 100) if args.swaps is None else args.swaps

    async def connected() -> tuple[dict[str, Any], Findings]:
        async with Client(connection) as client:
            await client.status("load")  # A wrong address or token shows before the records are read.
            if args.kafka:
                bootstrap_servers(args.kafka)
            else:
                await client.require_ingest()
            return await _load(client, args)

    sent, found = uvloop.run(connected())
    if args.json:
        print_json({**sent, **vars(found), "held": not found.problems})
    else:
        _print_report(sent, found)
    return int(bool(found.problems))


async def _load(client: Client, args: argparse.Namespace) -> tuple[dict[str, Any], Findings]:
    skipped: list[str] = []
    with progress_bar() as progress:
        paths = progress.track(patients.record_paths(args.records), description="Reading")
        records = patients.read_records(paths, max(args.patients, args.streams), args.fs, skipped)
        in_beds = patients.patients_in_beds(records, args.streams)
        recorded = [*in_beds, *patients.patients_without_beds(records, in_beds)][: args.patients]
        simulated = range(len(recorded) + 1, args.patients + 1)

        def gallery() -> Iterator[Patient]:
            return chain(recorded, patients.simulated_patients(simulated, in_beds[0].record))

        refused: set[str] = set()
        if not args.enrolled:
            shown = progress.track(gallery(), args.patients, description="Enrolling")
            refused = await _enroll(client, shown, skipped)
    if skipped:
        note(f"Left out {len(skipped)} records or enrollments, such as {skipped[0]}")
    ward = beds.lay_out(in_beds, args.swaps, args.duration, secrets.token_hex(3))
    tally = Tally(ward, args.duration)
    sent = {
        "streams": args.streams,
        "records_streamed": len({patient.record for patient in in_beds}),
        "patients": None if args.enrolled else args.patients - len(refused),
        "patients_simulated": None if args.enrolled else len(simulated),
        "way_in": "ecg.raw" if args.kafka else "HTTP",
        "body": args.body,
        "chunk_s": args.chunk,
        "fs": args.fs,
        "duration_s": args.duration,
    } | await _stream(client, ward, tally, args)
    if args.erase:
        everyone = chain(gallery(), in_beds[args.patients :])  # Those who were not enrolled were learnt.
        with progress_bar() as progress:
            for one in progress.track(everyone, max(args.patients, args.streams), description="Erasing"):
                await client.call("DELETE", f"/v1/patients/{one.id}")
    return sent, tally.findings(args.within)


async def _enroll(client: Client, gallery: Iterable[Patient], skipped: list[str]) -> set[str]:
    """Return the ids of those whose signal the system cannot use."""
    waiting, refused = iter(gallery), set()

    async def work() -> None:
        for patient in waiting:
            try:
                await client.enroll(patient.id, patient.enrollment(datetime.now(UTC)))
            except RefusedError as error:
                if error.status != 422:
                    raise
                refused.add(patient.id)
                skipped.append(f"that of {patient.id}: {error}")

    await asyncio.gather(work(), work())
    return refused


async def _stream(
    client: Client, ward: Sequence[Bed], tally: Tally, args: argparse.Namespace
) -> dict[str, Any]:
    counts: Counter[str] = Counter()
    listening, began = asyncio.Event(), 0.0

    async def listen() -> None:
        async for verdict in client.events((), lambda _: listening.set()):
            tally.take(verdict, time.monotonic() - began)

    listener = asyncio.create_task(listen())
    way_in = (
        senders.by_kafka(args.kafka, counts)
        if args.kafka
        else senders.by_http(client.connection, len(ward), counts)
    )
    try:
        async with way_in as send:
            while not (listening.is_set() or listener.done()):
                await asyncio.sleep(_STEP_S)
            collect_less()
            note(f"Streaming {len(ward)} beds for {args.duration} s.")
            began, cpu_s = time.monotonic(), time.process_time()
            await _send_all(send, ward, tally, args, listener)
            deadline = time.monotonic() + _LAST_VERDICTS_S + args.within
            while tally.missing and time.monotonic() < deadline:
                await asyncio.sleep(_STEP_S)
            cpu_s = time.process_time() - cpu_s
    finally:
        await end_tasks(listener)
    return {
        "chunks": len(ward) * args.duration // args.chunk,
        "chunks_accepted": counts["accepted"],
        "requests_repeated": counts["repeated"],
        "generator_cores": round(cpu_s / args.duration, 3),
    }


async def _send_all(
    send: senders.Send, ward: Sequence[Bed], tally: Tally, args: argparse.Namespace, listener: asyncio.Task
) -> None:
    """A chunk is due when its last sample has been taken, whether or not those before it got through."""
    began, start, chunk_s = time.monotonic(), datetime.now(UTC), args.chunk
    turns = sorted((tally.phase_s(row) % chunk_s, row) for row in range(len(ward)))
    starts = [start + timedelta(seconds=tally.phase_s(row)) for row in range(len(ward))]
    for round_s in range(0, args.duration + 10, chunk_s):
        for into_s, row in turns:
            from_s = round_s - round(tally.phase_s(row) - into_s)
            if 0 <= from_s < args.duration:
                if (early_s := began + round_s + into_s + chunk_s - time.monotonic()) > 0:
                    await asyncio.sleep(max(early_s, _STEP_S))
                bed = ward[row]
                await send(bed.stream_id, bed.chunk(from_s, chunk_s, starts[row], args.body == "json"))
        await asyncio.sleep(0)
        if listener.done():
            listener.result()


def _print_report(sent: dict[str, Any], found: Findings) -> None:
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
