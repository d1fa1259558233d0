"""Checks: what raises and ends one, answering it, and who learns of it."""

import asyncio
import json
from datetime import timedelta

import pytest
from prometheus_client import REGISTRY

from callers import answer, bearer, issue, redis_of, stored_values, text_so_far
from harness import START, TOKEN, eventually
from logged_verdicts import DOUBT, RHYTHM, STEADY, ScriptedBed, verdict
from receiver import SECRET, receiving
from whosebeat_services.api.webhooks import delivering_webhooks
from whosebeat_services.base.clock import now_us, to_datetime
from whosebeat_services.base.settings import Settings
from whosebeat_services.client.verdict_lines import VerdictLines
from whosebeat_services.contracts.checks import CheckAnswer
from whosebeat_services.local.redis_server import local_redis
from whosebeat_services.matcher.alarms import AlarmKeeper, AlarmTracker
from whosebeat_services.matcher.checks import CheckTracker
from whosebeat_services.stores import redis_client
from whosebeat_services.stores.histories import CHECKS
from whosebeat_services.stores.staff_answers import staff_answers
from whosebeat_services.stores.verdict_log import record_verdict

BOTH = {"wristband_matches": True, "device_matches": True}
LEADS_OFF = {"status": "poor_signal", "cause": "missing", "needs_check": True}
MISMATCH = {"status": "mismatch", "doubt_s": 30}


def told(commands):
    """Each event in a word: its kind, or why it ended."""
    events = [json.loads(command[-1]) for command in commands if command[0] == "XADD"]
    return [one["data"]["streams"][0]["ended"] or one["type"].split(".")[2] for one in events]


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ([STEADY, DOUBT | {"needs_check": False}, RHYTHM], ""),
        ([DOUBT, LEADS_OFF, DOUBT, DOUBT], "raised"),
        ([DOUBT, STEADY, DOUBT, {"status": "confirmed"}], "raised doubt_over raised doubt_over"),
        ([DOUBT, MISMATCH], "raised alarm"),
        ([DOUBT, DOUBT | {"claimed_patient_id": "b"}], "raised claim_changed raised"),
        ([DOUBT, DOUBT | {"claimed_patient_id": None}], "raised claim_changed"),
        ([DOUBT, DOUBT | {"ward": "other"}], "raised updated"),
    ],
)
def test_a_spell_of_doubt_is_one_check(script, expected):
    checks = CheckTracker()
    verdicts = [verdict(10 * at, **fields) for at, fields in enumerate(script)]
    assert told(command for one in verdicts for command in checks.take(one)) == expected.split()


@pytest.mark.parametrize(
    ("later", "raised_again"),
    [
        pytest.param([verdict(110, **DOUBT), verdict(120, **DOUBT)], False, id="on their way"),
        pytest.param([verdict(90, **STEADY), verdict(100, **DOUBT)], False, id="logged before the answer"),
        pytest.param([verdict(900, **LEADS_OFF)], False, id="nothing to judge"),
        pytest.param([verdict(110, **STEADY), verdict(120, **DOUBT)], True, id="learnt, then new doubt"),
        pytest.param([verdict(200, **DOUBT, decided_at=START + timedelta(seconds=106))], True, id="replayed"),
        pytest.param([verdict(170, **DOUBT)], True, id="the answer did not hold"),
        pytest.param([verdict(110, **DOUBT, claimed_patient_id="b")], True, id="another patient"),
    ],
)
def test_an_answer_holds_for_the_doubt_that_staff_saw(later, raised_again):
    checks = CheckTracker()
    checks.take(verdict(80, **DOUBT))
    (check,) = checks.open_by_id().values()
    checks.answer(check, CheckAnswer(by="nurse", at=START + timedelta(seconds=105)), verdict(100, **DOUBT))
    assert told(command for one in later for command in checks.take(one)) == ["raised"] * raised_again


def test_a_check_ends_with_its_stream_and_comes_back_with_it():
    checks = CheckTracker()
    checks.take(verdict(0, **DOUBT))
    assert checks.end_silent(START + timedelta(minutes=14)) == []
    assert told(checks.end_silent(START + timedelta(minutes=16))) == ["silent"]
    assert told(checks.take(verdict(1000, **DOUBT))) == ["raised"]


def test_an_alarm_without_enrollment_ends_only_when_the_own_heart_is_back():
    alarms = AlarmTracker()
    undecided = [RHYTHM, DOUBT, STEADY | {"doubt_s": 10}, STEADY | {"needs_check": True}, MISMATCH]
    script = [MISMATCH, *(fields | {"same_heart_since": START} for fields in undecided)]
    assert told(one for fields in script for one in alarms.take(verdict(0, **fields))) == ["raised"]
    assert told(alarms.take(verdict(10, **STEADY))) == ["same_heart"]


def test_lines_tell_of_a_check_once_and_never_call_a_rhythm_poor_signal():
    lines = VerdictLines()
    script = [STEADY, STEADY, DOUBT, DOUBT, RHYTHM | {"needs_check": True}]
    steady, _, check, _, rhythm = said = [lines.describe(verdict(0, **fields)) for fields in script]
    assert said[1] is said[3] is None
    assert f"same heart since {START.astimezone():%H:%M}" in steady[0]
    assert "CHECK ward w bed 1" in check[0] and "wristband says a" in check[0]
    assert rhythm[0].endswith("not compared: The rhythm cannot be compared.")


def test_replicas_raise_one_check_and_a_receiver_that_fails_on_it_still_gets_alarms(tmp_path):
    def raised():
        return REGISTRY.get_sample_value("whosebeat_checks_raised_total")

    async def test(redis, receiver):
        async def log(**fields):
            logged = record_verdict(verdict(0, decided_at=to_datetime(now_us()), **fields))
            await redis_client.write_if_unchanged(redis, {}, logged)
            await asyncio.gather(AlarmKeeper(redis).catch_up(), AlarmKeeper(redis).catch_up())

        before = raised()
        receiver.failing_on = "whosebeat.check."
        async with delivering_webhooks(redis, Settings(webhook_urls=receiver.url, webhook_secret=SECRET)):
            await log(**DOUBT)
            await asyncio.to_thread(eventually, lambda: receiver.attempts)
            await log(**MISMATCH)
            await asyncio.to_thread(eventually, receiver.taken)
            receiver.failing_on = None
            await asyncio.to_thread(eventually, lambda: len(receiver.taken()) == 3)
        assert (await redis.xlen(CHECKS.events), raised() - before) == (2, 1)

    async def run(receiver):
        async with local_redis(tmp_path) as (url, _), await redis_client.connect(url) as redis:
            await test(redis, receiver)

    with receiving() as receiver:
        asyncio.run(run(receiver))
    assert [event["type"] for event in receiver.taken()] == [
        "whosebeat.alarm.raised.v1",
        "whosebeat.check.raised.v1",
        "whosebeat.check.ended.v1",
    ]


def answers_of(system, *stream_ids):
    with redis_of(system) as plain:
        options = plain.get_connection_kwargs()

    async def read():
        url = f"redis://:{options['password']}@127.0.0.1:{options['port']}"
        async with await redis_client.connect(url) as redis:
            return await staff_answers(redis, stream_ids)

    return asyncio.run(read())


def test_a_check_is_seen_answered_and_erased_by_its_own_ward(embedded, receiver):
    def call(method, path, content=None, who=None):
        return embedded.request("api", method, path, content, who)

    def events(route, who):
        with answer(embedded, "GET", f"{route}?ward=ash", who | {"Last-Event-ID": "0-0"}) as response:
            lines = text_so_far(response).splitlines()
        return [json.loads(line[6:]) for line in lines if line.startswith("data: ")]

    bed = ScriptedBed(embedded, "ash", "1", "ash-patient", 31)
    nurse, other = (bearer(issue(embedded, "clinician", [ward], name="Nurse")) for ward in ("ash", "fir"))
    enroll = ("POST", "/v1/patients/ash-patient/enrollments/bed", {"stream_id": "ash-1"}, nurse)
    bed.say(**RHYTHM)
    assert "rhythm cannot be compared" in call(*enroll)[1]["error"]
    bed.say(**DOUBT | {"needs_check": False})
    assert "in doubt" in call(*enroll)[1]["error"]
    bed.say(**DOUBT | {"patient_id": "fir-patient", "reason": "It is more like fir-patient's."})
    assert "needs a check" in call(*enroll)[1]["error"]

    (check,) = call("GET", "/v1/bedside-checks?state=open", who=nurse)[1]["checks"]
    assert check["streams"][0]["reason"] == "It is more like another patient's."
    assert call("GET", "/v1/beds", who=nurse)[1]["checks"] == [check]
    assert [one["data"] for one in events("/v1/events/checks", nurse)] == [check]
    assert {one["type"] for one in events("/v1/events", bearer(TOKEN))} == {"whosebeat.identity.v1"}
    assert call("GET", "/v1/alarms?ward=ash")[1]["alarms"] == []
    assert call("GET", "/v1/bedside-checks", who=other)[1]["checks"] == []
    assert call("GET", "/v1/beds", who=other)[1]["checks"] == events("/v1/events/checks", other) == []

    route = f"/v1/bedside-checks/{check['id']}/answer"
    assert call("POST", route, BOTH, other) == call("POST", "/v1/bedside-checks/none/answer", BOTH, other)
    for field, advice in (("wristband_matches", "correct the name"), ("device_matches", "transmitter")):
        for half in (BOTH | {field: False}, {name: True for name in BOTH if name != field}):
            status, refusal = call("POST", route, half, nurse)
            assert (status, refusal["field"]) == (422, field) and advice in refusal["error"]
    assert answers_of(embedded, "ash-1") == {}
    assert call("POST", route, BOTH, nurse)[1]["answer"]["by"] == "Nurse"
    assert call("POST", route, BOTH, nurse)[1]["error"] == "this check was already answered by Nurse"
    (given,) = answers_of(embedded, "none", "ash-1").values()
    assert (given.claimed_patient_id, given.about, given.time_s) == ("ash-patient", "check", bed.time_s)
    trail = call("GET", "/v1/audit?patient_id=ash-patient&count=5000")[1]["entries"]
    assert [one["details"] for one in trail if one["action"] == "answer"] == [{"check_id": check["id"]}]

    bed.say(**DOUBT)
    assert call("GET", "/v1/bedside-checks?state=open", who=nurse)[1]["checks"] == []
    assert call(*enroll)[0] == 201
    posted = eventually(lambda: [one for one in receiver.taken() if one["subject"] == check["id"]][1:])
    assert [one["type"] for one in posted] == ["whosebeat.check.ended.v1"]

    bed.say(**STEADY)
    bed.say(**DOUBT)
    embedded.erase("ash-patient")
    checks = call("GET", "/v1/bedside-checks", who=nurse)[1]["checks"]
    assert [one["streams"][0]["ended"] for one in checks] == ["erased", "answered"]
    assert not [name for name, value in stored_values(redis_of(embedded)) if b"ash-patient" in value]


def test_the_matcher_is_told_of_a_resolution_only_while_the_bed_alarms(embedded):
    def resolve():
        alarm = embedded.request("api", "GET", "/v1/alarms?ward=box")[1]["alarms"][0]
        route = f"/v1/alarms/{alarm['id']}/resolution"
        assert embedded.request("api", "POST", route, {"outcome": "identity_checked"})[0] == 200

    bed = ScriptedBed(embedded, "box", "1", "box-patient", 32)
    for fields in (MISMATCH, STEADY, DOUBT):
        bed.say(**fields)
    resolve()
    assert answers_of(embedded, "box-1") == {}, "it would vouch for a heart that came after the alarm"
    (check,) = embedded.request("api", "GET", "/v1/bedside-checks?ward=box")[1]["checks"]
    bed.say(**MISMATCH)
    status, refusal = embedded.request("api", "POST", f"/v1/bedside-checks/{check['id']}/answer", BOTH)
    assert status == 409 and "become an alarm" in refusal["error"]
    resolve()
    given = answers_of(embedded, "box-1")["box-1"]
    assert (given.about, given.outcome, given.time_s) == ("alarm", "identity_checked", bed.time_s)
    bed.say(**DOUBT)
    route = "/v1/patients/box-patient/enrollments/bed"
    assert "needs a check" in embedded.request("api", "POST", route, {"stream_id": "box-1"})[1]["error"]
    embedded.erase("box-patient")
