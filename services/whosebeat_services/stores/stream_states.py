"""A stage's state per stream: kept in Redis, and in memory for as long as nobody else changes it."""

import asyncio
import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from whosebeat.errors import InputError
from whosebeat_services.base.sealing import seal, unseal
from whosebeat_services.stores.erasures import Erased, recent_erasures
from whosebeat_services.stores.redis_client import (
    Command,
    ConflictError,
    Redis,
    Routine,
    key,
    new_revision,
    scan_keys,
    write_if_unchanged,
)

log = logging.getLogger(__name__)

State = TypeVar("State")

_CACHED_FOR_S = 120
_SWEEP_PAGE = 100
_READ_CHANGED = """
local changed = {}
for i, key in ipairs(KEYS) do
    local unchanged = redis.call('HGET', key, 'revision') == ARGV[i]
    changed[i] = unchanged and 0 or redis.call('HGETALL', key)
end
return changed
"""


@dataclass
class Loaded(Generic[State]):
    key: str
    revision: bytes
    state: State
    saved_at: float = 0.0
    erased: Erased = field(default_factory=Erased)
    """The erasures that were known when it was loaded."""


@dataclass(frozen=True)
class Change:
    fields: Mapping[str, bytes]
    replace: bool = False
    """Drop the fields that are not named."""
    renew: bool = True
    """Start the time to its expiry again."""


class StreamStates(Generic[State]):
    """One Redis hash per stream, with sealed fields. A batch costs two round trips to load and one to save.

    A loaded state leaves the cache and returns only when it is saved, so a batch that fails half-way
    leaves nothing behind.
    """

    def __init__(
        self, redis: Redis, kind: str, restore: Callable[[dict[str, bytes]], State], expiry_s: int
    ) -> None:
        self._redis, self._kind, self._restore = redis, kind, restore
        self._store = Routine(f"""function(name, revision, ...)
            redis.call('HSET', name, 'revision', revision, ...)
            redis.call('EXPIRE', name, '{expiry_s}')
        end""")
        self._cache: OrderedDict[str, Loaded[State]] = OrderedDict()
        self.erased, self._swept_us = Erased(), 0

    async def load(self, stream_ids: Iterable[str]) -> dict[str, Loaded[State]]:
        erased = await self._recent_erasures()
        cached = {stream_id: self._cache.pop(stream_id, None) for stream_id in dict.fromkeys(stream_ids)}
        keys = [known.key if known else key(self._kind, stream_id) for stream_id, known in cached.items()]
        revisions = [known.revision if known else b"" for known in cached.values()]
        replies = await self._redis.eval(_READ_CHANGED, len(keys), *keys, *revisions)
        streams = {}
        for (stream_id, known), name, reply in zip(cached.items(), keys, replies, strict=True):
            if known and reply == 0:
                streams[stream_id] = known
            else:
                streams[stream_id] = self._loaded(name, reply)
            streams[stream_id].erased = erased
        return streams

    async def save(
        self,
        streams: Mapping[str, Loaded[State]],
        changes: Mapping[str, Change],
        also: Sequence[Command],
        unchanged: Mapping[str, bytes] | None = None,
    ) -> None:
        """Write the changes, and run `also`, as one step.

        Raises `ConflictError` if a stream has moved on, or a patient was erased, since they were loaded;
        or if another hash no longer has its revision in `unchanged`.
        """
        revision = new_revision()
        commands: list[Command] = []
        # Also of streams that did not change: a fail-over may have taken back the state that made it so.
        expected = {stream.key: stream.revision for stream in streams.values()} | dict(unchanged or {})
        for stream_id, change in changes.items():
            stream = streams[stream_id]
            commands += self._write(stream.key, revision, change)
        if changes:
            expected |= streams[next(iter(changes))].erased.fence  # All were loaded under the same.
        await write_if_unchanged(self._redis, expected, [*commands, *also])

        now = time.monotonic()
        for stream_id, stream in streams.items():
            stream.revision = revision if stream_id in changes else stream.revision
            stream.saved_at = now
            self._cache[stream_id] = stream
        self.forget_idle()

    def forget_idle(self) -> None:
        oldest_kept = time.monotonic() - _CACHED_FOR_S
        while self._cache and next(iter(self._cache.values())).saved_at < oldest_kept:
            self._cache.popitem(last=False)

    async def sweep(self, clean: Callable[[State, Erased], Change | None]) -> None:
        """After an erasure, put every stored state through `clean`, which reaches silent streams too."""
        erased, done = await self._recent_erasures(), key("swept", self._kind)
        if erased.latest_us == self._swept_us:
            return
        self._cache.clear()
        if int(await self._redis.get(done) or 0) != erased.latest_us:
            names = [name async for name in scan_keys(self._redis, self._kind)]
            for at in range(0, len(names), _SWEEP_PAGE):
                await self._sweep_page(names[at : at + _SWEEP_PAGE], clean, erased)
            await self._redis.set(done, erased.latest_us)
        self._swept_us = erased.latest_us

    async def _sweep_page(
        self, names: Sequence[str], clean: Callable[[State, Erased], Change | None], erased: Erased
    ) -> None:
        replies = await self._redis.eval(_READ_CHANGED, len(names), *names, *[b""] * len(names))

        def cleaned() -> list[tuple[Loaded[State], Change]]:
            streams = (self._loaded(name, reply) for name, reply in zip(names, replies, strict=True))
            return [(one, change) for one in streams if (change := clean(one.state, erased))]

        for stream, change in await asyncio.to_thread(cleaned):
            commands = self._write(stream.key, new_revision(), change)
            with suppress(ConflictError):  # A batch has saved it since, and has cleaned it first.
                await write_if_unchanged(self._redis, {stream.key: stream.revision}, commands)

    async def _recent_erasures(self) -> Erased:
        self.erased = await recent_erasures(self._redis, self.erased)
        return self.erased

    def _loaded(self, name: str, reply: Sequence[bytes]) -> Loaded[State]:
        fields = {label.decode(): value for label, value in zip(reply[::2], reply[1::2], strict=True)}
        revision = fields.pop("revision", b"")
        try:
            opened = {label: unseal(value, name) for label, value in fields.items()}
        except InputError:
            log.exception("a stream's state was altered in Redis; the stream starts afresh")
            opened = {}
        return Loaded(name, revision, self._restore(opened))

    def _write(self, name: str, revision: bytes, change: Change) -> list[Command]:
        fields: list[str | bytes] = []
        for label, value in change.fields.items():
            fields += label, seal(value, name)
        write: Command = (
            (self._store, name, revision, *fields)
            if change.renew
            else ("HSET", name, "revision", revision, *fields)
        )
        return [("DEL", name), write] if change.replace else [write]
