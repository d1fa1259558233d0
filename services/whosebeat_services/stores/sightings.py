"""What each stream showed in its last windows, kept in Redis as evidence for the other streams.

A stream has a sealed list, newest first. Each ward ranks its streams' lists by when they last changed, and
each patient ranks those that named them by when they last did.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec

from whosebeat.errors import InputError
from whosebeat.matching.following.ward import MEMORY_S, Sighting
from whosebeat.packing import pack, unpack
from whosebeat_services.base.clock import SECOND_US, now_us
from whosebeat_services.base.sealing import seal, unseal
from whosebeat_services.stores.redis_client import Command, Redis, Routine, key, pushing

KEPT = 12
"""Of each stream. Three are used, so it may be 90 s ahead of a stream that looks at it."""
MOST_ON_WARD = 64
"""A window is compared with at most so many streams of its ward: those that changed last."""

_MOST_OF_PATIENT = 8
_MOST_RANKED = 1000  # A stream that falls out is put back by its next window.
_NAMED_FOR_S = KEPT * int(MEMORY_S)  # The longest that a list can hold a sighting, so erasure finds it.
_MARK_BYTES = 48  # A sealed value's header is random, so its start tells it from any other.

_PUSH = pushing(KEPT, int(MEMORY_S))
_NOTE = Routine(f"""function(patient, now_us, list)
    redis.call('ZADD', patient, now_us, list)
    redis.call('ZREMRANGEBYSCORE', patient, '-inf', string.format('%d', now_us - {_NAMED_FOR_S * SECOND_US}))
    redis.call('EXPIRE', patient, '{_NAMED_FOR_S}')
end""")
_READ_WARDS = """
local wards = {}
for i, key in ipairs(KEYS) do
    local found, at = {}, 0
    repeat
        local page = redis.call('ZREVRANGE', key, at, ARGV[1] - 1, 'WITHSCORES')
        for j = 1, #page, 2 do
            if redis.call('EXISTS', page[j]) == 1 then
                found[#found + 1], found[#found + 2], at = page[j], page[j + 1], at + 1
            else
                redis.call('ZREM', key, page[j])
            end
        end
    until #page == 0 or at == tonumber(ARGV[1])
    wards[i] = found
end
return wards
"""
_READ_PATIENTS = """
local found = {}
for i, key in ipairs(KEYS) do found[i] = redis.call('ZREVRANGE', key, 0, ARGV[1] - 1) end
return found
"""
_READ_NEWER = """
local found = {}
for i, key in ipairs(KEYS) do
    local newer, item = {0}, #ARGV[i] > 0 and redis.call('LINDEX', key, '0')
    if #ARGV[i] == 0 then newer = {0, unpack(redis.call('LRANGE', key, '0', '-1'))} end
    while item do
        if item:sub(1, #ARGV[i]) == ARGV[i] then newer[1] = 1 break end
        newer[#newer + 1] = item
        item = redis.call('LINDEX', key, #newer - 1)
    end
    found[i] = newer
end
return found
"""


class StoredSighting(msgspec.Struct, frozen=True, kw_only=True, gc=False):
    version: Literal[1] = 1
    sighting: Sighting
    ward: str | None
    cleaned_us: int
    """The latest erasure that its writer knew of. A later one of this patient's makes it void."""


class Entry:
    """An item of a stream's list. Of most, nobody asks what they hold, so they stay sealed until then."""

    __slots__ = ("_item", "_list_key")

    def __init__(self, item: bytes | StoredSighting, list_key: str) -> None:
        self._item: bytes | StoredSighting | None = item
        self._list_key = list_key

    @property
    def stored(self) -> StoredSighting | None:
        """None for one that was altered, or that another model made. It is soon pushed out of its list."""
        if isinstance(self._item, bytes):
            try:
                self._item = unpack(unseal(self._item, self._list_key), StoredSighting)
            except InputError:
                self._item = None
        return self._item


class Newer(NamedTuple):
    """What a stream's list has gained."""

    sealed: list[bytes]
    """Oldest first."""
    follows_mark: bool
    """If not, this is the whole list."""

    @property
    def mark(self) -> bytes:
        return self.sealed[-1][:_MARK_BYTES] if self.sealed else b""


def list_key(stream_id: str) -> str:
    return key("sightings", stream_id)


def record_sightings(
    by_list: Mapping[str, Sequence[StoredSighting]], named: Mapping[str, Iterable[str]]
) -> tuple[list[Command], dict[str, bytes]]:
    """Also returns the `Newer.mark` that each list will then have.

    `named` has the lists that may hold each patient's name or signal.
    """
    commands: list[Command] = []
    marks, by_ward = {}, defaultdict[str | None, list[str]](list)
    for name, reported in by_list.items():
        for stored in reported[-KEPT:]:
            commands.append((_PUSH, name, sealed := seal(pack(stored), name)))
        marks[name] = sealed[:_MARK_BYTES]
        by_ward[stored.ward] += (repr(float(stored.sighting.changed_s)), name)
    for ward, ranks in by_ward.items():
        name = _ward_key(ward)
        commands += [
            ("ZADD", name, *ranks),
            ("ZREMRANGEBYRANK", name, 0, -_MOST_RANKED - 1),
            ("EXPIRE", name, int(MEMORY_S)),
        ]
    now = now_us()
    for patient_id, lists in named.items():
        commands += [(_NOTE, _patient_key(patient_id), now, one) for one in lists]
    return commands, marks


async def lists_on_wards(redis: Redis, wards: Sequence[str | None]) -> dict[str | None, dict[str, float]]:
    """Those that changed last, each with its `Sighting.changed_s`. Streams with no ward count as one ward."""
    replies = await redis.eval(_READ_WARDS, len(wards), *map(_ward_key, wards), MOST_ON_WARD)
    return {
        ward: dict(zip(map(bytes.decode, flat[::2]), map(float, flat[1::2]), strict=True))
        for ward, flat in zip(wards, replies, strict=True)
    }


async def lists_naming(redis: Redis, patient_ids: Sequence[str]) -> dict[str, list[str]]:
    names = map(_patient_key, patient_ids)
    replies = await redis.eval(_READ_PATIENTS, len(patient_ids), *names, _MOST_OF_PATIENT)
    return {one: [name.decode() for name in reply] for one, reply in zip(patient_ids, replies, strict=True)}


async def newer_sightings(redis: Redis, marks: Mapping[str, bytes]) -> dict[str, Newer]:
    """What each list has gained since its `Newer.mark`, in one round trip."""
    replies = await redis.eval(_READ_NEWER, len(marks), *marks, *marks.values())
    return {name: Newer(reply[:0:-1], bool(reply[0])) for name, reply in zip(marks, replies, strict=True)}


async def erase_sightings(redis: Redis, patient_id: str) -> None:
    index = _patient_key(patient_id)
    await redis.delete(index, *await redis.zrange(index, 0, -1))


def _ward_key(ward: str | None) -> str:
    return key("ward-sightings", ward or "")


def _patient_key(patient_id: str) -> str:
    return key("patient-sightings", patient_id)
