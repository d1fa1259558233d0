"""Counts the messages that Faust loses on Apache Kafka, used the obvious way and as the services use it.

    python benchmarks/faust_loss.py

A worker copies 1,000 numbered messages from one topic to another, and meets one fault half-way. It is
restarted whenever it ends. A message is lost if its offset was committed and its copy never arrived.
Needs Java and Maven; starts its own broker on loopback. Exits with 1 if the services' runner loses any.
"""

import asyncio
import os
import signal
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack
from pathlib import Path

import faust
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from whosebeat_services.broker.producer import kafka_publisher
from whosebeat_services.contracts.stage import Outcome, Record, Stage
from whosebeat_services.hosting.faust_runner import FaustRunner
from whosebeat_services.local.kafka_server import KAFKA_VERSION, local_kafka
from whosebeat_services.local.processes import Child

WORKER = b"%d" % os.getpid()
COUNT = 1000
PARTITIONS = 4
LARGEST_COPY_BYTES = 100_000
CASE_TIMEOUT_S = 90
CASES = [
    ("take", "exception"),
    ("take", "failed-send"),
    ("runner", "exception"),
    ("runner", "failed-send"),
    ("runner", "sigkill"),
    ("runner", "rebalance"),
]


def copy_of(value: bytes, fault: str, marker: Path) -> bytes:
    """Return the message's copy. The first time that the middle one comes by, the fault strikes instead."""
    if int(value) != COUNT // 2 or fault == "rebalance" or marker.exists():
        return value
    marker.touch()
    if fault == "failed-send":
        return value.ljust(2 * LARGEST_COPY_BYTES)  # The broker refuses it.
    if fault == "sigkill":
        os.kill(os.getpid(), signal.SIGKILL)
    raise RuntimeError("injected fault")


async def work_with_take(kafka: str, case: str, fault: str, marker: Path) -> None:
    app = faust.App(
        f"whosebeat-{case}",
        broker=f"kafka://{kafka}",
        datadir=marker.parent / case,
        web_enabled=False,
        topic_allow_declare=False,
        topic_disable_leader=True,
    )
    copies = app.topic(f"{case}.out", value_serializer="raw")

    @app.agent(app.topic(f"{case}.in", value_serializer="raw"))
    async def copy(stream: faust.StreamT) -> None:
        async for values in stream.take(200, within=0.05):
            for value in values:
                await copies.send(key=WORKER, value=copy_of(value, fault, marker))

    app.finalize()
    await app.start()
    await asyncio.Future()


async def work_with_runner(kafka: str, case: str, fault: str, marker: Path) -> None:
    class Copy(Stage):
        name, source = case, f"{case}.in"

        async def process(self, batch: Sequence[Record]) -> Outcome:
            if fault == "rebalance":
                await asyncio.sleep(len(batch) / 80)  # Slow enough for a second worker to join in the middle.
            return Outcome([Record(f"{case}.out", WORKER, copy_of(r.value, fault, marker)) for r in batch])

    async with kafka_publisher(kafka) as publisher:
        try:
            await FaustRunner(Copy(), publisher, kafka).run()
        finally:
            os._exit(1)


def fill(admin: KafkaAdminClient, kafka: str, case: str) -> None:
    limit = {"max.message.bytes": str(LARGEST_COPY_BYTES)}
    admin.create_topics(
        {
            f"{case}.in": {"num_partitions": PARTITIONS},
            f"{case}.out": {"num_partitions": 1, "configs": limit},
        },
        wait_for_metadata=True,
    )
    producer = KafkaProducer(bootstrap_servers=kafka)
    for number in range(COUNT):
        producer.send(f"{case}.in", b"%d" % number, partition=number % PARTITIONS)
    producer.close()


def committed(kafka: str, case: str) -> int:
    consumer = KafkaConsumer(bootstrap_servers=kafka, group_id=f"whosebeat-{case}", enable_auto_commit=False)
    offsets = [consumer.committed(TopicPartition(f"{case}.in", number)) for number in range(PARTITIONS)]
    consumer.close()
    return sum(offset or 0 for offset in offsets)


def copies_made(kafka: str, case: str) -> list[tuple[bytes, int]]:
    """Return the worker and the number of each copy."""
    consumer = KafkaConsumer(
        f"{case}.out", bootstrap_servers=kafka, auto_offset_reset="earliest", consumer_timeout_ms=2000
    )
    copies = [(message.key, int(message.value)) for message in consumer]
    consumer.close()
    return copies


async def run_case(kafka: str, folder: Path, style: str, fault: str) -> tuple[int, list[tuple[bytes, int]]]:
    case = f"{style}-{fault}"
    command = [sys.executable, __file__, style, kafka, case, fault, folder / f"{case}.struck"]
    deadline = time.monotonic() + CASE_TIMEOUT_S
    async with AsyncExitStack() as stack:
        worker = await stack.enter_async_context(Child(case, command, folder / f"{case}.log"))
        stack.callback(asyncio.create_task(worker.keep_running(lambda _: None)).cancel)
        alone = fault == "rebalance"
        while (
            done := await asyncio.to_thread(committed, kafka, case)
        ) < COUNT and time.monotonic() < deadline:
            if alone and done:
                await stack.enter_async_context(Child(case, command, folder / f"{case}-second.log"))
                alone = False
            await asyncio.sleep(0.5)
    return done, copies_made(kafka, case)


async def compare() -> int:
    failed = False
    with tempfile.TemporaryDirectory() as folder:
        async with local_kafka(Path(folder), lambda _: None) as (kafka, _):
            admin = KafkaAdminClient(bootstrap_servers=kafka)
            print(f"faust-streaming {faust.__version__}, Apache Kafka {KAFKA_VERSION}, {COUNT} messages")
            print(f"{'worker':8}{'fault':13}{'committed':>10}{'missing':>9}{'repeated':>10}{'processes':>11}")
            for style, fault in CASES:
                fill(admin, kafka, f"{style}-{fault}")
                done, copies = await run_case(kafka, Path(folder), style, fault)
                workers, numbers = {worker for worker, _ in copies}, {number for _, number in copies}
                missing, repeated = COUNT - len(numbers), len(copies) - len(numbers)
                print(f"{style:8}{fault:13}{done:10}{missing:9}{repeated:10}{len(workers):11}", flush=True)
                failed |= style == "runner" and (missing > 0 or done < COUNT)
            admin.close()
    return int(failed)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(asyncio.run(compare()))
    work = {"take": work_with_take, "runner": work_with_runner}[sys.argv[1]]
    asyncio.run(work(sys.argv[2], sys.argv[3], sys.argv[4], Path(sys.argv[5])))
