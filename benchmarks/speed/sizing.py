"""Larger and smaller hospitals, calculated from the costs that were measured."""

import math
from argparse import Namespace
from collections.abc import Iterator

import crowd
from figures import Row
from hospital import PATIENTS
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts.stage import SOURCES

_BUSIEST = 0.5  # Of a core, for one replica. The rest is for catching up.


def sizing(args: Namespace) -> Iterator[Row]:
    """CALCULATED, for HTTP in chunks of 1 s and one enrolled patient for each bed."""
    if not {"http", "search_ms", "template_bytes"} <= args.kept.keys():
        yield Row("Not calculated", "it needs the parts search, start and http in the same run")
        return
    measured = args.kept["http"]
    for beds in (500, 5000, 100_000):
        windows_per_s, ms = beds / 10, dict(measured["ms"])
        ms["matcher"] += args.kept["search_ms"] * (beds - PATIENTS) / crowd.SIZE
        cores = {name: cost * windows_per_s / 1000 for name, cost in ms.items()}
        replicas = {stage: math.ceil(cores[stage] / _BUSIEST) for stage in SOURCES}
        consumers = max(count for stage, count in replicas.items() if stage != "ingest")
        partitions = max(Settings.partitions, 2 ** math.ceil(math.log2(2 * consumers)))
        traffic = sum(measured["topic_bytes_per_window"].values()) * windows_per_s
        redis = beds * (measured["redis_bytes_per_stream"] + args.kept["template_bytes"])
        yield Row(
            f"{beds:,} beds",
            f"cores {', '.join(f'{name} {count:.2f}' for name, count in cores.items())}; "
            f"replicas {', '.join(f'{stage} {count}' for stage, count in replicas.items())}; "
            f"{partitions} partitions; {traffic / 1e6:,.1f} MB/s into Kafka, "
            f"{traffic * 3600 / 1e9:,.0f} GB an hour; Redis {redis / 1e9:.2f} GB",
        )
