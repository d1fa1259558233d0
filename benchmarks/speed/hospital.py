"""How many beds the whole system holds on this machine, and what each costs."""

import asyncio
import json
import statistics
from argparse import Namespace
from collections.abc import Generator, Iterator, Sequence
from contextlib import AsyncExitStack

import checkouts
from figures import Row
from load_runs import Hospital, Run, hospital
from steps import step_costs_ms

ENROLLED_SHARE = 0.8

_GOAL_BEDS, _GOAL_TIMES = 5000, 2.5
_LADDER = (2000, 3000, 4000, 5000, 6000, 7000, 8000, 10_000, 12_000)
_RUNG_S = 90
_COST_S = 120
_BEHIND_S = 4  # Batching alone does not delay a verdict so long.
_WINDOWS_A_DAY = 8640


def cost(args: Namespace) -> Iterator[Row]:
    """CPU and Kafka's disk for 1,000 and 2,000 enrolled beds by ecg.raw, beside commits."""

    async def measure() -> dict[str, dict[int, Run]]:
        """This machine's speed may drift, so the versions take turns, while the others stand idle."""
        async with AsyncExitStack() as stack:
            versions = (checkouts.OURS, *args.beside)
            running = {name: await stack.enter_async_context(hospital(args, 2000, name)) for name in versions}
            runs: dict[str, dict[int, Run]] = {name: {} for name in versions}
            for beds, order in ((1000, versions), (2000, versions[::-1])):
                for name in order:
                    runs[name][beds] = await running[name].load("raw", beds, _COST_S)
            return runs

    runs = asyncio.run(measure())
    for beds, ours in runs[checkouts.OURS].items():
        for version, by_beds in runs.items():
            run, measure_name = by_beds[beds], f"CPU per window in ms, {beds:,} beds, {version}"
            found = f"{_by_process(run)}; {run.describe()}"
            if run is ours:
                yield Row(measure_name, found)
                continue
            share = sum(ours.per_window_ms().values()) / sum(run.per_window_ms().values())
            found += f"; {checkouts.OURS} takes {'less than ' * run.fell_behind}{share:.0%}"
            yield Row(measure_name, found, "50% at most", share <= 0.5 and not ours.fell_behind)
    for version, by_beds in runs.items():
        written = by_beds[2000].topic_bytes_per_window
        daily_gb = sum(written.values()) * _WINDOWS_A_DAY / 1e9
        found = f"{daily_gb:.3f} GB; per window, in kB, "
        found += ", ".join(f"{name} {size / 1000:.1f}" for name, size in written.items() if size)
        target = ("0.25 GB", daily_gb <= 0.25) if version == checkouts.OURS else ()
        yield Row(f"Written to Kafka per bed and day, {version}", found, *target)


def http(args: Namespace) -> Iterator[Row]:
    """2,000 beds by HTTP, with a request for each binary chunk of 1 s."""
    yield from asyncio.run(_hold(args, "http", args.beds or 2000))


def ward(args: Namespace) -> Iterator[Row]:
    """5,000 beds by HTTP, with a request for each ward's binary chunks of 1 s."""
    yield from asyncio.run(_hold(args, "ward", args.beds or _GOAL_BEDS))


def raw(args: Namespace) -> Iterator[Row]:
    """5,000 beds by ecg.raw, in binary chunks of 1 s."""
    yield from asyncio.run(_hold(args, "raw", args.beds or _GOAL_BEDS))


def most(args: Namespace) -> Iterator[Row]:
    """The most beds whose verdicts come in time for ten minutes by ecg.raw, beside commits."""

    async def in_time(version: str, beds: int) -> Run:
        async with hospital(args, round(ENROLLED_SHARE * beds), version, args.matchers) as running:
            return await _mixed_load(args, running, "raw", beds)

    def search(version: str, beds: int) -> Generator[Row, None, int]:
        """Up or down by a tenth at a time, until one step is in time and the next is not."""
        step, found = beds // 10, dict[int, bool]()
        while beds > 0 and beds not in found:
            run = asyncio.run(in_time(version, beds))
            found[beds] = run.is_in_time
            late = " ".join(map(str, run.report["late_by_minute"]))
            yield Row(f"{beds:,} beds, {version}", f"{run.describe()}; late by minute {late}")
            beds += step if run.is_in_time else -step
        return max((beds for beds, is_in_time in found.items() if is_in_time), default=0)

    ours = yield from search(checkouts.OURS, args.beds or _GOAL_BEDS)
    for version in args.beside:
        theirs = yield from search(version, ours // 2)
        yield Row(
            f"Beds in time for {args.minutes} minutes",
            f"{ours:,}; {version} {theirs:,}",
            f"{_GOAL_BEDS:,}, or {_GOAL_TIMES} times as many",
            ours >= _GOAL_BEDS or ours > _GOAL_TIMES * theirs,
        )


def saturation(args: Namespace) -> Iterator[Row]:
    """More and more beds, 2,000 of them enrolled, until the system falls behind."""

    async def climb(way: str, chunk_s: int, ladder: Sequence[int]) -> list[Row]:
        rows = []
        async with hospital(args, 2000) as running:
            for beds in ladder:
                run = await running.load(way, beds, _RUNG_S, chunk_s=chunk_s)
                last_s = run.report["delay_s"]["median_of_last_third"]
                found = f"{run.describe()}; the median delay ends at {last_s} s"
                rows.append(Row(f"{beds:,} beds, {way}, chunks of {chunk_s} s", found))
                if last_s is None or last_s > _BEHIND_S:
                    break
        return rows

    for way, chunk_s, least in (("http", 1, 2000), ("ward", 1, 5000), ("raw", 1, 5000), ("raw", 10, 6000)):
        yield from asyncio.run(climb(way, chunk_s, [beds for beds in _LADDER if beds >= least]))


def replica(args: Namespace) -> Iterator[Row]:
    """Two replicas each of the costliest stages, with 2,000 streams by ecg.raw in chunks of 2 s."""
    stages = ("preprocessing", "matcher")

    async def share() -> Run:
        async with hospital(args, 2000) as running:
            await running.system.start(*(f"{stage} 2" for stage in stages))
            return await running.load("raw", 2000, 100, chunk_s=2)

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


async def _mixed_load(args: Namespace, running: Hospital, way: str, beds: int) -> Run:
    """A fifth of the wards has nobody enrolled, and a tenth of the beds lose their leads at once."""
    duration_s = 60 * args.minutes + args.ramp - 10  # So that all beds run together for those minutes.
    return await running.load(way, beds, duration_s, f"--leads-off={beds // 10}", ramp_s=args.ramp)


async def _hold(args: Namespace, way: str, beds: int) -> list[Row]:
    async with hospital(args, round(ENROLLED_SHARE * beds), matchers=args.matchers) as running:
        system = running.system
        redis_before = await system.redis_bytes()
        run = await _mixed_load(args, running, way, beds)
        log_bytes = await system.redis.memory_usage("whosebeat:v1:verdicts", samples=0)
        redis_bytes = await system.redis_bytes() - redis_before - log_bytes
    report, delay = run.report, run.report["delay_s"]
    args.kept[way] = {
        "report": report,
        "ms": run.per_window_ms(),
        "redis_bytes_per_stream": redis_bytes / beds,
        "topic_bytes_per_window": run.topic_bytes_per_window,
        "samples": [vars(sample) for sample in run.samples],
    }
    third = len(run.samples) // 3
    thirds = (run.samples[:third], run.samples[third:-third], run.samples[-third:])
    lags = [statistics.median(sample.lag for sample in part) for part in thirds]
    memory = {
        name: [max(one.memory_mb[name] for one in part) for part in thirds]
        for name in run.samples[0].memory_mb
        if name != "Kafka"
    }
    steps_ms = step_costs_ms(args.data)
    return [
        Row(
            f"{beds:,} beds for {args.minutes} minutes by {way}, {running.patients:,} enrolled, "
            f"started within {args.ramp} s, matchers: {args.matchers}",
            f"{run.describe()}; {report['windows'] - report['missing']:,} of {report['windows']:,} verdicts; "
            f"median lag by thirds {', '.join(f'{lag:.0f}' for lag in lags)} records; true claims "
            f"{report['steady_verdicts']}; {report['swaps_caught']} of {report['swaps']} swaps caught; "
            f"{report['steady_beds_alarmed']} beds with a false alarm; {report['checks']} checks",
            "held, lag flat",
            report["held"] and lags[-1] < lags[0] + beds / 2,  # Half a second of chunks.
        ),
        Row("Verdicts later than 2 s, by minute", " ".join(map(str, report["late_by_minute"]))),
        Row(f"Delay by {way}, in s", json.dumps(delay), "99% within 2 s", (delay["p99"] or 99) <= 2),
        Row(
            f"Most memory in each third by {way}, in MB",
            "; ".join(f"{name} {' '.join(f'{mb:.0f}' for mb in peaks)}" for name, peaks in memory.items()),
            "each service flat",
            all(last < 1.05 * middle for name, (_, middle, last) in memory.items() if name != "Redis"),
        ),
        Row(f"CPU per window by {way}, in ms", _by_process(run)),
        Row("Of that, each stage's own step", "; ".join(f"{name} {ms:.2f}" for name, ms in steps_ms.items())),
    ]


def _by_process(run: Run) -> str:
    costs = run.per_window_ms()
    found = ", ".join(f"{name} {ms:.2f}" for name, ms in (costs | {"in all": sum(costs.values())}).items())
    return f"it fell behind, so more than {found}" if run.fell_behind else found
