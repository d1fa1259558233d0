"""The list of recent erasures, by which every stage cleans its streams and what is still on its way.

It holds hashes and times. A stage writes under `Erased.fence`, so a batch that an erasure overtakes is
done again, and cannot put the patient back.
"""

from dataclasses import dataclass, field

from whosebeat_services.base.clock import SECOND_US, now_us
from whosebeat_services.stores.redis_client import Redis, key

_HEAD, _LIST = key("erasure-head"), key("erasures")

_RECORD = """
local at = string.format('%d', math.max(ARGV[2], (redis.call('HGET', KEYS[1], 'revision') or 0) + 1))
redis.call('HSET', KEYS[1], 'revision', at)
redis.call('ZADD', KEYS[2], at, ARGV[1])
"""


@dataclass(frozen=True)
class Erased:
    latest_us: int = 0
    times_us: dict[str, int] = field(default_factory=dict)

    def since(self, patient_id: str | None, time_us: int) -> bool:
        """Whether the patient was erased after that time."""
        if patient_id is None or self.latest_us <= time_us:
            return False
        return self.times_us.get(key("patient", patient_id), 0) > time_us

    @property
    def fence(self) -> dict[str, bytes]:
        """For `write_if_unchanged`: it fails if there has been another erasure."""
        return {_HEAD: str(self.latest_us or "").encode()}


async def record_erasure(redis: Redis, patient_id: str) -> None:
    await redis.eval(_RECORD, 2, _HEAD, _LIST, key("patient", patient_id), now_us())


async def latest_erasure_us(redis: Redis) -> int:
    return int(await redis.hget(_HEAD, "revision") or 0)


async def recent_erasures(redis: Redis, known: Erased) -> Erased:
    """Return `known` itself, after one round trip, if there is nothing new."""
    if (latest_us := await latest_erasure_us(redis)) == known.latest_us:
        return known
    listed = await redis.zrange(_LIST, 0, -1, withscores=True)
    return Erased(latest_us, {name.decode(): int(at_us) for name, at_us in listed})


async def trim_erasures(redis: Redis, kept_s: int) -> None:
    await redis.zremrangebyscore(_LIST, "-inf", now_us() - kept_s * SECOND_US)
