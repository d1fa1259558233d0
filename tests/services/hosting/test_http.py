"""The routes, as a gateway or a dashboard uses them."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest

import whosebeat as wb
from harness import TOKEN, bodies, body
from whosebeat.signal.synthetic import simulate_ecg

CHUNKS = ("ingest", "POST", "/v1/streams/s/chunks")
ENROLLMENTS = ("api", "POST", "/v1/patients/p/enrollments")
GOOD = {
    "start": "2026-01-05T10:00:00Z",
    "fs": 250,
    "leads": ["II", "V1"],
    "unit": "mV",
    "samples": [[0.01, 0.02], [0.0, None]],
    "ward": "4b",
    "bed": "12",
}


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("start", ...),
        ("start", "2026-01-05T10:00:00"),
        ("start", "yesterday"),
        ("start", "9999-12-31T23:59:59-23:00"),
        ("fs", ...),
        ("fs", 0),
        ("fs", "250"),
        ("leads", []),
        ("leads", ["II", "ii"]),
        ("leads", ["II", ""]),
        ("unit", "furlong"),
        ("samples", [[0.1, 0.2]]),
        ("samples", [[0.1], [0.1, 0.2]]),
        ("samples", [[], []]),
        ("samples", [["a"], [0.1]]),
        ("samples", [0.1, 0.2]),
        ("samples", [[1e300], [0.1]]),
        ("samples", [[float("nan")], [0.1]]),
        ("patient_id", 7),
        ("patient_id", ""),
        ("bed", "\x1b[2J"),
        ("ward", "w" * 201),
        ("patientId", "p"),
    ],
)
def test_a_malformed_body_is_refused_by_its_field(embedded, field, value):
    content = {name: given for name, given in (GOOD | {field: value}).items() if given is not ...}
    for route in (CHUNKS, ENROLLMENTS):
        status, answer = embedded.request(*route, content)
        assert (status, answer["field"]) == (422, field)
        assert answer["error"].startswith(f"{field}: ")


@pytest.mark.parametrize(
    "data", [b"", b"{", b"[]", b"\xff\xfe", b"[" * 100_000, json.dumps(GOOD).encode()[:-9]]
)
def test_what_is_not_a_json_object_is_refused(embedded, data):
    status, answer = embedded.request(*CHUNKS, data)
    assert (status, answer["field"]) == (400, "body")


def test_an_oversized_body_is_refused(embedded):
    assert embedded.request(*CHUNKS, b" " * (65 * 2**20))[0] == 413


def test_a_stream_has_no_status_before_its_first_window(embedded):
    assert embedded.request(*CHUNKS, GOOD)[0] == 202
    assert embedded.request("api", "GET", "/v1/streams/s")[0] == 404


def test_what_is_not_an_ecg_cannot_be_enrolled(embedded):
    status, answer = embedded.request(*ENROLLMENTS, body(wb.Recording(np.zeros(5000), 250, ["II"])))
    assert (status, answer["field"]) == (422, "samples")


def test_an_enrollment_that_names_two_patients_is_refused(embedded):
    status, answer = embedded.request(*ENROLLMENTS, body(simulate_ecg(1, 20), patient_id="q"))
    assert (status, answer["field"]) == (422, "patient_id")


def test_enrollments_add_up_even_when_they_come_at_once(embedded):
    visits = [simulate_ecg(1, 20, visit=visit) for visit in range(3)]
    with ThreadPoolExecutor(3) as pool:
        answers = list(pool.map(lambda rec: embedded.enroll("p", rec), visits))
    assert sorted(len(answer["enrollments"]) for answer in answers) == [1, 2, 3]
    assert len(embedded.enroll("p", visits[0])["enrollments"]) == 3


def test_enrolling_one_heart_under_two_names_warns(embedded):
    rec = simulate_ecg(1, 120)
    assert embedded.enroll("first", rec.slice(0, 60))["warnings"] == []
    assert [
        warning["other_patient_id"] for warning in embedded.enroll("second", rec.slice(60))["warnings"]
    ] == ["first"]


def test_enrollment_and_erasure_hold_for_the_very_next_chunk(system):
    rec = simulate_ecg(2, 130)
    system.send("next", bodies(rec.slice(60, 70), 10, patient_id="p"))
    assert system.verdicts("next", 10)[-1]["status"] == "unknown"
    system.enroll("p", rec.slice(0, 60))
    system.send("next", bodies(rec.slice(70, 110), 40, 10, patient_id="p"))
    statuses = [verdict["status"] for verdict in system.verdicts("next", 50)[1:]]
    assert "unknown" not in statuses
    assert statuses[-1] == "confirmed"
    system.erase("p")
    system.send("next", bodies(rec.slice(110, 120), 10, 50, patient_id="p"))
    last = system.verdicts("next", 60)[-1]
    assert (last["status"], last["patient_id"]) == ("unknown", None)


def test_two_beds_that_match_each_others_claims_are_one_swap(system):
    recordings = {"a": simulate_ecg(1, 150), "b": simulate_ecg(2, 150)}
    for name, rec in recordings.items():
        system.enroll(name, rec.slice(0, 60))
    for claimed, carried in ("ab", "ba"):
        system.send(
            f"bed-{claimed}", bodies(recordings[carried].slice(60, 120), 10, patient_id=claimed, bed=claimed)
        )
        system.verdicts(f"bed-{claimed}", 60)
    first, second = system.status("bed-a"), system.status("bed-b")
    assert (first["swap"]["bed"], second["swap"]["stream_id"]) == ("b", "bed-a")
    assert first["swap"]["id"] == second["swap"]["id"]
    assert first["doubt_s"] > 0

    system.send("bed-a", bodies(recordings["b"].slice(120), 10, 60, patient_id="b"))
    assert system.verdicts("bed-a", 90)[-1]["swap"] is None
    assert system.status("bed-b")["swap"] is None


def test_poor_signal_comes_with_its_cause(embedded):
    embedded.send("flat", bodies(wb.Recording(np.zeros(2500), 250, ["II"]), 10))
    embedded.send("slow", bodies(wb.Recording(simulate_ecg(1, 10).samples[0, ::5], 50, ["II"]), 10))
    flat, slow = embedded.verdicts("flat", 10)[0], embedded.verdicts("slow", 10)[0]
    assert flat["status"] == slow["status"] == "poor_signal"
    assert len({None, flat["cause"], slow["cause"]}) == 3


@pytest.mark.parametrize("text", ["a/b c?d#e%2F", "{x}:*", "<img src=x onerror=alert(1)>", "Łóżko 床"])
def test_names_stay_text(embedded, text):
    rec = simulate_ecg(3, 90)
    assert embedded.enroll(text, rec.slice(0, 60))["patient_id"] == text
    embedded.send(text, bodies(rec.slice(60), 30, patient_id=text, ward=text, bed=text))
    embedded.verdicts(text, 30)
    status = embedded.status(text)
    assert {status[name] for name in ("stream_id", "patient_id", "claimed_patient_id", "ward", "bed")} == {
        text
    }


def test_microvolts_give_the_same_verdict(embedded):
    rec = simulate_ecg(3, 90)
    embedded.enroll("p", rec.slice(0, 60))
    scaled = wb.Recording(rec.slice(60).samples * 1000, rec.fs, rec.leads)
    assert embedded.request("api", "POST", "/v1/checks", body(scaled, unit="uV"))[1]["patient_id"] == "p"


def test_the_event_stream_resumes_after_the_last_event(embedded):
    embedded.send("resumed", bodies(simulate_ecg(1, 30), 30))
    events = list(islice(embedded.events("resumed"), 3))
    assert [event["time"] for _, event in events] == [f"2026-01-05T10:00:{s}Z" for s in (10, 20, 30)]
    assert list(islice(embedded.events("resumed", after=events[0][0]), 2)) == events[1:]


def test_every_service_reports_its_health_and_names_nobody(system):
    system.enroll("secret-patient", simulate_ecg(1, 20))
    system.send("secret-stream", bodies(simulate_ecg(1, 10), 10, patient_id="secret-patient"))
    system.verdicts("secret-stream", 10)
    anonymous, texts = {"Accept": "*/*"}, []
    for name in system.services:
        assert system.request(name, "GET", "/healthz", headers=anonymous)[0] == 200
        assert system.request(name, "GET", "/readyz", headers=anonymous)[0] == 200
        texts.append(system.request(name, "GET", "/metrics", headers=anonymous)[1])
    assert any("whosebeat_verdicts_total{" in text for text in texts)
    texts += [log.read_text() for log in (system.folder / "logs").iterdir()]
    assert not any("secret-" in text or TOKEN in text for text in texts)
