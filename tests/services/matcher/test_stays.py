"""What the matcher learns of patients, on a real Redis."""

import random

import pytest

import whosebeat as wb
import wire
from admitting import Adt
from judging import ANNA, BORIS, CLAIMS, everything, judged, ward_log, windows
from simulated_ward import heart, spliced
from whosebeat.packing import pack
from whosebeat_services.api.erasure import erase_everywhere
from whosebeat_services.base.sealing import seal, sealed_with, use_keys
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts.access import ADMIN
from whosebeat_services.local.catalog import build_service
from whosebeat_services.matcher.service import Matcher
from whosebeat_services.operations.backups import restore
from whosebeat_services.operations.backups.backup import back_up
from whosebeat_services.stores import encryption_keys, sightings, stays
from whosebeat_services.stores.erasures import record_erasure
from whosebeat_services.stores.patients import add_enrollment
from whosebeat_services.stores.redis_client import ConflictError, key
from whosebeat_services.stores.staff_answers import record_staff_answer
from whosebeat_services.stores.verdict_log import latest_verdicts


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


async def keys_naming(redis, patient_id):
    stored = await everything(redis)
    return [name for name, values in stored.items() if any(patient_id.encode() in one for one in values)]


def test_a_stay_is_sealed_outlives_a_rotation_and_expires_after_the_last_beats(on_empty_redis, request):
    request.addfinalizer(lambda: use_keys([bytes(32)]))

    async def test(redis):
        await encryption_keys.register_keys(redis)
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

    on_empty_redis(test)


def test_a_stay_that_was_moved_to_another_patient_is_not_used(on_empty_redis):
    async def test(redis):
        await learn(redis)
        await redis.copy(stays.stay_key(ANNA), stays.stay_key(BORIS))
        assert await is_known_as(redis, BORIS, 12)

    on_empty_redis(test)


def test_with_learning_off_only_the_enrolled_have_stays(on_empty_redis, monkeypatch):
    async def test(redis):
        monkeypatch.setenv("WHOSEBEAT_LEARN_STAYS", "0")
        await learn(redis, "from before", 13, "before")
        await add_enrollment(redis, BORIS, wb.enroll(heart(12).slice(300, 360)))
        matcher = (await build_service("matcher", redis, None, Settings.from_environment())).stage
        for name, number in ((ANNA, 11), (BORIS, 12), ("from before", 13)):
            last = (await judged(matcher, windows(name, heart(number).slice(0, 60), name, began_s=200)))[-1]
            assert bool(last["same_heart_since"]) == (name == BORIS)
        assert [await has_stay(redis, name) for name in (ANNA, BORIS)] == [False, True]

    on_empty_redis(test)


def test_a_discharge_ends_the_stay_and_a_transfer_or_stale_news_does_not(on_empty_redis):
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

    on_empty_redis(test)


@pytest.mark.parametrize("overtaking", ["discharge", "erasure"])
def test_a_batch_in_hand_cannot_bring_a_stay_back(on_empty_redis, overtaking):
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

    on_empty_redis(test)


def test_an_erased_patient_is_named_nowhere_even_while_the_erasure_is_under_way(on_empty_redis):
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

    on_empty_redis(test)


@pytest.mark.parametrize("survivor_has_stay", [False, True])
def test_a_merge_moves_the_stay_unless_the_survivor_has_one(on_empty_redis, survivor_has_stay):
    async def test(redis):
        await learn(redis, "temporary")
        if survivor_has_stay:
            await learn(redis, ANNA, 12, "second")
        for _ in range(2):
            await adt(redis, "A40", 0, ANNA, "", "MRG|temporary")
        assert not await has_stay(redis, "temporary")
        assert await is_known_as(redis, ANNA, 12 if survivor_has_stay else 11)

    on_empty_redis(test)


def test_a_heart_that_is_kept_apart_is_not_learnt_as_the_survivors(on_empty_redis):
    async def test(redis):
        await learn(redis, "temporary")
        await learn(redis, ANNA, 12, "second")
        await adt(redis, "A40", 0, ANNA, "", "MRG|temporary")
        verdicts = await judged(Matcher(redis), windows("first", heart(11).slice(90, 290), ANNA, 90))
        assert verdicts[-1]["status"] == "mismatch" or verdicts[-1]["needs_check"]
        assert await is_known_as(redis, ANNA, 12)

    on_empty_redis(test)


@pytest.mark.parametrize(("merged", "on_its_way_s"), [(True, 0), (True, 20), (False, 0)])
def test_a_new_name_needs_a_check_unless_a_merge_explains_it(on_empty_redis, merged, on_its_way_s):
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

    on_empty_redis(test)


@pytest.mark.parametrize("outcome", ["identity_checked", "swap_corrected"])
def test_the_heart_that_staff_vouch_for_is_learnt_and_their_answer_counts_once(on_empty_redis, outcome):
    async def test(redis):
        log = windows("bed", spliced((11, 0, 90), (19, 90, 230), (12, 230, 340)), ANNA)
        assert (await judged(Matcher(redis), log[:19]))[-1]["needs_check"]
        (latest,) = await latest_verdicts(redis, ["bed"])
        await redis.execute_command(*record_staff_answer(latest, "check", outcome))
        verdicts = [(await judged(Matcher(redis), [record]))[0] for record in log[19:]]
        assert [one["needs_check"] for one in verdicts[:4]] == [outcome != "identity_checked"] * 4
        assert verdicts[-1]["needs_check"]

    on_empty_redis(test)


def test_a_backup_brings_back_stays_but_not_those_ended_since(on_empty_redis, tmp_path):
    async def test(redis):
        async def restored():
            with (tmp_path / "backup").open("rb") as file:
                return (await restore.restore(redis, restore.check(file), ADMIN))["stays"]

        await encryption_keys.register_keys(redis)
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

    on_empty_redis(test)


def test_a_standing_alarm_in_evidence_of_the_first_version_goes_on(on_empty_redis, caplog):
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

    on_empty_redis(test)
    assert not caplog.records
