"""What only shows on Apache Kafka: `ecg.raw`, `ecg.identities`, dead letters and crashes."""

import asyncio
import base64
import http.client
import json
import os
import re
import signal
import subprocess
from contextlib import closing
from itertools import islice

import msgspec
import pytest
from aiokafka import TopicPartition
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

import whosebeat as wb
from harness import COMMAND, bodies, environment, eventually, findings
from simulated_ward import LAST, LENGTH_S, assert_ward_is_judged_as_in_the_library
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.base.sealing import seal
from whosebeat_services.broker.batches import queue_batches
from whosebeat_services.broker.producer import idempotent_producer
from whosebeat_services.contracts.bodies import parse_signal
from whosebeat_services.ingest.chunks import chunk_records
from whosebeat_services.local.processes import free_port
from whosebeat_services.local.redis_server import running_url

INTERNAL_TOPICS = ["ecg.chunks", "ecg.windows", "ecg.beat-bundles", "ecg.features"]


@pytest.fixture
def produce(on_kafka):
    with closing(KafkaProducer(bootstrap_servers=on_kafka.kafka)) as producer:
        yield lambda topic, key, value: producer.send(topic, value, key).get(30)


def consume(system, topic, keys, count):
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 60_000}
    with closing(KafkaConsumer(topic, bootstrap_servers=system.kafka, **options)) as consumer:
        found = (message for message in consumer if message.key in keys)
        return [next(found) for _ in range(count)]


def test_a_gateway_on_kafka_gets_cloud_events_back(on_kafka, produce):
    rec = simulate_ecg(1, 90)
    on_kafka.enroll("p", rec.slice(0, 60))
    for chunk in bodies(rec.slice(60), 5, patient_id="p"):
        produce("ecg.raw", b"gateway", json.dumps(chunk).encode())
    messages = consume(on_kafka, "ecg.identities", [b"gateway"], 3)
    assert [json.loads(message.value) for message in messages] == on_kafka.verdicts("gateway", 30)
    last, headers = (
        json.loads(messages[-1].value),
        {name: value.decode() for name, value in messages[-1].headers},
    )
    assert last["status"] == "confirmed"
    assert headers == {
        "ce_specversion": "1.0",
        "ce_id": last["id"],
        "ce_source": "/whosebeat/matcher",
        "ce_type": "whosebeat.identity.v1",
        "ce_time": "2026-01-05T10:00:30Z",
        "content-type": "application/json",
    }


def test_malformed_messages_go_to_the_dead_letters_and_the_stream_goes_on(on_kafka, produce, system_keys):
    chunks = bodies(simulate_ecg(1, 30), 10)
    on_kafka.send("poisoned", chunks[:1])
    poisons = [b"\xc1 not a message", None, msgspec.msgpack.encode({"version": 99, "type": "chunk"})]
    for poison in poisons:
        produce("ecg.raw", b"poisoned", poison)
    (unsealed,) = chunk_records("poisoned", parse_signal(json.dumps(chunks[1]).encode()))
    sent = {topic: [None, unsealed.value, seal(poisons[-1], topic)] for topic in INTERNAL_TOPICS}
    for topic, values in sent.items():
        for value in values:
            produce(topic, b"poisoned", value)
    produce("ecg.raw", b"poisoned", json.dumps(chunks[1] | {"fs": -1}).encode())
    produce("ecg.raw", None, json.dumps(chunks[1]).encode())
    on_kafka.send("poisoned", chunks[1:])

    assert len(on_kafka.verdicts("poisoned", 30)) == 3
    letters = [json.loads(m.value) for m in consume(on_kafka, "ecg.dead-letter", [b"poisoned", None], 17)]
    for topic in INTERNAL_TOPICS:
        refused = [letter for letter in letters if letter["topic"] == topic]
        assert [base64.b64decode(letter["value_base64"]) for letter in refused] == [b"", *sent[topic][1:]]
        assert "not encrypted" in refused[1]["reason"]
        assert "version" in refused[-1]["reason"]
    raw_reasons = {letter["reason"].split(":")[0] for letter in letters if letter["topic"] == "ecg.raw"}
    assert raw_reasons == {"body", "fs", "key", "version"}


def test_the_largest_chunk_fits_through(on_kafka):
    leads = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
    rec = simulate_ecg(1, 60, fs=2000, leads=leads)
    on_kafka.send("large", bodies(rec, 60))
    assert findings(on_kafka.verdicts("large", 60)) == findings(wb.monitor(rec, {}))


def test_more_messages_than_a_batch_holds_arrive_once_and_in_order(on_kafka):
    messages = [(b"key", bytes([n]) * (5000 if n == 7 else 300), [("n", bytes([n]))]) for n in range(40)]

    async def send():
        async with idempotent_producer(bootstrap_servers=on_kafka.kafka, max_batch_size=2000) as producer:
            receipts = await queue_batches(producer, "batches", 0, messages)
            await asyncio.gather(*receipts)
            return list(receipts.values())

    with closing(KafkaAdminClient(bootstrap_servers=on_kafka.kafka)) as admin:
        admin.create_topics({"batches": {"num_partitions": 1}})
        admin.wait_for_topics(["batches"])
    assert len(lengths := asyncio.run(send())) > 5 and sum(lengths) == 40
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 30_000}
    with closing(KafkaConsumer("batches", bootstrap_servers=on_kafka.kafka, **options)) as consumer:
        assert [(one.key, one.value, one.headers) for one in islice(consumer, 40)] == messages


def test_a_producer_goes_on_when_its_sequence_passes_2_to_the_31(on_kafka):
    async def send():
        async with idempotent_producer(bootstrap_servers=on_kafka.kafka) as producer:
            (sequences := producer._txn_manager._sequence_numbers)[part] = 2**31 - 2
            receipts = [await producer.send_and_wait(part.topic, b"{}", partition=0) for _ in range(4)]
            return [receipt.offset - receipts[0].offset for receipt in receipts], sequences[part]

    with closing(KafkaAdminClient(bootstrap_servers=on_kafka.kafka)) as admin:
        part = TopicPartition("sequences", 0)
        admin.create_topics({part.topic: {"num_partitions": 1}})
        admin.wait_for_topics([part.topic])
    assert asyncio.run(send()) == ([0, 1, 2, 3], 2)


def test_killing_the_services_that_hold_state_loses_and_repeats_nothing(on_kafka):
    enrollment, rec = simulate_ecg(1, 60), simulate_ecg(2, 300)
    on_kafka.enroll("p", enrollment)
    chunks = bodies(rec, 3, patient_id="p")
    on_kafka.send("crash", chunks[:25])
    victims = [on_kafka.child(f"serve {name}") for name in ("preprocessing", "matcher")]
    eventually(lambda: on_kafka.status("crash"))
    on_kafka.send("crash", chunks[25:51])
    for pid in victims:
        os.kill(pid, signal.SIGKILL)
    on_kafka.send("crash", chunks[51:])

    expected = wb.monitor(rec, {"p": wb.enroll(enrollment)}, claimed="p")
    assert findings(on_kafka.verdicts("crash", 300)) == findings(expected)
    for name in ("preprocessing", "matcher"):
        assert on_kafka.request(name, "GET", "/readyz")[0] == 200


def test_two_matchers_judge_a_ward_as_one(on_kafka):
    def are_sharing():
        (group,) = admin.describe_groups(["whosebeat-matcher"]).values()
        return group["group_state"] == "Stable" and len(group["members"]) == 2

    port, folder = free_port(), on_kafka.folder
    variables = environment(
        WHOSEBEAT_KAFKA=on_kafka.kafka,
        WHOSEBEAT_REDIS=running_url(folder),
        WHOSEBEAT_KEY_FILE=folder / "encryption-keys",
    )
    with (
        closing(KafkaAdminClient(bootstrap_servers=on_kafka.kafka)) as admin,
        subprocess.Popen([*COMMAND, "serve", "matcher", "--port", str(port)], env=variables) as second,
    ):
        try:
            eventually(are_sharing)
            assert_ward_is_judged_as_in_the_library(on_kafka, "two matchers")
            with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
                connection.request("GET", "/metrics")
                metrics = connection.getresponse().read().decode()
        finally:
            second.terminate()
    share = float(re.search(r'messages_consumed_total\{.*"matcher"\} (.*)', metrics)[1])
    assert 0 < share < len(LAST) * LENGTH_S / 10
