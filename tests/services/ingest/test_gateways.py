"""Each way in, with a client that is not ours, on a real ECG."""

import gzip
import json
import os
import signal
import subprocess
import sys
import zlib
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
from fhir.resources.R4B.operationoutcome import OperationOutcome
from hl7.client import MLLPClient

import whosebeat as wb
import wire
from harness import START, bodies, body, findings
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.gateway import DeliveryError, Gateway
from whosebeat_services.local.kafka_server import KAFKA_VERSION

POST = ("--data-binary", "@-")


@pytest.fixture(scope="module")
def record(data_dir):
    """In the steps that every form can hold, so that all must give the very same verdicts."""
    rec = wb.read(data_dir / "mitdb" / "101").slice(0, 90)
    return wb.Recording(wire.counts(rec) * wire.STEP_UV / 1000, rec.fs, rec.leads)


@pytest.fixture(scope="module")
def expected(record):
    verdicts = wb.monitor(record.slice(60), {"p": wb.enroll(record.slice(0, 60))}, claimed="p")
    assert verdicts[-1].status == "confirmed"
    return findings(verdicts)


def as_json(rec):
    return json.dumps(body(rec, patient_id="p")).encode()


FORMS = {
    "gzip": lambda rec: (gzip.compress(as_json(rec)), "-H", "Content-Encoding: gzip"),
    "unlabelled-gzip": lambda rec: (gzip.compress(as_json(rec)),),
    "deflate": lambda rec: (zlib.compress(as_json(rec)), "-H", "Content-Encoding: deflate"),
    "binary": lambda rec: (wire.binary(rec, patient_id="p"),),
    "interleaved": lambda rec: (wire.binary(rec, patient_id="p", interleaved=True),),
    "fhir": lambda rec: (json.dumps(wire.observation(rec)).encode(),),
}


@pytest.mark.parametrize("form", FORMS)
def test_curl_sends_a_chunk_in_any_form(embedded, record, expected, form):
    embedded.enroll("p", record.slice(0, 60))
    data, *options = FORMS[form](record.slice(60))
    answer = embedded.curl("ingest", f"/v1/streams/{form}/chunks", *POST, *options, data=data)
    assert answer == (202, {"stream_id": form, "duration_s": 30})
    assert findings(embedded.verdicts(form, 30)) == expected


def test_a_fhir_client_posts_observations_and_gets_outcomes(embedded, record):
    def post(resource):
        path, data = "/v1/fhir/Observation?ward=4b&bed=2", json.dumps(resource).encode()
        status, answer = embedded.curl("ingest", path, *POST, data=data)
        return status, OperationOutcome.model_validate(answer).issue[0].diagnostics

    resource = wire.observation(record.slice(0, 10), device="by-device")
    assert post(resource)[0] == 202
    verdict = embedded.verdicts("by-device", 10)[0]
    assert (verdict["claimed_patient_id"], verdict["ward"], verdict["bed"]) == ("p", "4b", "2")
    for field in ("device", "effectiveDateTime"):
        status, reason = post(resource | {field: None})
        assert (status, reason.partition(":")[0]) == (422, field)


def test_curl_uploads_a_wfdb_record_to_enroll(embedded, data_dir):
    files = [part for end in ("hea", "dat") for part in ("-F", f"file=@{data_dir / 'mitdb' / '101'}.{end}")]
    path = "/v1/patients/uploaded/enrollments/upload"
    status, answer = embedded.curl("api", path, *files[:2])
    assert (status, "101.dat" in answer["error"]) == (422, True)
    assert embedded.curl("api", f"{path}?start_s=9999", *files)[1]["field"] == "start_s"
    assert embedded.curl("api", path, *files, "-F", "duration_s=60")[0] == 201
    later = body(wb.read(data_dir / "mitdb" / "101").slice(600, 630))
    assert embedded.request("api", "POST", "/v1/checks", later)[1]["patient_id"] == "uploaded"
    embedded.erase("uploaded")


def test_an_upload_is_told_which_parameters_it_lacks(embedded, record):
    data = "\n".join(f"{value:.3f}" for value in record.samples[0, :7200]).encode()
    path = "/v1/patients/column/enrollments/upload"
    status, answer = embedded.curl("api", path, *POST, data=data)
    assert (status, "the parameter fs" in answer["error"]) == (422, True)
    status, answer = embedded.curl("api", f"{path}?fs=360&leads=II&unit=mV", *POST, data=data)
    assert (status, answer["enrollments"][0]["leads"]) == (201, ["II"])
    embedded.erase("column")


def test_the_hl7_librarys_sender_gets_its_acknowledgements(system, record, expected, tmp_path):
    system.enroll("p", record.slice(0, 60))
    messages = [wire.oru(record.slice(60 + at, 66 + at), at, device="by-hl7") for at in range(0, 30, 6)]
    (tmp_path / "feed.hl7").write_text("".join(messages).replace("\r", "\n"))
    command = [Path(sys.executable).with_name("mllp_send"), "--loose", "-f", tmp_path / "feed.hl7"]
    answers = subprocess.check_output([*command, "-p", str(system.mllp_port), "127.0.0.1"], timeout=90)
    assert all(b"MSA|AA|id-%d|" % at in answers for at in range(0, 30, 6))
    verdicts = system.verdicts("by-hl7", 30)
    assert findings(verdicts) == expected
    assert (verdicts[-1]["ward"], verdicts[-1]["bed"], verdicts[-1]["time"]) == (
        "4b",
        "12",
        "2026-01-05T10:00:30Z",
    )


def test_kafkas_console_producer_is_a_gateway(on_kafka, record, expected, tmp_path):
    on_kafka.enroll("p", record.slice(0, 60))
    fetch = ["mvn", "-B", "-q", "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy"]
    fetch += [f"-Dartifact=org.apache.kafka:kafka-tools:{KAFKA_VERSION}", f"-DoutputDirectory={tmp_path}"]
    subprocess.run(fetch, check=True, cwd=tmp_path, capture_output=True)
    jars = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "whosebeat"
    command = ["java", "-XX:TieredStopAtLevel=1", "-cp", f"{tmp_path}/*:{jars}/kafka-{KAFKA_VERSION}/*"]
    command += ["org.apache.kafka.tools.ConsoleProducer", "--bootstrap-server", on_kafka.kafka]
    command += ["--topic", "ecg.raw", "--property", "parse.key=true"]
    chunks = [*bodies(record.slice(60, 80), 5, patient_id="p"), wire.observation(record.slice(80), 20)]
    lines = "".join(f"console\t{json.dumps(chunk)}\n" for chunk in chunks)
    subprocess.run(command, input=lines, text=True, check=True, capture_output=True, timeout=90)
    assert findings(on_kafka.verdicts("console", 30)) == expected


def test_the_gateway_client_delivers_through_a_small_buffer(on_kafka, record, expected):
    on_kafka.enroll("p", record.slice(0, 60))
    with Gateway(on_kafka.kafka, buffer_bytes=20_000) as gateway:
        for at in range(30):
            gateway.send(
                "client", record.slice(60 + at, 61 + at), START + timedelta(seconds=at), patient_id="p"
            )
        with pytest.raises(wb.InputError, match=r"start: .* zone"):
            gateway.send("client", record, START.replace(tzinfo=None))
    assert findings(on_kafka.verdicts("client", 30)) == expected


def test_nothing_is_acknowledged_while_the_broker_is_away(on_kafka):
    rec, broker = simulate_ecg(1, 10), on_kafka.child("kafka.Kafka")
    with (
        Gateway(on_kafka.kafka, timeout_s=2) as hasty,
        Gateway(on_kafka.kafka, request_timeout_ms=1000) as patient,
        MLLPClient("127.0.0.1", on_kafka.mllp_port) as client,
    ):
        for gateway in (hasty, patient):
            gateway.send("warm", rec, START)
            gateway.flush()
        os.kill(broker, signal.SIGSTOP)
        try:
            hasty.send("given-up", rec, START)
            patient.send("retried", rec, START)
            refusal = client.send_message(wire.oru(rec.slice(0, 1), device="paused"))
            with pytest.raises(DeliveryError) as caught:
                hasty.flush()
        finally:
            os.kill(broker, signal.SIGCONT)
        assert b"MSA|AR|id-0|the broker is away" in refusal
        assert b"MSA|AA" in client.send_message(wire.oru(rec.slice(0, 1), device="paused"))
    (failure,) = caught.value.failures
    assert (failure.stream_id, failure.start) == ("given-up", START)
    assert np.array_equal(failure.recording.samples, rec.samples)
    assert len(on_kafka.verdicts("retried", 10)) == 1
