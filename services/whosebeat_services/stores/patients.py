"""Enrolled patients: their templates in Redis, and a gallery in memory that follows them."""

import asyncio
import logging
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import NamedTuple

from whosebeat.errors import InputError
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.stored_templates import dump_template, load_template
from whosebeat.matching.templates import Template
from whosebeat_services.base import metrics
from whosebeat_services.base.sealing import seal, unseal
from whosebeat_services.contracts.active_method import method
from whosebeat_services.stores.redis_client import Redis, kept_by_replicas, key, new_revision

log = logging.getLogger(__name__)

# Every change takes the next version. `gallery-changes` ranks patients' keys by their latest one, so a
# follower fetches only what is newer than it has. `generation` tells it when Redis was emptied or replaced.
# A fail-over can take versions back, and other changes then get their numbers. So each of the last 10,000
# versions has a random stamp, and a follower starts over when that of its own version is no longer the same.
_KEYS = (key("gallery"), key("gallery-changes"), key("gallery-stamps"))
_PAGE = 500

_CHANGE = """
local patient, head, changes, stamps = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local expected, revision, id, template = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
if template then
    if (redis.call('HGET', patient, 'revision') or '') ~= expected then return 0 end
    redis.call('HSET', patient, 'revision', revision, 'id', id, 'template', template)
elseif redis.call('DEL', patient) == 0 then
    return 0
end
redis.call('HSETNX', head, 'generation', revision)
local version = redis.call('HINCRBY', head, 'version', 1)
redis.call('ZADD', changes, version, patient)
redis.call('HSET', stamps, version, revision)
redis.call('HDEL', stamps, version - 10000)
return 1
"""
_READ_CHANGES = """
local head = redis.call('HMGET', KEYS[1], 'generation', 'version')
local newer = redis.call('ZRANGEBYSCORE', KEYS[2], '(' .. ARGV[1], '+inf', 'WITHSCORES', 'LIMIT', 0, ARGV[2])
local stamps = redis.call('HMGET', KEYS[3], ARGV[1], newer[#newer] or ARGV[1])
return {head[1] or '', tonumber(head[2] or 0), stamps[1], stamps[2], newer}
"""


async def add_enrollment(redis: Redis, patient_id: str, enrollment: Template) -> Template:
    """Merge an enrollment into the patient's template and return the result. Safe against other writers.

    Raises `InputError` if the stored template cannot be read, and leaves it as it is.
    """
    name = key("patient", patient_id)
    while True:
        revision, stored = await redis.hmget(name, "revision", "template")
        template, data = await asyncio.to_thread(_merge, name, stored, enrollment)
        arguments = (revision or b"", new_revision(), patient_id, data)
        with kept_by_replicas():
            if await redis.eval(_CHANGE, 4, name, *_KEYS, *arguments):
                return template


async def copy_enrollments(redis: Redis, from_id: str, to_id: str) -> None:
    """Raises `InputError` if either template cannot be read."""
    if template := await stored_template(redis, from_id):
        await add_enrollment(redis, to_id, template)


async def stored_template(redis: Redis, patient_id: str) -> Template | None:
    """Raises `InputError` if it cannot be read."""
    stored = await redis.hget(name := key("patient", patient_id), "template")
    return await asyncio.to_thread(_opened, name, stored) if stored else None


async def erase_patient(redis: Redis, patient_id: str) -> None:
    """Remove the template alone."""
    with kept_by_replicas():
        await redis.eval(_CHANGE, 4, key("patient", patient_id), *_KEYS, b"", new_revision())


def _opened(name: str, stored: bytes) -> Template:
    return load_template(unseal(stored, name))


def _merge(name: str, stored: bytes | None, enrollment: Template) -> tuple[Template, bytes]:
    template = _opened(name, stored).merged(enrollment) if stored else enrollment
    return template, seal(dump_template(template), name)


class _Place(NamedTuple):
    """How far the changes have been read."""

    generation: bytes
    version: int = 0
    stamp: bytes | None = None


class _Page(NamedTuple):
    start: _Place
    end: _Place
    names: Sequence[bytes] = ()
    patients: Sequence[tuple[bytes | None, bytes | None]] = ()
    """The id and the sealed template under each name; neither, after an erasure."""


async def _page_after(redis: Redis, place: _Place) -> _Page:
    """The next changes. If Redis no longer has the past that led to `place`, they start at the beginning."""
    while True:
        generation, latest, stamp, next_stamp, newer = await redis.eval(
            _READ_CHANGES, 3, *_KEYS, place.version, _PAGE
        )
        if generation != place.generation or latest < place.version or stamp != place.stamp:
            place = _Place(generation)
            continue
        if not newer:
            return _Page(place, place)
        names, versions = newer[::2], list(map(float, newer[1::2]))
        # Not in the script, where Lua would copy and hash every template.
        pipeline = redis.pipeline(transaction=False)
        for name in names:
            pipeline.hmget(name, "id", "template")
        *patients, versions_now = await pipeline.zmscore(_KEYS[1], names).execute()
        if versions_now == versions:
            return _Page(place, _Place(generation, int(versions[-1]), next_stamp), names, patients)


class LiveGallery:
    """A gallery that catches up with Redis each time it is used."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._lock = asyncio.Lock()
        self._start_over(_Place(b""))

    @asynccontextmanager
    async def current(self) -> AsyncIterator[Gallery]:
        """Lend the gallery, with every enrollment and erasure so far, to one user at a time."""
        async with self._lock:
            await self._catch_up()
            yield self._gallery

    def ids(self) -> list[str]:
        """Call it while holding `current`."""
        return list(self._patient_ids.values())

    async def refresh(self) -> None:
        async with self._lock:
            await self._catch_up()

    async def load(self) -> None:
        """Fetch and index everyone, so that a service's first search does not wait for that."""
        async with self.current() as gallery:
            await asyncio.to_thread(gallery.prepare)

    def _start_over(self, place: _Place) -> None:
        self._gallery = method().new_gallery()
        self._patient_ids: dict[bytes, str] = {}
        self._place = place

    async def _catch_up(self) -> None:
        page: _Page | None = await _page_after(self._redis, self._place)
        while page:
            if page.start != self._place:
                self._start_over(page.start)
            if not page.names:
                break
            applying, end = asyncio.create_task(asyncio.to_thread(self._apply, page)), page.end
            try:
                page = await _page_after(self._redis, end) if len(page.names) == _PAGE else None
            finally:  # The gallery is not lent while the thread changes it.
                await applying
                self._place = end
        metrics.ENROLLED_PATIENTS.set(len(self._gallery))

    def _apply(self, page: _Page) -> None:
        for name, (patient_id, data) in zip(page.names, page.patients, strict=True):
            template = _readable(name.decode(), data) if data else None
            if patient_id and template is not None:
                self._patient_ids[name] = patient_id.decode()
                kept = template if self._gallery.needs_signal else template.without_signal()
                self._gallery.put(self._patient_ids[name], kept)
            elif name in self._patient_ids:
                self._gallery.remove(self._patient_ids.pop(name))


def _readable(name: str, data: bytes) -> Template | None:
    try:
        return _opened(name, data)
    except InputError:
        log.exception("a stored template cannot be read; its patient counts as not enrolled")
        return None
