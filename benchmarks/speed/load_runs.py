"""One `whosebeat load` against every service, Apache Kafka and Valkey, with what it cost them."""

import asyncio
import json
import os
import tempfile
import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

import checkouts
from figures import COMMAND
from installation import Installation, installation, scrape
from whosebeat_services.base.settings import SERVICES

_SAMPLE_S = 5
_SETTLED_S = 40  # A stream has had its first four windows, which cost the matcher more.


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
    """From when every stream has settled until the first ends."""
    topic_bytes_per_window: dict[str, float]

    @property
    def fell_behind(self) -> bool:
        """The CPU is then shared out over more windows than it served."""
        return bool(self.report["missing"])

    @property
    def is_in_time(self) -> bool:
        """As the report's `held`, but whatever the verdicts say: versions differ in what they can tell."""
        return not self.fell_behind and self.report["delay_s"]["p99"] <= 2

    def cores(self) -> dict[str, float]:
        first, last = self.samples[0], self.samples[-1]
        return {
            name: (last.cpu_s[name] - first.cpu_s[name]) / (last.at_s - first.at_s) for name in last.cpu_s
        }

    def per_window_ms(self) -> dict[str, float]:
        """A service's replicas are added up."""
        costs: dict[str, float] = defaultdict(float)
        for label, cores in self.cores().items():
            costs[label.split()[0]] += 1000 * cores / (self.report["streams"] / 10)
        return dict(costs)

    def describe(self) -> str:
        report, delay = self.report, self.report["delay_s"]
        return (
            f"{'held' if report['held'] else 'not held (' + '; '.join(report['problems']) + ')'}; "
            f"99% within {delay['p99']} s; the system {sum(self.cores().values()):.2f} cores, "
            f"the generator {report['generator_cores']:.2f}"
        )


@dataclass(frozen=True)
class Hospital:
    system: Installation
    records: Path
    patients: int
    """Those of the first beds are enrolled, and any further wards have nobody enrolled."""

    async def load(
        self,
        way: str,
        streams: int,
        duration_s: int,
        *more: str,
        chunk_s: int = 1,
        ramp_s: int = 10,
        enroll: bool = False,
    ) -> Run:
        """`way` is http, ward or raw. `more` are flags of `whosebeat load`."""
        system, connection = self.system, self.system.connection
        flags = {"streams": streams, "patients": self.patients, "duration": duration_s, "chunk": chunk_s}
        flags |= {"ramp": ramp_s}
        flags |= {"url": connection.url, "ingest-url": connection.ingest_url, "records": self.records}
        command = [*COMMAND, "load", "--json", *(f"--{name}={value}" for name, value in flags.items()), *more]
        command += ["--swaps=0"] if enroll else ["--enrolled"]
        command += {"http": [], "ward": ["--by-ward"], "raw": [f"--kafka={system.settings.kafka}"]}[way]
        variables = os.environ | {"WHOSEBEAT_ADMIN_TOKEN": connection.token}
        pipe, samples, said, before = asyncio.subprocess.PIPE, [], b"", system.topic_bytes()
        generator = await asyncio.create_subprocess_exec(*command, env=variables, stdout=pipe, stderr=pipe)
        assert generator.stderr
        try:
            while (line := await generator.stderr.readline()) and not line.startswith(b"Streaming"):
                said += line
            began = time.monotonic()
            for at_s in range(ramp_s + _SETTLED_S, duration_s + 1, _SAMPLE_S) if line else ():
                await asyncio.sleep(began + at_s - time.monotonic())
                samples.append(await _sample(system))
            output, errors = await generator.communicate()
        finally:
            if generator.returncode is None:
                generator.terminate()
        if not output:
            raise RuntimeError(f"whosebeat load failed: {(said + errors).decode()}")
        report, after = json.loads(output), system.topic_bytes()
        return Run(
            report, samples, {name: (after[name] - before[name]) / report["windows"] for name in after}
        )


@asynccontextmanager
async def hospital(
    args: Namespace, patients: int, version: str = checkouts.OURS, matchers: int = 1
) -> AsyncIterator[Hospital]:
    """The services of this tree or of a commit, warmed up. The load generator is always this tree's."""
    with tempfile.TemporaryDirectory(prefix="whosebeat-bench-") as scratch:
        tree = None if version == checkouts.OURS else checkouts.install(version, Path(scratch) / "tree")
        async with installation(Path(scratch), tree=tree) as system:
            await system.start(*SERVICES, *(f"matcher {number + 1}" for number in range(1, matchers)))
            running = Hospital(system, args.data / "mitdb", patients)
            await running.load("http", patients, 20, chunk_s=10, enroll=True)
            yield running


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
