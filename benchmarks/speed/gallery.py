"""A gallery of 100,000: its search, a matcher's start, and a new enrollment."""

import asyncio
import statistics
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil

import crowd
import whosebeat as wb
from figures import Row, as_monitored
from installation import Installation, installation, scrape
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.index import shape_weights
from whosebeat.matching.offline import recording_features
from whosebeat.methods.default import Features
from whosebeat.methods.default.calibration import LARGEST_LOG_RATIO, conditions, normalised_scores
from whosebeat.methods.default.space import UNIT, Points, Space, space_for
from whosebeat_services.client.api_client import Client, signal_body
from whosebeat_services.stores.patients import add_enrollment

_PROBES = 200


def search(args: Namespace) -> Iterator[Row]:
    """Other PTB-XL recordings as probes, in turn with a float32 product of 100,000 rows and a vector."""
    templates = crowd.templates(args.data)
    gallery, names = Gallery(templates), list(templates)
    gallery.prepare()
    found = map(recording_features, crowd.recordings(args.data)[1 : 2 * _PROBES : 2])
    probes = [features for features in found if features.leads == crowd.LEADS]
    space = space_for(gallery.model, crowd.LEADS)
    enrolled = [template.enrollments[0].features for template in templates.values()]
    exact = _ExactScorer(space, enrolled, gallery.model.calibration)
    matrix = np.array(exact.points.vectors[: len(names)], np.float32)
    gallery.search(probes[0]).rivals()
    ours_s, bare_s, best = [], [], []
    for number, probe in enumerate(probes):
        started = time.perf_counter()
        best.append(gallery.search(probe).rivals().best_id)
        ours_s.append((between := time.perf_counter()) - started)
        matrix @ matrix[number]
        bare_s.append(time.perf_counter() - between)
    same = sum(name == names[exact.best(probe)] for name, probe in zip(best, probes, strict=True))
    ours_ms, bare_ms = 1000 * statistics.mean(ours_s), 1000 * statistics.mean(bare_s)
    args.kept["search_ms"] = ours_ms
    yield Row(
        f"Search of {len(names):,} patients ({len(exact.owners):,} shapes)",
        f"{ours_ms:.1f} ms; the bare product {bare_ms:.1f} ms; {ours_ms / bare_ms:.2f} times its time; "
        f"the top match of exact scoring for {same} of {len(probes)} probes",
        "twice its time, same top match",
        ours_ms <= 2 * bare_ms and same == len(probes),
    )


class _ExactScorer:
    """The same formula in NumPy, without the search's 16-bit points and its own exponential."""

    def __init__(self, space: Space, enrolled: list[Features], calibration: np.ndarray) -> None:
        self._space, self._calibration = space, calibration.astype(float)
        self.points = self._unrounded(enrolled)
        self.owners = np.repeat(np.arange(len(enrolled)), [len(one.shapes) for one in enrolled])
        self._weights = np.concatenate([shape_weights(one) for one in enrolled])

    def best(self, probe: Features) -> int:
        points = self._unrounded([probe])
        given = conditions(self._space, points, self.points)
        log_slope, offset, floor = np.tensordot(self._calibration, given, 1)
        kept = np.exp(log_slope) * normalised_scores(points, self.points) + offset
        ratios = np.exp(np.logaddexp(kept, floor.clip(max=-0.5)).clip(max=LARGEST_LOG_RATIO))
        return int(np.bincount(self.owners, self._weights * (shape_weights(probe) @ ratios)).argmax())

    def _unrounded(self, features: list[Features]) -> Points:
        vectors = self._space.project(np.concatenate([one.vectors for one in features]))
        return Points(vectors * np.float32(UNIT), self._space.embed(features).traits)


def start(args: Namespace) -> Iterator[Row]:
    """`whosebeat serve matcher` on the crowd, beside one on an empty Redis."""
    with tempfile.TemporaryDirectory(prefix="whosebeat-bench-") as folder:
        yield from asyncio.run(_start(args, Path(folder)))


async def _start(args: Namespace, folder: Path) -> list[Row]:
    async with installation(folder, durable=False) as system:
        empty_s, empty_mb = await _time_matcher(system)
        await system.stop("matcher")
        before = await system.redis_bytes()
        waiting = iter(crowd.templates(args.data).items())

        async def store() -> None:
            for name, template in waiting:
                await add_enrollment(system.redis, name, template)

        await asyncio.gather(*(store() for _ in range(8)))
        args.kept["template_bytes"] = (await system.redis_bytes() - before) / crowd.SIZE
        ready_s, peak_mb = await _time_matcher(system)
        loaded = (await scrape(system.urls["matcher"]))["whosebeat_enrolled_patients"]
        await system.start("api", "ingest", "preprocessing", "delineation", "features")
        sent = (await system.redis.info("stats"))["total_net_output_bytes"]
        in_use_s = [await _time_enrollment(system, args.data, name) for name in ("101", "112", "115", "121")]
        read_mb = ((await system.redis.info("stats"))["total_net_output_bytes"] - sent) / 1e6
    return [
        Row(
            f"A matcher starting with {loaded:,.0f} patients",
            f"ready in {ready_s:.1f} s, at most {peak_mb:.0f} MB; "
            f"with none {empty_s:.1f} s and {empty_mb:.0f} MB",
            "30 s, 2 GB",
            loaded == crowd.SIZE and ready_s <= 30 and peak_mb < 2000,
        ),
        Row(
            "From sending an enrollment to a stream's verdict that uses it",
            f"{', '.join(f'{one:.2f}' for one in in_use_s)} s; "
            f"all services read {read_mb:.1f} MB from Redis, "
            f"where a reload is {args.kept['template_bytes'] * crowd.SIZE / 1e6:,.0f} MB",
            "2 s, no reload",
            max(in_use_s) <= 2 and read_mb < 100,
        ),
    ]


async def _time_matcher(system: Installation) -> tuple[float, float]:
    started, peak = time.monotonic(), 0
    starting = asyncio.create_task(system.start("matcher"))
    while not (await asyncio.wait([starting], timeout=0.1))[0]:
        peak = max(peak, psutil.Process(system.children["matcher"].pid).memory_info().rss)
    starting.result()
    return time.monotonic() - started, peak / 1e6


async def _time_enrollment(system: Installation, data: Path, name: str) -> float:
    """The stream has had a verdict before, which said that its patient is not enrolled."""
    rec, now = as_monitored(wb.read(data / "mitdb" / name)), datetime.now(UTC).timestamp()
    enrollment = signal_body(rec.slice(0, 60), datetime.now(UTC))
    async with Client(system.connection) as client:

        async def status_after(from_s: int) -> str:
            at = datetime.fromtimestamp(now + from_s, UTC)
            await client.send_chunk(
                name, signal_body(rec.slice(60 + from_s, 70 + from_s), at, patient_id=name)
            )
            async with asyncio.timeout(60):
                while not ((verdict := await client.status(name)) and verdict.time_s > from_s):
                    await asyncio.sleep(0.02)
            return verdict.status

        before, started = await status_after(0), time.monotonic()
        await client.enroll(name, enrollment)
        after = await status_after(10)
    return time.monotonic() - started if (before, after) == ("unknown", "confirmed") else float("inf")
