"""The routes behind the dashboard, and the rules by which a bed goes stale and an alarm comes back."""

import json
from datetime import timedelta
from itertools import product

import numpy as np
import pytest
from fhir.resources.R4B.detectedissue import DetectedIssue

from callers import bearer, issue, redis_of, stored_values
from harness import START, bodies, body, eventually
from whosebeat.packing import pack
from whosebeat.recording import Recording
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.api import plots
from whosebeat_services.api.feeds import describe_bed
from whosebeat_services.base.clock import SECOND_US, now_us, to_datetime
from whosebeat_services.base.sealing import seal, sealed_with
from whosebeat_services.contracts.alarms import Action
from whosebeat_services.contracts.events import Identity
from whosebeat_services.contracts.messages import WindowInfo
from whosebeat_services.matcher.alarms import AlarmTracker
from whosebeat_services.stores.beds import Place, Point, read_window, record_window


def verdict(at, status="mismatch", likelier=None, bed="1"):
    return Identity(
        id=str(at), stream_id="s", status=status, patient_id=likelier, claimed_patient_id="a", reason="",
        cause=None, doubt_s=0, time=at, time_s=0, since=at, decided_at=at, ward="w", bed=bed,
    )  # fmt: skip


@pytest.mark.parametrize(
    ("outcome", "later_s", "change", "comes_back"),
    [
        ("swap_corrected", [10, 50], {}, False),
        ("swap_corrected", [10, 70], {}, True),
        ("swap_corrected", [70], {"status": "poor_signal"}, False),
        ("identity_checked", range(200, 12 * 3600, 200), {}, False),
        ("identity_checked", range(200, 13 * 3600, 200), {}, True),
        ("identity_checked", [10, 400], {}, True),
        ("identity_checked", [10], {"likelier": "b"}, True),
        ("identity_checked", [10], {"bed": "2"}, True),
    ],
)
def test_a_resolution_holds_only_for_what_staff_saw(outcome, later_s, change, comes_back):
    tracker = AlarmTracker()
    tracker.take(verdict(START))
    (alarm,) = tracker.by_id.values()
    alarm.streams[0].actions.append(Action(kind=outcome, at=START, by="nurse"))
    commands = [
        one for at in later_s for one in tracker.take(verdict(START + timedelta(seconds=at), **change))
    ]
    events = [json.loads(command[-1])["type"] for command in commands if command[0] == "XADD"]
    assert events.count("whosebeat.alarm.reopened.v1") == comes_back
    assert alarm.streams[0].resolution == (None if comes_back else outcome)
    assert list(tracker.by_id) == [alarm.id]


@pytest.mark.parametrize(
    ("judged_ago_s", "cut_ago_s", "chunk_s", "behind", "feed"),
    [
        (12, 2, 1, False, "live"),
        (40, 40, 1, False, "silent"),
        (40, 40, 60, False, "live"),
        (26, 26, 10, False, "silent"),
        (40, 2, 1, False, "delayed"),
        (40, 40, 1, True, "delayed"),
    ],
)
def test_a_new_verdict_on_old_signal_is_not_live(judged_ago_s, cut_ago_s, chunk_s, behind, feed):
    now = now_us()
    cut_us = now - cut_ago_s * SECOND_US
    place = Place(
        stream_id="s", ward="w", bed="1", sequence=9, received_us=cut_us, stored_us=now, chunk_s=chunk_s
    )
    point = Point(1, 90, now - judged_ago_s * SECOND_US, "confirmed", 5)
    assert describe_bed(place, verdict(to_datetime(now), "confirmed"), [point], behind).feed == feed


INFO = WindowInfo(
    stream_id="s", epoch=0, sequence=0, clock_jumps=0, start_s=0, end_s=10, end_us=0, claimed=None,
    ward=None, bed=None, received_us=0,
)  # fmt: skip


def test_a_window_that_was_stored_in_16_bits_is_still_read():
    scale = {"step_mv": np.float32([[0.5]]), "centre_mv": np.float32([[3]])}
    old = {"version": 1, "info": INFO, "fs": 250.0, "leads": ["II"], "counts": np.int16([[-2, -32768, 4]])}
    window = read_window(seal(pack(old | scale), "name"), "name")
    assert (window.info, window.fs, window.leads) == (INFO, 250, ("II",))
    np.testing.assert_array_equal(window.recording().samples, [[2, np.nan, 5]])


@pytest.mark.filterwarnings("error")
def test_a_stored_window_keeps_its_offset_and_its_gaps():
    samples = simulate_ecg(1, 10, leads=("I", "II", "V1")).samples + np.float32(300)
    samples[0, 500:750], samples[1], samples[2] = np.nan, np.nan, 0
    _, name, sealed = record_window(INFO, Recording(samples, 250, ("I", "II", "V1")), 1)[0]
    window = read_window(sealed, name)
    np.testing.assert_allclose(window.recording().samples, samples, atol=0.001, rtol=0)
    trace = plots.trace([window])
    assert (trace.lead, trace.microvolts.count(None), len(trace.microvolts)) == ("I", 100, 1000)


def test_a_swap_across_wards_is_shown_resolved_and_erased_ward_by_ward(system):
    def call(method, path, content=None, who=None):
        return system.request("api", method, path, content, who)

    for ward, own in (("oak", 21), ("yew", 22)):
        enrollment = body(simulate_ecg(own, 30), ward=ward)
        assert call("POST", f"/v1/patients/{ward}-patient/enrollments", enrollment)[0] == 201
        labels = {"patient_id": f"{ward}-patient", "ward": ward, "bed": "1"}
        system.send(f"{ward}-1", bodies(simulate_ecg(own, 20), 10, **labels))
        eventually(lambda ward=ward: (system.status(f"{ward}-1") or {}).get("time_s") == 20)
    for at_s, (ward, other) in product((20, 30, 40, 50), (("oak", 22), ("yew", 21))):
        labels = {"patient_id": f"{ward}-patient", "ward": ward, "bed": "1"}
        system.send(f"{ward}-1", bodies(simulate_ecg(other, at_s + 10).slice(at_s), 10, at_s, **labels))
        system.verdicts(f"{ward}-1", at_s + 10)
    (alarm,) = eventually(
        lambda: [a for a in call("GET", "/v1/beds?ward=oak")[1]["alarms"] if a["streams"][1:]]
    )
    assert call("GET", "/v1/beds/oak-1")[1]["likelier"]["leads"].keys() == {"II", "V1"}

    nurse = bearer(issue(system, "clinician", ["oak"], name="Oak nurse"))
    for path in ("/v1/beds?traces_after=0", "/v1/beds/oak-1", "/v1/alarms", "/v1/patients?search=-patient"):
        text = json.dumps(call("GET", path, who=nurse)[1])
        assert "oak-patient" in text and "yew" not in text, path
    view = call("GET", "/v1/beds/oak-1", who=nurse)[1]
    assert view["enrolled"] and view["live"] and view["likelier"] is None
    assert call("GET", "/v1/beds?ward=yew", who=nurse)[1]["beds"] == []
    assert call("GET", "/v1/beds/yew-1", who=nurse) == call("GET", "/v1/beds/none", who=nurse)
    assert call("GET", "/v1/patients/yew-patient", who=nurse) == call("GET", "/v1/patients/none", who=nurse)
    for patient, stream_id, status in (
        ("oak-patient", "oak-1", 409),
        ("x", "oak-1", 409),
        ("x", "yew-1", 404),
    ):
        assert (
            call("POST", f"/v1/patients/{patient}/enrollments/bed", {"stream_id": stream_id}, nurse)[0]
            == status
        )

    resolution = f"/v1/alarms/{alarm['id']}/resolution"
    assert call("POST", resolution, {"outcome": "identity_checked", "enroll": ["yew-1"]}, nurse)[0] == 404
    assert call("POST", resolution, {"outcome": "swap_corrected", "enroll": ["oak-1"]}, nurse)[0] == 422
    assert call("POST", resolution, {"outcome": "swap_corrected"}, nurse)[0] == 200
    status, refusal = call("POST", resolution, {"outcome": "identity_checked"}, nurse)
    assert (status, refusal["error"]) == (409, "this alarm was already resolved by Oak nurse")
    streams = call("GET", "/v1/alarms?ward=yew")[1]["alarms"][0]["streams"]
    assert {one["ward"]: len(one["actions"]) for one in streams} == {"oak": 1, "yew": 0}
    resource = DetectedIssue.model_validate(call("GET", f"/v1/fhir/DetectedIssue/{alarm['id']}")[1])
    assert [one.author.display for one in resource.mitigation] == ["Oak nurse"]
    trail = call("GET", "/v1/audit?patient_id=oak-patient&count=5000")[1]["entries"]
    assert {one["action"] for one in trail if one["who"] == "Oak nurse"} == {"view", "resolve"}

    signal = [value for name, value in stored_values(redis_of(system)) if ":signal:" in name]
    assert signal and all(map(sealed_with, signal))
    system.erase("oak-patient")
    assert not [name for name, value in stored_values(redis_of(system)) if b"oak-patient" in value]
    assert call("GET", "/v1/beds/yew-1")[1]["live"] is None, "that bed carried the erased patient's signal"
    (alarm,) = call("GET", "/v1/alarms?ward=yew")[1]["alarms"]
    assert {one["ward"]: one["ended"] for one in alarm["streams"]} == {"oak": "not_enrolled", "yew": None}
    system.erase("yew-patient")
