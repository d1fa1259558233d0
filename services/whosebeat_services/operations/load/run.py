"""Enrolls, streams in real time, listens, and reports."""

import asyncio
import secrets
import time
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import chain, cycle, islice, repeat
from pathlib import Path
from typing import Any, TypeAlias

from whosebeat.progress import Track
from whosebeat_services.base.tasks import end_tasks
from whosebeat_services.base.tuning import collect_less
from whosebeat_services.broker.admin import bootstrap_servers
from whosebeat_services.client.api_client import Client, RefusedError
from whosebeat_services.local.data_folder import Connection
from whosebeat_services.operations.load import beds, patients, senders
from whosebeat_services.operations.load.beds import Bed
from whosebeat_services.operations.load.patients import Patient
from whosebeat_services.operations.load.tally import Findings, Tally

Tracking: TypeAlias = Callable[[], AbstractContextManager[Track]]
"""Opened for each slow step, so that no progress bar takes CPU while the beds stream."""

_STEP_S = 0.02
_LAST_VERDICTS_S = 20


@dataclass(frozen=True, kw_only=True)
class Plan:
    records: Sequence[Path]
    streams: int
    patients: int
    swaps: int
    leads_off: int = 0
    duration_s: int
    """A multiple of 10."""
    ramp_s: int = 10
    """Likewise."""
    chunk_s: int
    fs: int
    body: str
    kafka: str | None
    by_ward: bool = False
    within_s: float
    enrolled: bool
    erase: bool


async def run_load(
    connection: Connection, plan: Plan, tracking: Tracking, on_note: Callable[[str], None]
) -> tuple[dict[str, Any], Findings]:
    """Return what was sent, and what came of it."""
    async with Client(connection) as client:
        await client.status("load")  # A wrong address or token shows before the records are read.
        if plan.kafka:
            bootstrap_servers(plan.kafka)
        else:
            await client.require_ingest()
        return await _load(client, plan, tracking, on_note)


async def _load(
    client: Client, plan: Plan, tracking: Tracking, on_note: Callable[[str], None]
) -> tuple[dict[str, Any], Findings]:
    skipped: list[str] = []
    with tracking() as track:
        paths = track(patients.record_paths(plan.records), "Reading")
        records = patients.read_records(paths, max(plan.patients, plan.streams), plan.fs, skipped)
        in_beds = patients.patients_in_beds(records, plan.streams)
        recorded = [*in_beds, *patients.patients_without_beds(records, in_beds)][: plan.patients]
        simulated = range(len(recorded) + 1, plan.patients + 1)

        def gallery() -> Iterator[Patient]:
            return chain(recorded, patients.simulated_patients(simulated, in_beds[0].record))

        refused: set[str] = set()
        if not plan.enrolled:
            shown = _tracked(track, gallery(), plan.patients, "Enrolling")
            refused = await _enroll(client, shown, skipped)
    if skipped:
        on_note(f"Left out {len(skipped)} records or enrollments, such as {skipped[0]}")
    ward = beds.lay_out(
        in_beds, plan.swaps, plan.duration_s, secrets.token_hex(3), plan.leads_off, plan.ramp_s
    )
    tally = Tally(ward, plan.duration_s, plan.ramp_s)
    sent = {
        "streams": plan.streams,
        "records_streamed": len({patient.record for patient in in_beds}),
        "patients": None if plan.enrolled else plan.patients - len(refused),
        "patients_simulated": None if plan.enrolled else len(simulated),
        "way_in": "ecg.raw" if plan.kafka else "HTTP for whole wards" if plan.by_ward else "HTTP",
        "leads_off": sum(bed.off_at_s < plan.duration_s for bed in ward),
        "body": plan.body,
        "chunk_s": plan.chunk_s,
        "fs": plan.fs,
        "duration_s": plan.duration_s,
        "ramp_s": plan.ramp_s,
    } | await _stream(client, ward, tally, plan, on_note)
    if plan.erase:
        everyone = chain(gallery(), in_beds[plan.patients :])  # Those who were not enrolled were learnt.
        with tracking() as track:
            for one in _tracked(track, everyone, max(plan.patients, plan.streams), "Erasing"):
                await client.erase(one.id)
    return sent, tally.findings(plan.within_s)


def _tracked(track: Track, people: Iterable[Patient], count: int, description: str) -> Iterator[Patient]:
    """`Track` wants a sequence, and these are made one at a time."""
    steps = iter(track(range(count), description))
    for patient in people:
        next(steps, None)
        yield patient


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
    client: Client, ward: Sequence[Bed], tally: Tally, plan: Plan, on_note: Callable[[str], None]
) -> dict[str, Any]:
    counts: Counter[str] = Counter()
    listening, began = asyncio.Event(), 0.0

    async def listen() -> None:
        async for verdict in client.events((), lambda _: listening.set()):
            tally.take(verdict, time.monotonic() - began)

    listener = asyncio.create_task(listen())
    if plan.kafka:
        way_in = senders.by_kafka(plan.kafka, [bed.stream_id for bed in ward], counts)
    elif plan.by_ward:
        way_in = senders.by_ward(client.connection, ward, plan.body == "json", counts)
    else:
        way_in = senders.by_http(client.connection, ward, counts)
    try:
        async with way_in as send:
            while not (listening.is_set() or listener.done()):
                await asyncio.sleep(_STEP_S)
            collect_less()
            on_note(f"Streaming {len(ward)} beds for {plan.duration_s} s.")
            began, cpu_s = time.monotonic(), time.process_time()
            await _send_all(send, ward, tally, plan, listener)
            deadline = time.monotonic() + _LAST_VERDICTS_S + plan.within_s
            while tally.missing and time.monotonic() < deadline:
                await asyncio.sleep(_STEP_S)
            cpu_s = time.process_time() - cpu_s
    finally:
        await end_tasks(listener)
    return {
        "chunks": len(ward) * plan.duration_s // plan.chunk_s,
        "chunks_accepted": counts["accepted"],
        "requests_repeated": counts["repeated"],
        "generator_cores": round(cpu_s / plan.duration_s, 3),
    }


async def _send_all(
    send: senders.Send, ward: Sequence[Bed], tally: Tally, plan: Plan, listener: asyncio.Task
) -> None:
    """A chunk is due when its last sample has been taken, whether or not those before it got through."""
    began, start, chunk_s = time.monotonic(), datetime.now(UTC), plan.chunk_s
    step_s = senders.KAFKA_LINGER_S if plan.kafka else _STEP_S
    phases = [divmod(tally.phase_s(row), chunk_s) for row in range(len(ward))]
    turns, places_s = [], []  # Each bed has one turn in a round, and no chunk until it has started.
    for row, (rounds, into_s) in sorted(enumerate(phases), key=lambda phase: phase[1][1]):
        bed_start = start + timedelta(seconds=rounds * chunk_s + into_s)
        chunks = ward[row].chunks(chunk_s, bed_start, plan.body == "json")
        turns.append((row, chain(repeat(b"", int(rounds)), chunks)))
        places_s.append(into_s)
    endless, count = cycle(turns), len(turns)
    taken, total = 0, count * (plan.duration_s // chunk_s + int(max(phases)[0]))
    while taken < total:
        next_at = began + (taken // count + 1) * chunk_s + places_s[taken % count]
        await asyncio.sleep(max(next_at - time.monotonic(), step_s))
        rounds, into_s = divmod(time.monotonic() - began - chunk_s, chunk_s)
        # After a stall it takes one round at a time, which bounds its memory.
        due = min(int(rounds) * count + bisect(places_s, into_s), taken + count, total)
        if due > taken:
            now_due, taken = islice(endless, due - taken), due
            await send([(row, body) for row, bodies in now_due if (body := next(bodies, b""))])
        if listener.done():
            listener.result()
