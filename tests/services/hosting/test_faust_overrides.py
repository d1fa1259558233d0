"""Faust may change its private parts in any release, and an override that it stops calling loses messages.

When a test here fails after an upgrade, read what changed in Faust, adapt `hosting/faust_overrides.py`,
run `tests/services/hosting/test_delivery.py` and the fault drill, and only then record the new digest.
"""

import hashlib
import inspect
import re
from pathlib import Path

import faust
import pytest
from aiokafka import AIOKafkaConsumer
from aiokafka.client import AIOKafkaClient
from aiokafka.consumer.fetcher import Fetcher as KafkaFetcher
from aiokafka.consumer.fetcher import FetchResult, PartitionRecords
from aiokafka.producer.message_accumulator import MessageAccumulator
from faust.tables.recovery import Recovery
from faust.transport.consumer import Consumer, Fetcher, ThreadDelegateConsumer
from faust.transport.drivers import aiokafka as driver
from mode.threads import ServiceThread

import whosebeat_services
from whosebeat_services.hosting import faust_overrides

REPLACED = {
    "AIOKafkaConsumerThread._create_consumer": "a4dc6ba0681a",
    "ServiceThread._keepalive2": "3bc84ca2133f",
    "ThreadDelegateConsumer.__init__": "7072ae80eac1",
    "ThreadDelegateConsumer.subscribe": "74b297c2183d",
    "Consumer.on_partitions_revoked": "d04b7ae72c6f",
    "Consumer.perform_seek": "0e8c130ff4b0",
    "Consumer.verify_all_partitions_active": "4e0e46f5c297",
    "Consumer._drain_messages": "44a2500309e8",
    "Consumer._new_consumer_thread": "0870ec53dea7",
    "App.FlowControlQueue": "9451c49351ae",
}
"""A digest of the source of each method of Faust's that is overridden."""


def replaced_methods():
    for ours in (faust_overrides._Thread, faust_overrides.BatchConsumer, faust_overrides.BatchApp):
        for name, member in vars(ours).items():
            if inspect.isfunction(member) and (theirs := getattr(ours.__base__, name, None)):
                yield theirs.__qualname__, hashlib.sha256(inspect.getsource(theirs).encode()).hexdigest()[:12]


def test_faust_has_not_changed_the_methods_that_are_overridden():
    assert dict(replaced_methods()) == REPLACED


@pytest.mark.parametrize(
    ("owner", "code"),
    [
        (driver.AIOKafkaConsumerThread, "self._consumer = self._create_consumer(loop=self.thread_loop)"),
        (driver.AIOKafkaConsumerThread, "def _ensure_consumer(self) -> aiokafka.AIOKafkaConsumer:"),
        (ThreadDelegateConsumer, "self._thread = self._new_consumer_thread()"),
        (ThreadDelegateConsumer, "self.on_partitions_revoked,"),
        (Fetcher, "await consumer._drain_messages(self)"),
        (Consumer, "await self.verify_all_partitions_active()"),
        (Recovery, "consumer.perform_seek()"),
        (driver.Transport.create_consumer, "self.Consumer("),
        (faust.Channel, "self.app.FlowControlQueue("),
        (faust.App.BootStrategy, "return self.enable_kafka_producer"),
        (faust.App.BootStrategy, "if self.enable_sensors:"),
        (ServiceThread, "self.thread_loop = "),
        (AIOKafkaConsumer.start, "fetch_max_wait_ms=self._fetch_max_wait_ms"),
        (AIOKafkaConsumer.getmany, "with self._subscription.fetch_context():"),
        (AIOKafkaConsumer.start, "fetch_min_bytes=self._fetch_min_bytes"),
        (AIOKafkaConsumer.start, "isolation_level=self._isolation_level"),
        (KafkaFetcher, "backoff=self._prefetch_backoff"),
        (KafkaFetcher, "self._records[tp] = FetchResult("),
        (FetchResult, "self._partition_records = partition_records"),
        (PartitionRecords, "self._consumer_record(tp, record)"),
        (AIOKafkaConsumer.commit, "self._subscription.subscription"),
        (AIOKafkaConsumer.commit, "assignment.all_consumed_offsets()"),
        (AIOKafkaClient.send, "self._conns[(node_id, group)].close("),  # Also in `broker/cluster.py`.
        (MessageAccumulator, "MessageBatch(tp, builder, self._batch_ttl"),  # Set in `broker/producer.py`.
    ],
)
def test_overrides_are_still_called_and_private_attributes_still_used(owner, code):
    assert code in inspect.getsource(owner)


def test_no_other_file_reaches_into_faust():
    inside = re.compile(r"^\s*(from|import) (faust\.|mode\b)|\b(faust|_app|_consumer)\._[a-z]", re.MULTILINE)
    sources = Path(whosebeat_services.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if inside.search(path.read_text())] == ["faust_overrides.py"]
