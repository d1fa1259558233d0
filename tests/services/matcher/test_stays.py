"""What the matcher learns of patients and sees of other beds, on a real Redis."""

import asyncio
import json
import random
from collections import defaultdict

import pytest
from redis.exceptions import ConnectionError as RedisConnectionError

import whosebeat as wb
import wire
from admitting import Adt
from harness import START
from secured import started
from simulated_ward import LAST, LENGTH_S, beds, heart, in_full, spliced
from whosebeat.matching.gallery import Gallery
from whosebeat.packing import pack
from whosebeat_services.api.erasure import erase_everywhere
from whosebeat_services.base.clock import now_us, to_us
from whosebeat_services.base.sealing import seal, sealed_with, unseal, use_keys
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.access import ADMIN
from whosebeat_services.contracts.active_method import method, window_record
from whosebeat_services.contracts.messages import WindowInfo
from whosebeat_services.local.catalog import build_service
from whosebeat_services.local.redis_server import local_redis
from whosebeat_services.matcher import caches
from whosebeat_services.matcher.redis_ward import Wards, WardView
from whosebeat_services.matcher.service import Matcher
from whosebeat_services.operations.backups import restore
from whosebeat_services.operations.backups.backup import back_up
from whosebeat_services.stores import encryption_keys, redis_client, sightings, stays
from whosebeat_services.stores.erasures import Erased, record_erasure
from whosebeat_services.stores.open_alarms import OpenAlarms
from whosebeat_services.stores.patients import add_enrollment
from whosebeat_services.stores.redis_client import ConflictError, key, scan_keys
from whosebeat_services.stores.staff_answers import record_staff_answer
from whosebeat_services.stores.verdict_log import latest_verdicts

ANNA, BORIS = "anna-4711", "борис 0815"
CLAIMS = {name: f"patient {name}" for name in LAST}


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with started(local_redis(tmp_path_factory.mktemp("stays"), {"appendonly": "no"})) as ((url, _),):
        yield url


@pytest.fixture
def with_redis(url):
    async def run(test):
        async with await redis_client.connect(url) as redis:
            await redis.flushall()
            await encryption_keys.register_keys(redis)
            await test(redis)

    yield lambda test: asyncio.run(run(test))
    use_keys([bytes(32)])


def windows(stream_id, rec, claimed, at_s=0, ward="4b", began_s=0):
    """The stream began at `began_s` on the devices' clock, and has run for `at_s` before this signal."""
    records = []
    for start_s, end_s, features in method().window_features(rec):
        info = WindowInfo(
            stream_id=stream_id,
            epoch=1,
            sequence=round(at_s + start_s),
            clock_jumps=0,
            start_s=at_s + start_s,
            end_s=at_s + end_s,
            end_us=to_us(START) + round((began_s + at_s + end_s) * 1e6),
            claimed=claimed,
            ward=ward,
            bed=stream_id,
            received_us=now_us(),
        )
        records.append(window_record(topics.FEATURES, info, features))
    return records


async def judged(matcher, batch):
    outcome = await matcher.process(batch)
    await outcome.on_delivered()
    assert {record.topic for record in outcome.records} <= {topics.IDENTITIES}
    return [json.loads(record.value) for record in outcome.records]


async def learn(redis, patient_id=ANNA, number=11, stream_id="first"):
    await judged(Matcher(redis), windows(stream_id, heart(number).slice(0, 90), patient_id))


async def has_stay(redis, patient_id):
    return await redis.hexists(stays.stay_key(patient_id), "stay")


async def is_known_as(redis, patient_id, number):
    """Whether a new monitor that claims the patient takes this heart for theirs, and not another one."""
    found = []
    for one in (number, 19):
        name, began_s = f"probe {random.random()}", 10_000 * await redis.incr("probes")
        batch = windows(name, heart(one).slice(200, 300), patient_id, ward=name, began_s=began_s)
        last = (await judged(Matcher(redis), batch))[-1]
        found.append(last["status"] == "mismatch" or last["needs_check"])
    return found == [False, True]


async def adt(redis, *message):
    await Adt(redis).send(wire.adt(*message))


async def everything(redis):
    """All that Redis holds, unsealed, but for the logs."""
    found = {}
    async for name in scan_keys(redis, "*"):
        values = await redis.eval(encryption_keys._VALUES, 1, name)
        found[name] = [unseal(one, name) if sealed_with(one) else one for one in values]
    return found


async def keys_naming(redis, patient_id):
    stored = await everything(redis)
    return [name for name, values in stored.items() if any(patient_id.encode() in one for one in values)]


def ward_log():
    return {name: windows(name, rec, CLAIMS[name]) for name, rec in beds().items()}


def assert_as_in_the_library(verdicts):
    by_stream = defaultdict(list)
    for verdict in verdicts:
        by_stream[verdict["stream_id"]].append(verdict)
    assert {name: in_full(own) for name, own in by_stream.items()} == wb.monitor_ward(beds(), {}, CLAIMS)


def test_a_batch_is_judged_in_the_order_of_its_signal_and_a_repeat_changes_nothing(with_redis):
    async def test(redis):
        bed_by_bed = [record for own in reversed(ward_log().values()) for record in own]
        assert_as_in_the_library(await judged(Matcher(redis), bed_by_bed))
        before = await everything(redis)
        assert await judged(Matcher(redis), bed_by_bed) == []
        assert await everything(redis) == before

    with_redis(test)


def test_matchers_see_each_others_beds_however_the_beds_move_between_them(with_redis):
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

    with_redis(test)


@pytest.mark.parametrize(("ward", "is_seen"), [("4b", True), ("5a", False)])
def test_the_same_signal_is_found_on_a_bed_of_the_ward_that_is_a_minute_ahead(with_redis, ward, is_seen):
    async def test(redis):
        await judged(Matcher(redis), windows("ahead", heart(16).slice(0, 160), ANNA))
        late = windows("late", heart(16).slice(100, 150), BORIS, ward=ward, began_s=100)
        assert ((await judged(Matcher(redis), late))[-1]["status"] == "mismatch") == is_seen

    with_redis(test)


def test_steady_beds_cost_no_more_round_trips_than_one_and_no_decoding(with_redis, monkeypatch):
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

    with_redis(test)


def test_a_look_at_a_large_ward_reads_only_the_beds_that_changed_last(with_redis, monkeypatch):
    async def test(redis):
        monkeypatch.setattr(sightings, "MOST_ON_WARD", 3)
        for number in range(10):
            batch = windows(str(number), heart(number).slice(0, 10), str(number), ward=None, began_s=number)
            await judged(Matcher(redis), batch)
        await redis.delete(sightings.list_key("8"))  # As when it expires.
        assert list((await sightings.lists_on_wards(redis, [None]))[None]) == [
            sightings.list_key(n) for n in "976"
        ]

    with_redis(test)


def test_an_outage_in_the_middle_of_a_window_makes_no_dead_letter(with_redis, monkeypatch):
    async def test(redis):
        async def away(*_):
            raise RedisConnectionError

        batch, matcher = [record for own in ward_log().values() for record in own], Matcher(redis)
        await (await matcher.process(batch[:1])).on_delivered()
        with monkeypatch.context() as patch, pytest.raises(RedisConnectionError):
            patch.setattr(sightings, "lists_naming", away)
            await matcher.process(batch)
        assert len(await judged(matcher, batch)) == len(batch) - 1

    with_redis(test)


def test_a_stay_is_sealed_outlives_a_rotation_and_expires_after_the_last_beats(with_redis):
    async def test(redis):
        await learn(redis)
        name, seen = stays.stay_key(ANNA), sightings.list_key("first")
        assert all(map(sealed_with, [await redis.hget(name, "stay"), *await redis.lrange(seen, 0, -1)]))
        assert 0 < await redis.ttl(seen) <= 3600
        await redis.expire(name, 100)
        await judged(Matcher(redis), windows("first", spliced((None, 90, 100)), ANNA, 90))
        assert await redis.ttl(name) <= 100
        await judged(Matcher(redis), windows("first", heart(11).slice(100, 110), ANNA, 100))
        assert 2 * 86400 < await redis.ttl(name) <= 3 * 86400

        use_keys([b"n" * 32, bytes(32)])
        assert (await encryption_keys.reseal(redis))[1] == 0
        use_keys([b"n" * 32])
        assert await is_known_as(redis, ANNA, 11)

    with_redis(test)


def test_a_stay_that_was_moved_to_another_patient_is_not_used(with_redis):
    async def test(redis):
        await learn(redis)
        await redis.copy(stays.stay_key(ANNA), stays.stay_key(BORIS))
        assert await is_known_as(redis, BORIS, 12)

    with_redis(test)


def test_with_learning_off_only_the_enrolled_have_stays(with_redis, monkeypatch):
    async def test(redis):
        monkeypatch.setenv("WHOSEBEAT_LEARN_STAYS", "0")
        await learn(redis, "from before", 13, "before")
        await add_enrollment(redis, BORIS, wb.enroll(heart(12).slice(300, 360)))
        matcher = (await build_service("matcher", redis, None, Settings.from_environment())).stage
        for name, number in ((ANNA, 11), (BORIS, 12), ("from before", 13)):
            last = (await judged(matcher, windows(name, heart(number).slice(0, 60), name, began_s=200)))[-1]
            assert bool(last["same_heart_since"]) == (name == BORIS)
        assert [await has_stay(redis, name) for name in (ANNA, BORIS)] == [False, True]

    with_redis(test)


def test_a_discharge_ends_the_stay_and_a_transfer_or_stale_news_does_not(with_redis):
    async def test(redis):
        await learn(redis)
        for message in [("A01", 10, ANNA, "4b^^1"), ("A02", 20, ANNA, "x-ray"), ("A03", 15, ANNA)]:
            await adt(redis, *message)
        assert await has_stay(redis, ANNA)
        await adt(redis, "A03", 30, ANNA)
        await judged(matcher := Matcher(redis), windows("first", heart(11).slice(90, 190), ANNA, 90))
        assert not await has_stay(redis, ANNA), "the monitor has not been cleared yet"
        await adt(redis, "A01", 40, ANNA, "4b^^1")
        await judged(matcher, windows("first", heart(11).slice(190, 290), ANNA, 190))
        assert await has_stay(redis, ANNA)

    with_redis(test)


@pytest.mark.parametrize("overtaking", ["discharge", "erasure"])
def test_a_batch_in_hand_cannot_bring_a_stay_back(with_redis, overtaking):
    async def test(redis):
        matcher, batch = Matcher(redis), windows("first", heart(11).slice(0, 90), ANNA)
        save = matcher._states.save

        async def overtaken(*arguments):
            matcher._states.save = save
            await (adt(redis, "A03", 0, ANNA) if overtaking == "discharge" else erase_everywhere(redis, ANNA))
            await save(*arguments)

        matcher._states.save = overtaken
        with pytest.raises(ConflictError):
            await matcher.process(batch)
        assert len(await judged(matcher, batch)) == len(batch)
        assert not await has_stay(redis, ANNA)

    with_redis(test)


def test_an_erased_patient_is_named_nowhere_even_while_the_erasure_is_under_way(with_redis):
    async def test(redis):
        matcher, log, erased = Matcher(redis), ward_log(), CLAIMS["b"]
        before = await judged(matcher, [record for own in log.values() for record in own[:-1]])
        assert [one["patient_id"] for one in before if one["stream_id"] == "a"][-1] == erased
        await record_erasure(redis, erased)
        (verdict,) = await judged(matcher, [log["a"][-1]])
        assert (verdict["status"], verdict["patient_id"]) == ("mismatch", None)

        await matcher.tick()
        await erase_everywhere(redis, erased)
        await judged(matcher, [log["b"][-1]])
        await matcher.tick()
        assert await keys_naming(redis, erased) == []
        assert not await redis.exists(sightings.list_key("a")), "it held the patient's beats"
        assert erased not in matcher._caches.stays._entries or not matcher._caches.stays[erased].stay

    with_redis(test)


@pytest.mark.parametrize("survivor_has_stay", [False, True])
def test_a_merge_moves_the_stay_unless_the_survivor_has_one(with_redis, survivor_has_stay):
    async def test(redis):
        await learn(redis, "temporary")
        if survivor_has_stay:
            await learn(redis, ANNA, 12, "second")
        for _ in range(2):
            await adt(redis, "A40", 0, ANNA, "", "MRG|temporary")
        assert not await has_stay(redis, "temporary")
        assert await is_known_as(redis, ANNA, 12 if survivor_has_stay else 11)

    with_redis(test)


def test_a_heart_that_is_kept_apart_is_not_learnt_as_the_survivors(with_redis):
    async def test(redis):
        await learn(redis, "temporary")
        await learn(redis, ANNA, 12, "second")
        await adt(redis, "A40", 0, ANNA, "", "MRG|temporary")
        verdicts = await judged(Matcher(redis), windows("first", heart(11).slice(90, 290), ANNA, 90))
        assert verdicts[-1]["status"] == "mismatch" or verdicts[-1]["needs_check"]
        assert await is_known_as(redis, ANNA, 12)

    with_redis(test)


@pytest.mark.parametrize(("merged", "on_its_way_s"), [(True, 0), (True, 20), (False, 0)])
def test_a_new_name_needs_a_check_unless_a_merge_explains_it(with_redis, merged, on_its_way_s):
    async def test(redis):
        await learn(redis, "temporary")
        at_s = 90 + on_its_way_s
        batch = windows("first", heart(11).slice(90, at_s), "temporary", 90) if on_its_way_s else []
        if merged:
            await adt(redis, "A40", 0, ANNA, "", "MRG|temporary")
        verdicts = await judged(
            Matcher(redis), batch + windows("first", heart(11).slice(at_s, 200), ANNA, at_s)
        )
        assert verdicts[-1]["needs_check"] == (not merged)
        if merged:
            found = {(one["claimed_patient_id"], one["same_heart_since"]) for one in verdicts}
            assert found == {(ANNA, "2026-01-05T10:00:00Z")}

    with_redis(test)


@pytest.mark.parametrize("outcome", ["identity_checked", "swap_corrected"])
def test_the_heart_that_staff_vouch_for_is_learnt_and_their_answer_counts_once(with_redis, outcome):
    async def test(redis):
        log = windows("bed", spliced((11, 0, 90), (19, 90, 230), (12, 230, 340)), ANNA)
        assert (await judged(Matcher(redis), log[:19]))[-1]["needs_check"]
        (latest,) = await latest_verdicts(redis, ["bed"])
        await redis.execute_command(*record_staff_answer(latest, "check", outcome))
        verdicts = [(await judged(Matcher(redis), [record]))[0] for record in log[19:]]
        assert [one["needs_check"] for one in verdicts[:4]] == [outcome != "identity_checked"] * 4
        assert verdicts[-1]["needs_check"]

    with_redis(test)


def test_a_backup_brings_back_stays_but_not_those_ended_since(with_redis, tmp_path):
    async def test(redis):
        async def restored():
            with (tmp_path / "backup").open("rb") as file:
                return (await restore.restore(redis, restore.check(file), ADMIN))["stays"]

        await erase_everywhere(redis, ANNA)  # An earlier stay's erasure does not reach this one.
        for number, name in enumerate((ANNA, BORIS, "left"), start=11):
            await learn(redis, name, number, str(number))
        await redis.expire(stays.stay_key(ANNA), 1000)
        await back_up(redis, tmp_path / "backup", ADMIN)
        await erase_everywhere(redis, BORIS)
        await adt(redis, "A03", 0, "left")
        assert await restored() == {"kept": 1, "erased": 1, "expired": 1}
        assert [await has_stay(redis, name) for name in (BORIS, "left")] == [False, False]

        await redis.flushall()
        assert await restored() == {"restored": 3}
        assert 0 < await redis.ttl(stays.stay_key(ANNA)) <= 1000
        assert await is_known_as(redis, ANNA, 11)

    with_redis(test)


def test_a_standing_alarm_in_evidence_of_the_first_version_goes_on(with_redis, caplog):
    async def test(redis):
        await add_enrollment(redis, ANNA, wb.enroll(heart(11).slice(0, 60)))
        old = {
            "claimed": ANNA,
            "encoder": "gone",
            "end_s": 90.0,
            "rival": BORIS,
            "doubt_s": 70.0,
            "alarm": True,
        }
        for name in ("heard", "silent"):
            stored = {"progress": {"epoch": 1}, "evidence": {"version": 1, "state": old, "method": "default"}}
            place = key("evidence", name)
            fields = {field: seal(pack(value), place) for field, value in stored.items()}
            await redis.hset(place, mapping=fields | {"revision": "1"})
        (verdict,) = await judged(Matcher(redis), windows("heard", heart(19).slice(90, 100), ANNA, 90))
        assert (verdict["status"], verdict["doubt_s"]) == ("mismatch", 80)
        await erase_everywhere(redis, BORIS)
        await Matcher(redis).tick()
        assert await keys_naming(redis, BORIS) == []

    with_redis(test)
    assert not caplog.records


def test_another_encoders_vectors_are_not_compared(with_redis):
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

    with_redis(test)
