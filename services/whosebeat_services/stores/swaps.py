"""Two beds that each carry the other's patient are one swap.

The two streams may be on different matchers, so each files its suspicion in Redis under
(claimed patient, likelier patient), and looks for the reverse.
"""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Literal, TypeAlias

import msgspec

from whosebeat_services.contracts.events import Identity, Swap, derive_id
from whosebeat_services.stores.redis_client import Command, Redis, key, scan_keys

Pair: TypeAlias = tuple[str, str]

_EXPIRY_S = 3600
_CLOCKS_DIFFER_BY = timedelta(minutes=5)


class Suspicion(msgspec.Struct, frozen=True, kw_only=True):
    """A stream has been claiming one patient and carrying another."""

    version: Literal[1] = 1
    id: str
    """Of the verdict that began it."""
    stream_id: str
    claimed: str
    likelier: str
    ward: str | None
    bed: str | None
    since: datetime
    until: datetime

    @property
    def pair(self) -> Pair:
        return self.claimed, self.likelier


def suspected_pair(identity: Identity) -> Pair | None:
    if identity.status == "mismatch" and identity.claimed_patient_id and identity.patient_id:
        return identity.claimed_patient_id, identity.patient_id
    return None


def next_suspicion(current: Suspicion | None, identity: Identity) -> Suspicion | None:
    """Return a stream's suspicion after one more verdict."""
    pair = suspected_pair(identity)
    if pair is None:
        # A noisy window in the middle of a swap must not split it into two.
        undecided = identity.status in ("poor_signal", "pending", "mismatch")
        return current if current and undecided and identity.claimed_patient_id == current.claimed else None
    ongoing = current if current and current.pair == pair else None
    return Suspicion(
        id=ongoing.id if ongoing else identity.id,
        stream_id=identity.stream_id,
        claimed=pair[0],
        likelier=pair[1],
        ward=identity.ward,
        bed=identity.bed,
        since=min(ongoing.since, identity.time) if ongoing else identity.time,
        until=identity.time,
    )


async def erase_from_suspicions(redis: Redis, patient_id: str) -> None:
    async for name in scan_keys(redis, "suspicions"):
        suspicions = (msgspec.json.decode(value, type=Suspicion) for value in await redis.hvals(name))
        if any(patient_id in suspicion.pair for suspicion in suspicions):
            await redis.delete(name)


class Suspicions:
    """The suspicions that concern some pairs of patients, and the commands that store changes to them."""

    def __init__(self, filed: dict[Pair, dict[str, Suspicion]]) -> None:
        self._filed = filed
        self.commands: list[Command] = []

    @classmethod
    async def about(cls, redis: Redis, pairs: Iterable[Pair]) -> "Suspicions":
        both_ways = list({way for first, second in pairs for way in ((first, second), (second, first))})
        pipeline = redis.pipeline(transaction=False)
        for pair in both_ways:
            pipeline.hvals(key("suspicions", *pair))
        filed = {}
        for pair, values in zip(both_ways, await pipeline.execute(), strict=True):
            suspicions = (msgspec.json.decode(value, type=Suspicion) for value in values)
            filed[pair] = {suspicion.stream_id: suspicion for suspicion in suspicions}
        return cls(filed)

    def replace(self, old: Suspicion | None, new: Suspicion | None) -> None:
        if old and (new is None or new.pair != old.pair):
            self._filed.get(old.pair, {}).pop(old.stream_id, None)
            self.commands.append(("HDEL", key("suspicions", *old.pair), old.stream_id))
        if new:
            self._filed.setdefault(new.pair, {})[new.stream_id] = new
            name = key("suspicions", *new.pair)
            self.commands += [
                ("HSET", name, new.stream_id, msgspec.json.encode(new)),
                ("EXPIRE", name, _EXPIRY_S),
            ]

    def with_swap(self, identity: Identity) -> Identity:
        """Return the verdict with the swap that its stream is part of now, if any."""
        pair = suspected_pair(identity)
        own = self._filed.get(pair, {}).get(identity.stream_id) if pair else None
        if own is None:
            return identity
        others = [
            other
            for other in self._filed.get((own.likelier, own.claimed), {}).values()
            if max(own.since, other.since) - min(own.until, other.until) <= _CLOCKS_DIFFER_BY
        ]
        swap = None
        if other := min(others, key=lambda other: (other.since, other.id), default=None):
            swap = Swap(
                derive_id("swap", *sorted((own.id, other.id))), other.stream_id, other.ward, other.bed
            )
        return msgspec.structs.replace(identity, swap=swap)
