"""`compress`, `decompress`, and gateways that send the compressed form."""

import json
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest
from kafka import KafkaProducer
from msgspec.structs import replace

import whosebeat as wb
from harness import START, running, whosebeat
from whosebeat.formats.compressed import coding, container
from whosebeat.matching.method import load_method
from whosebeat.methods.registry import NAMES
from whosebeat_services.ingest.compressed import parse_compressed


@pytest.fixture(scope="module")
def people(data_dir):
    return {name: wb.read(data_dir / "mitdb" / name).slice(0, 120) for name in ("109", "122")}


def chunk(rec, at_s=0, **fields):
    labels = {"start": START + timedelta(seconds=at_s), **fields}
    return container.dump(replace(coding.compress(rec), **labels))


def chunks(rec, **fields):
    return [chunk(rec.slice(at_s, at_s + 10), at_s, **fields) for at_s in range(0, round(rec.duration_s), 10)]


def check_verdicts(system, people):
    for name, rec in people.items():
        system.enroll(name, rec.slice(0, 60))
    system.send("packed-right", chunks(people["109"].slice(60), patient_id="109", bed="12"))
    system.send("packed-wrong", [chunk(people["109"].slice(60), patient_id="122")])
    right, wrong = (system.verdicts(stream, 60)[-1] for stream in ("packed-right", "packed-wrong"))
    assert (right["status"], right["bed"]) == ("confirmed", "12")
    assert (wrong["status"], wrong["patient_id"]) == ("mismatch", "109")


def test_compressed_chunks_get_verdicts(embedded, people):
    check_verdicts(embedded, people)


def test_compressed_chunks_get_verdicts_from_the_compressed_domain(tmp_path, people):
    with running(tmp_path, "--method", "jpeg2000") as system:
        check_verdicts(system, people)


@pytest.mark.parametrize("name", NAMES)
def test_every_method_knows_the_patient_in_what_ingest_decompresses(data_dir, name):
    rec, method = wb.read(data_dir / "ptbdb/patient104/s0306lre"), load_method(name)
    gallery = method.new_gallery()
    gallery.put("p", wb.enroll(rec.slice(0, 20)))
    received = parse_compressed(chunk(rec.slice(20, 30))).recording
    (verdict,) = method.follow_windows(list(method.window_features(received)), gallery, "p")
    assert verdict.status == "confirmed", verdict.reason


def test_a_gateway_on_kafka_can_send_it_too(on_kafka, people):
    on_kafka.enroll("109", people["109"].slice(0, 60))
    with closing(KafkaProducer(bootstrap_servers=on_kafka.kafka)) as producer:
        sent = chunks(people["109"].slice(60, 90), patient_id="109")
        for data in [sent[0][:-1], *sent]:
            producer.send("ecg.raw", data, b"packed").get(30)
    assert on_kafka.verdicts("packed", 30)[-1]["status"] == "confirmed"


def test_a_wrong_container_is_refused_with_the_cause(embedded, people):
    rec = people["109"].slice(0, 10)
    for data, status, field, cause in [
        (chunk(rec)[:-9], 400, "body", "cut short"),
        (chunk(rec, count=10**8), 400, "body", "over the limit"),
        (chunk(rec, start=None), 422, "start", "--time"),
        (chunk(rec, patient_id="a\nb"), 422, "patient_id", "control characters"),
    ]:
        code, answer = embedded.request("ingest", "POST", "/v1/streams/refused/chunks", data)
        assert (code, answer["field"]) == (status, field) and cause in answer["error"]


def test_commands_round_trip_a_record_and_replace_nothing_unasked(tmp_path, people, write_record):
    samples = people["109"].samples.copy()
    samples[1, 1000:1500] = np.nan
    source, packed = write_record("source", wb.Recording(samples, 360, ["II", "V1"])), tmp_path / "a.wbz"
    labels = ["--time", START.isoformat(), "--patient", "109"]
    first = json.loads(whosebeat("compress", source, packed, "--json", *labels).stdout)
    second = json.loads(whosebeat("decompress", packed, tmp_path / "back", "--json").stdout)
    back = wb.read(tmp_path / "back")

    assert (back.fs, back.leads) == (360, ("II", "V1"))
    assert np.array_equal(np.isnan(back.samples), np.isnan(samples))
    assert first["prd"] == second["prd"] == pytest.approx(coding.prd(wb.read(source), back), abs=0.02)
    assert first["ratio"] == second["ratio"] == round(2 * samples.size / packed.stat().st_size, 2)
    np.testing.assert_allclose(wb.read(packed).samples, back.samples, atol=1e-3)
    assert parse_compressed(packed.read_bytes()).patient_id == "109"

    before = source.with_suffix(".dat").read_bytes()
    refused = whosebeat("decompress", packed, source)
    assert refused.returncode == 2 and "--force" in refused.stderr
    assert source.with_suffix(".dat").read_bytes() == before
