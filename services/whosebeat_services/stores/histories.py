"""How alarms and checks are kept in Redis: each under its id, a list by time, and a log of their events."""

from collections.abc import Sequence
from typing import Any, Generic, Literal, TypeAlias

import msgspec

from whosebeat_services.base.clock import now_us
from whosebeat_services.contracts.alarms import Alarm, AlarmEvent
from whosebeat_services.contracts.checks import Check, CheckEvent
from whosebeat_services.contracts.events import derive_id
from whosebeat_services.contracts.notices import N
from whosebeat_services.stores.redis_client import Command, Redis, key

Change: TypeAlias = Literal["raised", "updated", "reopened", "ended"]

KEPT_S = 30 * 24 * 3600
_MOST_EVENTS = 100_000


class History(Generic[N]):
    def __init__(self, name: str, notice_type: type[N], event_type: type[Any]) -> None:
        self.name, self.notice_type, self.event_type = name, notice_type, event_type
        self.index, self.events = key(f"{name}s"), key(f"{name}-events")

    def key_of(self, notice_id: str) -> str:
        return key(self.name, notice_id)

    def type_of(self, change: Change) -> str:
        return f"whosebeat.{self.name}.{change}.v1"

    def record_change(self, notice: N, rank: int, change: Change | None = None) -> list[Command]:
        """Store it and log its event. `rank` is a time in microseconds, and orders the list."""
        is_open = notice.state == "open"
        change = change or ("ended" if not is_open else "raised" if notice.revision == 1 else "updated")
        event = self.event_type(
            id=derive_id(notice.id, notice.revision),
            type=self.type_of(change),
            subject=notice.id,
            time=notice.updated_at,
            data=notice,
        )
        return [
            (
                "SET",
                self.key_of(notice.id),
                msgspec.json.encode(notice),
                *(() if is_open else ("EX", KEPT_S)),
            ),
            ("ZADD", self.index, "NX", rank, notice.id),
            self.log_event(event),
        ]

    def log_event(self, event: object) -> Command:
        return ("XADD", self.events, "MAXLEN", "~", _MOST_EVENTS, "*", "event", msgspec.json.encode(event))

    async def load(self, redis: Redis, ids: Sequence[str]) -> list[N | None]:
        stored = await redis.mget([self.key_of(notice_id) for notice_id in ids]) if ids else []
        return [data and msgspec.json.decode(data, type=self.notice_type) for data in stored]

    async def before(self, redis: Redis, rank: int | None, count: int) -> list[tuple[int, N | None]]:
        """Return them with their ranks, newest first. None stands for one that has just expired."""
        top = "+inf" if rank is None else f"({rank}"
        ranked = await redis.zrevrangebyscore(self.index, top, "-inf", start=0, num=count, withscores=True)
        notices = await self.load(redis, [notice_id.decode() for notice_id, _ in ranked])
        return [(int(score), notice) for (_, score), notice in zip(ranked, notices, strict=True)]

    async def log_end(self, redis: Redis) -> str:
        """The position after which only future events come."""
        if not await redis.exists(self.events):
            return "0-0"
        return (await redis.xinfo_stream(self.events))["last-generated-id"].decode()

    async def events_after(self, redis: Redis, position: str, wait_s: float) -> list[tuple[str, Any]]:
        """Return the next events with their positions, or none if `wait_s` passes first."""
        reply = await redis.xread({self.events: position}, count=500, block=round(wait_s * 1000))
        return [
            (entry.decode(), msgspec.json.decode(fields[b"event"], type=self.event_type))
            for entry, fields in (reply[0][1] if reply else [])
        ]

    async def is_trimmed_past(self, redis: Redis, position: str) -> bool:
        """Whether events after `position` may have left the log. `0-0` stands for the oldest that is kept."""
        if position == "0-0" or await redis.xrevrange(self.events, max=position, count=1):
            return False
        too_old = int(position.partition("-")[0]) < now_us() // 1000 - KEPT_S * 1000
        return too_old or await redis.xlen(self.events) >= _MOST_EVENTS

    async def forget_old(self, redis: Redis, now: int) -> None:
        oldest_us = now - KEPT_S * 10**6
        await redis.xtrim(self.events, minid=oldest_us // 1000, approximate=False)
        for notice_id in await redis.zrangebyscore(self.index, "-inf", oldest_us):
            if not await redis.exists(self.key_of(notice_id.decode())):
                await redis.zrem(self.index, notice_id)


ALARMS = History("alarm", Alarm, AlarmEvent)

CHECKS = History("check", Check, CheckEvent)
