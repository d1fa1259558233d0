"""The shortcut gives the long way's record, or leaves the chunk to it."""

import asyncio
import json
from datetime import UTC, datetime, timedelta, timezone
from random import Random

import msgspec
import pytest

import wire
from harness import body
from whosebeat.errors import InputError
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.bodies import checked_text
from whosebeat_services.contracts.stage import Record
from whosebeat_services.ingest import chunks, service
from whosebeat_services.ingest.many_chunks import parse_many
from whosebeat_services.ingest.shortcut import quick_record
from whosebeat_services.preprocessing.journal import read_message

REC = simulate_ecg(1, 1, fs=250, leads=("II", "V1"))
USUAL = [
    {},
    {"interleaved": True},
    {"patient_id": "Zoë", "ward": "4\u00a0b", "bed": "1", "stream_id": "s"},
    {"leads": ["ii", "v1"], "unit": "200/mV", "missing": None},
    {"leads": ["II"], "interleaved": True},
    {"start": datetime(1970, 1, 1, tzinfo=UTC)},
    {"start": datetime(2199, 12, 31, 23, 59, 59, tzinfo=UTC)},
    {"start": "2026-01-05T10:00:00.000001+02:00"},
]
OTHER = [
    *({name: text} for name in ("patient_id", "ward", "bed") for text in ("", " ", "a\n", "a" * 201, 1)),
    {"stream_id": "other"},
    {"patient": "p"},
    {"version": 2},
    {"dtype": "int32"},
    {"dtype": "float32"},
    {"unit": "parsec"},
    {"unit": "2V"},
    {"fs": 9},
    {"leads": ["II", "ii"]},
    {"leads": ["II", "a\x00"]},
    {"leads": ["I", "II", "III"]},
    {"samples": b""},
    {"samples": bytes(1001)},
    {"samples": bytes(2**18 + 4)},
    {"samples": bytes(144_004), "fs": 10},
    {"start": "2026-01-05T10:00:00"},
    {"start": datetime(1970, 1, 1, tzinfo=timezone(timedelta(seconds=60)))},
    {"start": datetime(2199, 12, 31, 23, 59, 59, 1, tzinfo=UTC)},
]


@pytest.fixture(autouse=True)
def _fixed_time(monkeypatch):
    monkeypatch.setattr(chunks, "now_us", lambda: 7)


def the_long_way(data, key):
    try:
        stream_id = checked_text("key", key.decode(errors="surrogateescape"))
        return chunks.chunk_records(stream_id, chunks.parse_chunk(data))
    except InputError:
        return None


@pytest.mark.parametrize("fields", USUAL)
def test_a_usual_chunk_gives_the_same_record(fields):
    data = wire.binary(REC, **fields)
    assert [quick_record(data, b"s", 7)] == the_long_way(data, b"s")


@pytest.mark.parametrize("fields", OTHER, ids=range(len(OTHER)))
def test_any_other_is_left_to_the_long_way(fields):
    assert quick_record(wire.binary(REC), b"s", 7)  # Its layout is known from here on.
    assert quick_record(wire.binary(REC, **fields), b"s", 7) is None


@pytest.mark.parametrize("key", [b"", b" ", b"\xff", b"a\n", b"a" * 201, None])
def test_so_is_one_without_a_valid_stream_id(key):
    assert quick_record(wire.binary(REC), key, 7) is None


def test_no_damaged_body_gets_through_that_the_long_way_treats_otherwise():
    random, taken = Random(0), 0
    for _ in range(5000):
        data = bytearray(wire.binary(REC.between(0, 3), patient_id="p", **random.choice(USUAL[:2])))
        data[random.randrange(len(data))] = random.randrange(256)
        if record := quick_record(bytes(data), b"s", 7):
            assert [record] == the_long_way(bytes(data), b"s")
            taken += 1
    assert taken > 100


def test_no_chunk_overtakes_one_of_its_stream_that_goes_the_long_way():
    bodies = [wire.binary(REC, at, stream_id="s") for at in range(4)]
    bodies[1] = wire.binary(REC, 1, stream_id="s", dtype="int32")
    many = parse_many(msgspec.msgpack.encode(list(map(msgspec.Raw, bodies))), quickly=True)
    assert (len(many.records), list(many.signals), many.sample_count) == (1, [1, 2, 3], 1750)

    async def starts_us():
        stage = (await service.build(None, None, Settings())).stage
        outcome = await stage.process([Record(topics.RAW, b"s", one) for one in bodies])
        return [read_message(record.value).start_us for record in outcome.records]

    bodies[1] = json.dumps(body(REC, 1)).encode()
    assert len(found := asyncio.run(starts_us())) == 4 and found == sorted(found)
