"""Commands and routines in one fenced step, on a real Redis."""

from random import Random

import pytest

from whosebeat_services.stores.redis_client import (
    ConflictError,
    Routine,
    fenced_script,
    pushing,
    write_if_unchanged,
)

FILL = Routine("function(name, ...) redis.call('RPUSH', name, ...) end")
THREE = pushing(3, 100)


def test_routines_of_any_width_run_beside_commands_and_a_conflict_stops_all(on_empty_redis):
    commands = [(FILL, "a", "0"), ("SET", "s", "0"), (FILL, "b", b"\0'\"", 0, "end"), (FILL, "a", "")]
    commands += [(THREE, "c", number) for number in range(10_000)]

    async def test(redis):
        with pytest.raises(ConflictError):
            await write_if_unchanged(redis, {"fence": b"other"}, commands)
        assert await redis.dbsize() == 0
        await write_if_unchanged(redis, {"fence": b""}, commands)
        lists = [await redis.lrange(name, 0, -1) for name in "abc"]
        assert lists == [[b"0", b""], [b"\0'\"", b"0", b"end"], [b"9999", b"9998", b"9997"]]
        assert await redis.get("s") == b"0"

    on_empty_redis(test)


def test_every_push_starts_a_lists_expiry_again(on_empty_redis):
    async def test(redis):
        for _ in range(5):
            await write_if_unchanged(redis, {}, [(THREE, "c", "item")])
            assert 0 < await redis.ttl("c") <= 100
            await redis.persist("c")

    on_empty_redis(test)


def test_the_script_is_the_same_in_whatever_order_and_number_its_routines_come():
    random, commands = Random(0), [(FILL, "a", 1), (FILL, "a", 1, 2), (THREE, "c", 1)]
    assert len({fenced_script({}, random.sample(commands * n, 3 * n))[0] for n in range(1, 20)}) == 1
