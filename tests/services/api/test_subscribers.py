"""The event stream, alarms, webhooks and DetectedIssues."""

import asyncio
import json
from datetime import timedelta
from itertools import count, islice
from urllib.parse import urlsplit

import numpy as np
import pytest
from cloudevents.core.bindings.http import HTTPMessage, from_structured_event
from fhir.resources.R4B.bundle import Bundle

import whosebeat as wb
from harness import START, TOKEN, bodies, eventually
from receiver import SECRET, receiving
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.api.webhooks import delivering_webhooks
from whosebeat_services.base.clock import now_us, to_datetime
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts.events import Identity
from whosebeat_services.local.redis_server import local_redis
from whosebeat_services.matcher.alarms import AlarmKeeper, AlarmTracker
from whosebeat_services.stores import redis_client
from whosebeat_services.stores.histories import ALARMS
from whosebeat_services.stores.verdict_log import is_trimmed_past, record_verdict, verdicts_after

NUMBERS = count()


def frames(system, query="", after=None):
    with system.connect("api") as connection:
        headers = {"Authorization": f"Bearer {TOKEN}"} | ({"Last-Event-ID": after} if after else {})
        connection.request("GET", f"/v1/events?{query}", headers=headers)
        frame = {}
        for line in connection.getresponse():
            name, _, frame[name] = line.decode().rstrip("\n").partition(": ")
            if line == b"\n":
                yield frame
                frame = {}


def test_a_ward_is_followed_without_loss_even_if_the_client_left_before_its_first_event(embedded):
    position = next(frames(embedded, "ward=north"))["id"]
    for ward in ("south", "north"):
        embedded.send(f"in-{ward}", bodies(simulate_ecg(1, 200), 200, ward=ward))
        embedded.verdicts(f"in-{ward}", 200)
    found = islice((one for one in frames(embedded, "ward=north", position) if "data" in one), 20)
    events = [from_structured_event(HTTPMessage({}, one["data"].encode())) for one in found]
    assert [(event.get_data()["ward"], event.get_data()["time_s"]) for event in events] == [
        ("north", time_s) for time_s in range(10, 201, 10)
    ]
    for lost in ("1-0", "99999999999999-0"):
        assert "gap" in [frame.get("event") for frame in islice(frames(embedded, after=lost), 2)]


def test_a_swap_with_a_noisy_spell_is_one_alarm_and_one_detected_issue(embedded, receiver):
    hearts = {"ada": simulate_ecg(1, 230), "ben": simulate_ecg(2, 230)}
    for name, rec in hearts.items():
        embedded.enroll(name, rec.slice(0, 60))

    def carry(claimed, rec, at_s):
        embedded.send(f"of-{claimed}", bodies(rec, 10, at_s, patient_id=claimed, ward="west", bed=claimed))
        return embedded.verdicts(f"of-{claimed}", at_s + rec.duration_s)

    def events():
        alarms = (event for event in receiver.taken() if event["type"].startswith("whosebeat.alarm."))
        return [event for event in alarms if event["data"]["streams"][0]["ward"] == "west"]

    def issues(query):
        bundle = embedded.request("api", "GET", f"/v1/fhir/DetectedIssue?{query}")[1]
        return [entry.resource for entry in Bundle.model_validate(bundle).entry or ()]

    for claimed, carried in (("ada", "ben"), ("ben", "ada")):
        rec = hearts[carried]
        flat = np.zeros_like(rec.slice(0, 20).samples)
        parts = np.hstack([rec.slice(60, 120).samples, flat, rec.slice(120, 150).samples])
        statuses = [one["status"] for one in carry(claimed, wb.Recording(parts, rec.fs, rec.leads), 0)]
        assert statuses[5:8] + statuses[-1:] == ["mismatch", "poor_signal", "poor_signal", "mismatch"]
    eventually(lambda: events() and len(events()[-1]["data"]["streams"]) == 2)
    (issue,) = issues("ward=west&status=preliminary")
    assert {one.reference for one in issue.implicated} == {
        "Device/of-ada",
        "Device/of-ben",
        "Patient/ada",
        "Patient/ben",
    }
    assert issues("patient=Patient/ben") == [issue]
    assert issues("patient=nobody") == []

    for claimed, rec in hearts.items():
        carry(claimed, rec.slice(150), 110)
    eventually(lambda: events()[-1]["type"] == "whosebeat.alarm.ended.v1")
    assert [event["type"] for event in events()].count("whosebeat.alarm.raised.v1") == 1
    assert {event["subject"] for event in events()} == {issue.id}
    assert embedded.request("api", "GET", f"/v1/fhir/DetectedIssue/{issue.id}")[1]["status"] == "final"

    carry("ada", hearts["ben"].slice(150, 210), 300)
    eventually(lambda: len(issues("ward=west")) == 2)
    first = embedded.request("api", "GET", "/v1/fhir/DetectedIssue?ward=west&_count=1")[1]
    assert [one.id for one in issues(urlsplit(first["link"][1]["url"]).query)] == [issue.id]


def verdict(claimed, status="mismatch", likelier=None, stream=None, doubt_s=30.0, later_s=0):
    return Identity(
        id=str(next(NUMBERS)),
        stream_id=stream or claimed,
        status=status,
        patient_id=likelier,
        claimed_patient_id=claimed,
        reason="",
        cause=None,
        doubt_s=doubt_s,
        time=START,
        time_s=0,
        since=START,
        decided_at=to_datetime(now_us()) + timedelta(seconds=later_s),
        ward=None,
        bed=None,
    )


def kinds(commands):
    return [json.loads(command[-1])["type"].split(".")[2] for command in commands if command[0] == "XADD"]


@pytest.mark.parametrize(
    ("verdicts", "expected"),
    [
        (
            [
                verdict("a", status)
                for status in ("mismatch", "poor_signal", "pending", "unknown", "mismatch")
            ],
            "raised",
        ),
        (
            [verdict("a"), verdict("a", likelier="b"), verdict("a"), verdict("a", likelier="b")],
            "raised updated",
        ),
        ([verdict("a"), verdict("a", "confirmed"), verdict("a")], "raised ended raised"),
        ([verdict("a"), verdict("b", stream="a")], "raised ended raised"),
        ([verdict("a"), verdict("a", "unknown", doubt_s=0)], "raised ended"),
        ([verdict("a", likelier="b"), verdict("b")], "raised updated"),
        ([verdict("a"), verdict("b"), verdict("b", likelier="a")], "raised raised updated ended"),
        ([verdict("a", likelier="b"), verdict("b", likelier="c")], "raised raised"),
        ([verdict("a", likelier="b"), verdict("b", likelier="a", later_s=3600)], "raised raised"),
    ],
)
def test_what_makes_one_alarm(verdicts, expected):
    alarms = AlarmTracker()
    assert kinds(command for one in verdicts for command in alarms.take(one)) == expected.split()


def test_an_alarm_ends_when_its_stream_is_forgotten():
    alarms, first = AlarmTracker(), verdict("a")
    alarms.take(first)
    assert alarms.end_silent(first.decided_at + timedelta(hours=23)) == []
    assert kinds(alarms.end_silent(first.decided_at + timedelta(hours=25))) == ["ended"]


def test_webhooks_survive_replicas_restarts_and_a_failing_receiver(tmp_path):
    async def test(url, receiver):
        redis = await redis_client.connect(url)
        settings = Settings(webhook_urls=receiver.url, webhook_secret=f"{'A' * 44} {SECRET}")

        async def alarm(claimed):
            await redis_client.write_if_unchanged(redis, {}, record_verdict(verdict(claimed)))
            await asyncio.gather(AlarmKeeper(redis).catch_up(), AlarmKeeper(redis).catch_up())

        await alarm("before the address was configured")
        receiver.answers += [503, 307]
        async with delivering_webhooks(redis, settings):
            await alarm("a")
            await asyncio.to_thread(eventually, lambda: receiver.attempts)
        await alarm("b")
        receiver.answers += [204, 422, 422, 422]
        await alarm("c")
        async with delivering_webhooks(redis, settings), delivering_webhooks(redis, settings):
            await asyncio.to_thread(eventually, lambda: len(receiver.taken()) == 2)
        assert await redis.xlen(ALARMS.events) == 4

        positions = [position for position, _ in await verdicts_after(redis, "0-0", None)]
        await redis.xtrim(redis_client.key("verdicts"), 2, approximate=False)
        assert [await is_trimmed_past(redis, one) for one in positions] == [True, True, False, False]
        await redis.aclose()

    async def run():
        async with local_redis(tmp_path) as (url, _):
            await test(url, receiver)

    with receiving() as receiver:
        asyncio.run(run())
    seen = [(event["data"]["streams"][0]["stream_id"], status) for _, status, event in receiver.attempts]
    assert seen == [("a", 503), ("a", 307), ("a", 204), *[("b", 422)] * 3, ("c", 204)]
    assert {path for path, _, _ in receiver.attempts} == {"/alarms"}, "a redirect was followed"
    assert len({event["id"] for _, _, event in receiver.attempts}) == 3
