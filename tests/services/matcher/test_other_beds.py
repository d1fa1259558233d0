"""What the matcher sees of other beds, on a real Redis."""

import asyncio
import random
from collections import defaultdict

import pytest
from redis.exceptions import ConnectionError as RedisConnectionError

import whosebeat as wb
from judging import ANNA, BORIS, CLAIMS, everything, judged, ward_log, windows
from simulated_ward import LAST, LENGTH_S, beds, heart, in_full, spliced
from whosebeat.matching.gallery import Gallery
from whosebeat_services.matcher import caches
from whosebeat_services.matcher.redis_ward import Wards, WardView
from whosebeat_services.matcher.service import Matcher
from whosebeat_services.stores import sightings
from whosebeat_services.stores.erasures import Erased
from whosebeat_services.stores.open_alarms import OpenAlarms


def assert_as_in_the_library(verdicts):
    by_stream = defaultdict(list)
    for verdict in verdicts:
        by_stream[verdict["stream_id"]].append(verdict)
    assert {name: in_full(own) for name, own in by_stream.items()} == wb.monitor_ward(beds(), {}, CLAIMS)


def test_a_batch_is_judged_in_the_order_of_its_signal_and_a_repeat_changes_nothing(on_empty_redis):
    async def test(redis):
        bed_by_bed = [record for own in reversed(ward_log().values()) for record in own]
        assert_as_in_the_library(await judged(Matcher(redis), bed_by_bed))
        before = await everything(redis)
        assert await judged(Matcher(redis), bed_by_bed) == []
        assert await everything(redis) == before

    on_empty_redis(test)


def test_matchers_see_each_others_beds_however_the_beds_move_between_them(on_empty_redis):
    async def test(redis):
        matchers, log, verdicts, chance = [Matcher(redis), Matcher(redis)], ward_log(), [], random.Random(1)
        for at in range(LENGTH_S // 10):
            for name in chance.sample(sorted(log), len(log)):
                verdicts += await judged(chance.choice(matchers), [log[name][at]])
        assert_as_in_the_library(verdicts)

        last = {verdict["stream_id"]: verdict for verdict in verdicts}
        assert {name: one["patient_id"] for name, one in last.items()} == {
            name: CLAIMS.get(other) for name, other in LAST.items()
        }
        assert [last[name]["swap"]["stream_id"] for name in "abcd"] == list("badc")
        await matchers[0].tick()
        alarms = (await OpenAlarms.read(redis)).by_id.values()
        assert sorted("".join(sorted(one.stream_id for one in alarm.streams)) for alarm in alarms) == [
            "ab",
            "cd",
            "e",
        ]

    on_empty_redis(test)


@pytest.mark.parametrize(("ward", "is_seen"), [("4b", True), ("5a", False)])
def test_the_same_signal_is_found_on_a_bed_of_the_ward_that_is_a_minute_ahead(on_empty_redis, ward, is_seen):
    async def test(redis):
        await judged(Matcher(redis), windows("ahead", heart(16).slice(0, 160), ANNA))
        late = windows("late", heart(16).slice(100, 150), BORIS, ward=ward, began_s=100)
        assert ((await judged(Matcher(redis), late))[-1]["status"] == "mismatch") == is_seen

    on_empty_redis(test)


def test_steady_beds_cost_no_more_round_trips_than_one_and_no_decoding(on_empty_redis, monkeypatch):
    async def test(redis):
        log, matcher = (
            [windows(str(n), heart(n).slice(0, 120), str(n)) for n in range(11, 17)],
            Matcher(redis),
        )
        await judged(matcher, [record for own in log for record in own[:10]])
        monkeypatch.setattr(caches, "load_stay", None)
        monkeypatch.setattr(sightings, "unseal", None)
        execute, trips = redis.execute_command, []
        monkeypatch.setattr(redis, "execute_command", lambda *a, **k: trips.append(a) or execute(*a, **k))
        await judged(matcher, [log[0][10]])
        for_one = len(trips)
        assert len(await judged(matcher, [record for own in log[1:] for record in own[10:]])) == 10
        assert len(trips) == 2 * for_one

    on_empty_redis(test)


def test_a_look_at_a_large_ward_reads_only_the_beds_that_changed_last(on_empty_redis, monkeypatch):
    async def test(redis):
        monkeypatch.setattr(sightings, "MOST_ON_WARD", 3)
        for number in range(10):
            batch = windows(str(number), heart(number).slice(0, 10), str(number), ward=None, began_s=number)
            await judged(Matcher(redis), batch)
        await redis.delete(sightings.list_key("8"))  # As when it expires.
        assert list((await sightings.lists_on_wards(redis, [None]))[None]) == [
            sightings.list_key(n) for n in "976"
        ]

    on_empty_redis(test)


def test_an_outage_in_the_middle_of_a_window_makes_no_dead_letter(on_empty_redis, monkeypatch):
    async def test(redis):
        async def away(*_):
            raise RedisConnectionError

        batch, matcher = [record for own in ward_log().values() for record in own], Matcher(redis)
        await (await matcher.process(batch[:1])).on_delivered()
        with monkeypatch.context() as patch, pytest.raises(RedisConnectionError):
            patch.setattr(sightings, "lists_naming", away)
            await matcher.process(batch)
        assert len(await judged(matcher, batch)) == len(batch) - 1

    on_empty_redis(test)


def test_another_encoders_vectors_are_not_compared(on_empty_redis):
    async def test(redis):
        await judged(Matcher(redis), windows("first", spliced((11, 0, 90), (19, 90, 110)), ANNA))
        name = sightings.list_key("first")
        stored = sightings.Entry(await redis.lindex(name, 0), name).stored.sighting

        def features_for(encoder, wards):
            view = WardView(wards, "4b", encoder, Gallery(), learns_unenrolled=True, learns=True)
            seen = [*view.whereabouts(ANNA, stored.end_s), view.streams(stored.end_s)[0][-1]]
            return {one.features is not None for one in seen}

        for encoder in (stored.features.encoder, "another"):
            found = await asyncio.to_thread(features_for, encoder, Wards(redis, caches.Caches(), Erased()))
            assert found == {encoder != "another"}

    on_empty_redis(test)
