"""`whosebeat load` against every service, Apache Kafka and Valkey, all on this machine."""

import asyncio
import json
import os
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

from figures import COMMAND, Row
from installation import Installation, installation, scrape
from steps import step_costs_ms
from whosebeat_services.base.settings import SERVICES

STREAMS = PATIENTS = 2000

_SAMPLE_S = 5
_SETTLED_S = 20  # Every stream has begun, and has had its first verdict.
_LADDER = (1500, 2000, 2500, 3000, 4000, 5000, 6000, 7000, 8000, 10_000, 12_000)
_RUNG_S = 60
_BEHIND_S = 4  # Batching alone does not delay a verdict so long.


@dataclass(frozen=True)
class Sample:
    at_s: float
    cpu_s: dict[str, float]
    memory_mb: dict[str, float]
    consumed: dict[str, float]
    lag: float


@dataclass(frozen=True)
class Run:
    report: dict
    samples: list[Sample]
    """From when every stream has begun until the first ends."""

    def cores(self) -> dict[str, float]:
        first, last = self.samples[0], self.samples[-1]
        return {
            name: (last.cpu_s[name] - first.cpu_s[name]) / (last.at_s - first.at_s) for name in last.cpu_s
        }

    def per_window_ms(self) -> dict[str, float]:
        return {name: 1000 * cores / (self.report["streams"] / 10) for name, cores in self.cores().items()}

    def describe(self) -> str:
        report, delay = self.report, self.report["delay_s"]
        return (
            f"{'held' if report['held'] else 'not held (' + '; '.join(report['problems']) + ')'}; "
            f"99% within {delay['p99']} s; the system {sum(self.cores().values()):.2f} cores, "
            f"the generator {report['generator_cores']:.2f}"
        )


def http(args: Namespace) -> Iterator[Row]:
    """2,000 streams by HTTP, in binary chunks of 1 s."""
    yield from asyncio.run(_hold(args, "http"))


def raw(args: Namespace) -> Iterator[Row]:
    """2,000 streams by ecg.raw, in binary chunks of 1 s."""
    yield from asyncio.run(_hold(args, "raw"))


def saturation(args: Namespace) -> Iterator[Row]:
    """More and more streams for a minute each, until the system falls behind."""

    async def climb(way: str, chunk_s: int, ladder: Sequence[int]) -> list[Row]:
        rows = []
        async with _hospital(args) as system:
            for streams in ladder:
                run = await _load(system, args, way, streams, _RUNG_S, chunk_s)
                last_s = run.report["delay_s"]["median_of_last_third"]
                found = f"{run.describe()}; the median delay ends at {last_s} s"
                rows.append(Row(f"{streams:,} streams, {way}, chunks of {chunk_s} s", found))
                if last_s is None or last_s > _BEHIND_S:
                    break
                args.kept[f"most {way} {chunk_s}"] = {"streams": streams, "ms": run.per_window_ms()}
        return rows

    for way, chunk_s, least in (("http", 1, 1500), ("raw", 1, 2500), ("raw", 10, 3000)):
        yield from asyncio.run(climb(way, chunk_s, [streams for streams in _LADDER if streams >= least]))


def replica(args: Namespace) -> Iterator[Row]:
    """Two replicas each of the costliest stages, with 2,000 streams by ecg.raw in chunks of 2 s."""
    stages = ("preprocessing", "matcher")

    async def share() -> Run:
        async with _hospital(args) as system:
            await system.start(*(f"{stage} 2" for stage in stages))
            return await _load(system, args, "raw", STREAMS, 80, 2)

    run = asyncio.run(share())
    first, last, cores = run.samples[0], run.samples[-1], run.cores()
    yield Row("With both", run.describe())
    for stage in stages:
        pair = (stage, f"{stage} 2")
        counts = [last.consumed[label] - first.consumed[label] for label in pair]
        yield Row(
            f"Two replicas of {stage}",
            "; ".join(
                f"{count / sum(counts):.1%} of the messages on {cores[label]:.2f} cores"
                for label, count in zip(pair, counts, strict=True)
            ),
            "45 to 55%",
            max(counts) <= 0.55 * sum(counts),
        )


@asynccontextmanager
async def _hospital(args: Namespace) -> AsyncIterator[Installation]:
    with tempfile.TemporaryDirectory(prefix="whosebeat-bench-") as folder:
        async with installation(Path(folder)) as system:
            await system.start(*SERVICES)
            warm_up = await _load(system, args, "http", STREAMS, 20, 10, enroll=True)
            args.kept["patients"] = warm_up.report["patients"]
            yield system


async def _hold(args: Namespace, way: str) -> list[Row]:
    async with _hospital(args) as system:
        redis_before, topics_before = await system.redis_bytes(), system.topic_bytes()
        run = await _load(system, args, way, STREAMS, 60 * args.minutes, 1)
        log_bytes = await system.redis.memory_usage("whosebeat:v1:verdicts", samples=0)
        redis_bytes = await system.redis_bytes() - redis_before - log_bytes
        written = {name: size - topics_before[name] for name, size in system.topic_bytes().items()}
    report, delay, per_window_ms = run.report, run.report["delay_s"], run.per_window_ms()
    args.kept[way] = {
        "report": report,
        "ms": per_window_ms,
        "redis_bytes_per_stream": redis_bytes / STREAMS,
        "topic_bytes_per_window": {name: size / report["windows"] for name, size in written.items()},
        "samples": [vars(sample) for sample in run.samples],
    }
    third = len(run.samples) // 3
    thirds = (run.samples[:third], run.samples[third:-third], run.samples[-third:])
    lags = [statistics.median(sample.lag for sample in part) for part in thirds]
    memory = {name: [max(one.memory_mb[name] for one in part) for part in thirds] for name in SERVICES}
    steps_ms = step_costs_ms(args.data)
    transport = 1 - sum(steps_ms.values()) / sum(per_window_ms.values())
    return [
        Row(
            f"{STREAMS:,} streams for {args.minutes} minutes by {way}, {args.kept['patients']:,} enrolled",
            f"{run.describe()}; {report['windows'] - report['missing']:,} of {report['windows']:,} verdicts; "
            f"median lag by thirds {', '.join(f'{lag:.0f}' for lag in lags)} messages; true claims "
            f"{report['steady_verdicts']}; {report['swaps_caught']} of {report['swaps']} swaps caught; "
            f"{report['steady_beds_alarmed']} beds with a false alarm; {report['checks']} checks",
            "held, lag flat",
            report["held"] and lags[-1] < lags[0] + STREAMS / 2,  # Half a second of chunks.
        ),
        Row(f"Delay by {way}, in s", json.dumps(delay), "99% within 2 s", (delay["p99"] or 99) <= 2),
        Row(
            f"Most memory in each third by {way}, in MB",
            "; ".join(f"{name} {' '.join(f'{mb:.0f}' for mb in peaks)}" for name, peaks in memory.items()),
            "500 MB, flat",
            all(max(peaks) < 500 and peaks[2] < 1.05 * peaks[1] for peaks in memory.values()),
        ),
        Row(
            f"CPU per window by {way}, in ms (and of its step alone)",
            "; ".join(
                f"{name} {ms:.2f}" + (f" ({steps_ms[name]:.2f})" if name in steps_ms else "")
                for name, ms in per_window_ms.items()
            )
            + f"; in all {sum(per_window_ms.values()):.2f}; {transport:.0%} is not signal processing",
        ),
    ]


async def _load(
    system: Installation,
    args: Namespace,
    way: str,
    streams: int,
    duration_s: int,
    chunk_s: int,
    *,
    enroll: bool = False,
) -> Run:
    connection = system.connection
    flags = {"streams": streams, "patients": PATIENTS, "duration": duration_s, "chunk": chunk_s}
    flags |= {"url": connection.url, "ingest-url": connection.ingest_url, "records": args.data / "mitdb"}
    command = [*COMMAND, "load", "--json", *(f"--{name}={value}" for name, value in flags.items())]
    command += ["--swaps=0"] if enroll else ["--enrolled"]
    command += [f"--kafka={system.settings.kafka}"] if way == "raw" else []
    variables = os.environ | {"WHOSEBEAT_ADMIN_TOKEN": connection.token}
    pipe, samples, said = asyncio.subprocess.PIPE, [], b""
    generator = await asyncio.create_subprocess_exec(*command, env=variables, stdout=pipe, stderr=pipe)
    assert generator.stderr
    try:
        while (line := await generator.stderr.readline()) and not line.startswith(b"Streaming"):
            said += line
        began = time.monotonic()
        for at_s in range(_SETTLED_S, duration_s + 1, _SAMPLE_S) if line else ():
            await asyncio.sleep(began + at_s - time.monotonic())
            samples.append(await _sample(system))
        output, errors = await generator.communicate()
    finally:
        if generator.returncode is None:
            generator.terminate()
    if not output:
        raise RuntimeError(f"whosebeat load failed: {(said + errors).decode()}")
    return Run(json.loads(output), samples)


async def _sample(system: Installation) -> Sample:
    at_s, processes = (
        time.monotonic(),
        {name: psutil.Process(one.pid) for name, one in system.children.items()},
    )
    cpu_s = {name: sum(process.cpu_times()[:4]) for name, process in processes.items()}
    memory_mb = {name: process.memory_info().rss / 1e6 for name, process in processes.items()}
    scraped = {label: await scrape(url) for label, url in system.urls.items()}
    consumed = {label: found["whosebeat_messages_consumed_total"] for label, found in scraped.items()}
    lag = sum(found["whosebeat_consumer_lag_messages"] for found in scraped.values())
    return Sample(at_s, cpu_s, memory_mb, consumed, lag)
