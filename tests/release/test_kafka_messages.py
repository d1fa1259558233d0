"""Messages that a release left on each topic, sealed as they were, still come to their verdicts."""

import json
import lzma
from contextlib import closing

import msgspec
import pytest
from kafka import KafkaAdminClient, KafkaConsumer

from .releases import publish, up

WINDOW_S = 10


@pytest.fixture(scope="module")
def left(release):
    return msgspec.msgpack.decode(lzma.decompress((release.folder / "kafka.msgpack.xz").read_bytes()))


def verdicts_on_kafka(system, streams):
    """Read `ecg.identities` to each stream's end, dropping repeats as a subscriber must."""
    options = {"auto_offset_reset": "earliest", "consumer_timeout_ms": 60_000}
    found, unfinished = (
        {stream["id"]: {} for stream in streams},
        {one["id"]: one["duration_s"] for one in streams},
    )
    with closing(KafkaConsumer("ecg.identities", bootstrap_servers=system.kafka, **options)) as consumer:
        for message in consumer:
            verdict = json.loads(message.value)
            found[verdict["stream_id"]][verdict["id"]] = verdict
            if verdict["time_s"] == unfinished.get(verdict["stream_id"]):
                del unfinished[verdict["stream_id"]]
            if not unfinished:
                break
    assert not unfinished, system.cli("dead-letters", "list").stdout
    return {stream_id: list(verdicts.values()) for stream_id, verdicts in found.items()}


@pytest.mark.parametrize("method", ["default", "t2dpca"])
def test_waiting_messages_get_their_verdicts(java, release, left, method, tmp_path):
    streams, keys = left["streams"][method], release.folder / "encryption-keys"
    with up(tmp_path / "data", "--kafka", "local", "--method", method, WHOSEBEAT_KEY_FILE=keys) as system:
        for stream in streams:
            system.enroll(stream["patient"], release.ecg(stream["patient"], 60, 100))
        publish(system, streams)
        if any(stream["topic"] == "ecg.dead-letter" for stream in streams):
            result = system.cli("dead-letters", "replay", "--all")
            assert result.returncode == 0, result.stdout + result.stderr
        verdicts = verdicts_on_kafka(system, streams)
        with closing(KafkaAdminClient(bootstrap_servers=system.kafka)) as admin:
            groups = {group["group_id"] for group in admin.list_groups()}

    assert groups >= set(left["groups"]), "a renamed group would lose the release's place in its topic"
    for stream in streams:
        own, patient = verdicts[stream["id"]], stream["patient"]
        assert [one["time_s"] for one in own] == list(range(WINDOW_S, stream["duration_s"] + 1, WINDOW_S))
        assert (own[-1]["status"], own[-1]["patient_id"]) == ("confirmed", patient), stream["topic"]
