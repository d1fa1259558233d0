"""`monitor`, the embedded run and Apache Kafka give the same verdicts on real ECG."""

import numpy as np
import pytest

import whosebeat as wb
from harness import bodies, findings
from simulated_ward import assert_ward_is_judged_as_in_the_library


@pytest.fixture(scope="module")
def records(data_dir):
    return {name: wb.read(data_dir / "mitdb" / name).slice(0, 180) for name in ("101", "105", "112")}


@pytest.fixture
def templates(system, records):
    enrollments = {name: records[name].slice(0, 60) for name in ("101", "105")}
    for name, rec in enrollments.items():
        system.enroll(name, rec)
    return {name: wb.enroll(rec) for name, rec in enrollments.items()}


def test_right_wrong_and_missing_claims_and_a_stranger(system, records, templates):
    cases = [
        ("wrong", "105", "101", 60, ("mismatch", "105")),
        ("right", "101", "101", 1, ("confirmed", "101")),
        ("unclaimed", "105", None, 7, ("identified", "105")),
        ("stranger", "112", None, 10, ("unknown", None)),
    ]
    # `monitor` sees one bed alone, so these are hours apart, and 101 has no stay until the second.
    for number, (stream, name, claimed, chunk_s, last) in enumerate(cases, start=1):
        system.send(stream, bodies(records[name].slice(60), chunk_s, 7200 * number, patient_id=claimed))
        expected = findings(wb.monitor(records[name].slice(60), templates, claimed=claimed))
        assert findings(system.verdicts(stream, 120)) == expected
        assert expected[-1][1:3] == last


def test_tiny_repeated_swapped_and_lost_chunks(system, records, templates):
    rec = records["101"].slice(60, 110)
    chunks = bodies(rec, 0.1, patient_id="101")
    chunks[0], chunks[1], chunks[199], chunks[200] = chunks[1], chunks[0], chunks[200], chunks[199]
    del chunks[320:350]
    system.send("rough", chunks[:100] + chunks[90:])

    samples = rec.samples.copy()
    samples[:, 32 * 360 : 35 * 360] = np.nan
    expected = wb.monitor(wb.Recording(samples, rec.fs, rec.leads), templates, claimed="101")
    assert findings(system.verdicts("rough", 50)) == findings(expected)


def test_sending_a_stream_again_raises_no_second_alarm(system, records, templates):
    rec = records["105"].slice(60, 130)
    system.send("twice", bodies(rec.slice(0, 60), 5, patient_id="101"))
    assert system.verdicts("twice", 60)[-1]["status"] == "mismatch"
    system.send("twice", bodies(rec, 2, patient_id="101"))
    assert findings(system.verdicts("twice", 70)) == findings(wb.monitor(rec, templates, claimed="101"))


def test_a_change_of_claim_rate_or_leads_in_mid_stream(system, records, templates):
    rec = records["101"]
    halved = wb.Recording(rec.samples[:, ::2], 180, rec.leads)
    system.send("changing", bodies(rec.slice(60, 90), 3, patient_id="105"))
    system.send("changing", bodies(rec.slice(90, 120), 3, 30, patient_id="101"))
    system.send("changing", bodies(halved.slice(120, 150), 3, 60, patient_id="101"))
    system.send("changing", bodies(rec.pick(["II"]).slice(150, 180), 3, 90, patient_id="101"))
    statuses = [verdict["status"] for verdict in system.verdicts("changing", 120)]
    assert statuses[2::3] == ["mismatch", "confirmed", "confirmed", "confirmed"]
    assert "mismatch" not in statuses[3:]


def test_a_ward_on_which_nobody_is_enrolled(embedded):
    assert_ward_is_judged_as_in_the_library(embedded, "one matcher")
