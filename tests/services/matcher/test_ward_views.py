"""The matcher's view of a ward in Redis is the library's, at every moment."""

import asyncio
from random import Random

from whosebeat.matching.following.ward import SIGHTINGS_KEPT, Sighting, ended_by
from whosebeat_services.local.redis_server import local_redis
from whosebeat_services.matcher.caches import Caches
from whosebeat_services.matcher.redis_ward import Wards
from whosebeat_services.stores import redis_client
from whosebeat_services.stores.erasures import Erased
from whosebeat_services.stores.sightings import KEPT, erase_sightings


def test_sightings_from_redis_and_from_the_batch_are_those_that_had_ended_however_clocks_jump(tmp_path):
    random, reported = Random(0), []

    def batch(wards):
        for _ in range(random.randint(0, 4)):
            end_s = (reported[-1].end_s if reported else 0) + random.choice([10] * 6 + [-25, 3590, -3610])
            patient_id = random.choice("pq")
            reported.append(Sighting("s", patient_id, end_s - 10, end_s, None, 1, 0, True, 0, None, True))
            wards.report(reported[-1], "w")
            kept = reported[max(0, stored - KEPT) :]
            for _ in range(random.choice([0, 12])):
                until_s = random.choice(kept).end_s + random.choice([0, -0.1, 5, 3599.9, 3600])
                ended = ended_by(kept, until_s)[-SIGHTINGS_KEPT:]
                if random.random() < 0.5:
                    found, expected = (
                        [one for seen in wards.streams("w", until_s, None) for one in seen],
                        ended,
                    )
                else:
                    found = wards.whereabouts("p", until_s, None)
                    expected = [one for one in ended[-1:] if one.patient_id == "p"]
                assert list(map(vars, found)) == list(map(vars, expected))
        return wards.edit()

    async def test():
        nonlocal stored
        async with local_redis(tmp_path) as (url, _), await redis_client.connect(url) as redis:
            replicas = [Caches(), Caches()]
            for _ in range(120):
                stored, wards = len(reported), Wards(redis, random.choice(replicas), Erased())
                await redis_client.write_if_unchanged(redis, *await asyncio.to_thread(batch, wards))
                wards.note_written()

    stored = 0
    asyncio.run(test())
    assert len(reported) > 100


def test_a_list_that_an_erasure_deleted_leaves_the_cache_though_its_stream_goes_on(tmp_path):
    async def look(redis, end_s):
        wards = Wards(redis, caches, Erased(latest_us=1))
        seen = await asyncio.to_thread(wards.streams, "w", end_s, None)
        return wards, [one.patient_id for stream in seen for one in stream]

    async def write(redis, wards, end_s, patient_id):
        wards.report(Sighting("s", patient_id, end_s - 10, end_s, None, 1, 0, True, 0, None, True), "w")
        await redis_client.write_if_unchanged(redis, {}, wards.edit()[1])
        wards.note_written()

    async def test():
        async with local_redis(tmp_path) as (url, _), await redis_client.connect(url) as redis:
            await write(redis, Wards(redis, caches, Erased()), 10, "p")
            wards, before = await look(redis, 20)
            await erase_sightings(redis, "p")
            await write(redis, wards, 20, "q")
            return before, (await look(redis, 30))[1]

    caches = Caches()
    assert asyncio.run(test()) == (["p"], ["q"])
