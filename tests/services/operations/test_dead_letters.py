"""Dead letters are listed, and replayed only where that does good."""

import json
from contextlib import closing

from kafka import KafkaProducer
from msgspec.structs import replace

import whosebeat as wb
from harness import body, eventually
from whosebeat.errors import InputError
from whosebeat_services.base.sealing import seal
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.parcels import pack_parcel
from whosebeat_services.contracts.stage import Record
from whosebeat_services.hosting.stages import dead_letter
from whosebeat_services.ingest.chunks import chunk_records, parse_chunk

REASON = "refused by an earlier version \x1b[2J[bold]"


def test_letters_are_listed_and_each_is_replayed_once_or_held_back(on_kafka, system_keys, data_dir):
    rec, origin = wb.read(data_dir / "mitdb" / "101").slice(0, 75), 77  # No real partition has that number.
    on_kafka.enroll("dl-patient", rec.slice(0, 60))

    def raw(stream_id, at_s=0, patient_id="dl-patient"):
        value = json.dumps(body(rec.slice(60, 75), at_s, patient_id=patient_id)).encode()
        return Record(topics.RAW, stream_id.encode(), value, partition=origin)

    def internal(stream_id, sealed=True, **more):
        (record,) = chunk_records(stream_id, parse_chunk(raw(stream_id, **more).value))
        value = seal(record.value, topics.CHUNKS) if sealed else record.value
        return Record(topics.CHUNKS, record.key, value, partition=origin)

    def parcel(*stream_ids):
        value = seal(pack_parcel([internal(one, sealed=False) for one in stream_ids]), topics.CHUNKS)
        return Record(topics.CHUNKS, None, value, partition=origin)

    cases = [
        (replace(internal("dl-of-parcel", sealed=False), index=0), None),
        (raw("dl-raw"), None),
        (internal("dl-sealed"), None),
        (internal("dl-forged", sealed=False), "not encrypted"),
        (Record(topics.RAW, b"dl-broken", b"{", partition=origin), "refused again"),
        (Record(topics.RAW, b"dl-long", bytes(700_001), partition=origin), "cut at 700 kB"),
        (raw("dl-erased-raw", patient_id="dl-erased"), "erased"),
        (internal("dl-erased-sealed", patient_id="dl-erased"), "erased"),
        (raw("dl-moved"), "moved on"),
    ]
    on_kafka.erase("dl-erased")
    on_kafka.send("dl-moved", [body(rec.slice(0, 15), 60)])
    eventually(lambda: on_kafka.status("dl-moved"))
    with closing(KafkaProducer(bootstrap_servers=on_kafka.kafka)) as producer:
        for record in [parcel("dl-first", "dl-second"), *(record for record, _ in cases)]:
            letter = dead_letter(record, InputError(REASON))
            producer.send(letter.topic, letter.value, letter.key).get()

    def letters(*arguments):
        done = on_kafka.cli("dead-letters", *arguments, "--partition", origin, "--since", "1h", "--json")
        assert done.stdout, done.stderr
        return done.returncode, {one["stream_id"]: one for one in map(json.loads, done.stdout.splitlines())}

    code, first = letters("replay")
    assert code == 1
    for record, words in cases:
        outcome = first[record.key.decode()]
        assert words in outcome["why"] if words else outcome["outcome"] == "replayed", outcome
    for stream_id in ("dl-raw", "dl-sealed", "dl-of-parcel", "dl-first", "dl-second"):
        assert on_kafka.verdicts(stream_id, 10)[0]["claimed_patient_id"] == "dl-patient"

    _, second = letters(
        "replay", *(first[one]["id"] for one in ("dl-sealed", "dl-first", "dl-moved")), "--late"
    )
    assert all("--again" in second.pop(one)["why"] for one in ("dl-sealed", "dl-first", "dl-second"))
    assert [one["outcome"] for one in second.values()] == ["replayed"]
    (line,) = on_kafka.cli(
        "dead-letters", "list", "--topic", topics.RAW, "--stream", "dl-raw"
    ).stdout.splitlines()
    assert line.endswith("dl-raw  [replayed] refused by an earlier version \\x1b[2J[bold]")
