"""Patients' stays in Redis: a hash for each, with a revision that changes whenever the rest does.

A discharge or a merge leaves the hash without its stay. That fences a batch which is about to write one, and
keeps a restore from bringing it back.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from whosebeat.errors import InputError
from whosebeat_services.base.clock import now_us
from whosebeat_services.base.sealing import seal, unseal
from whosebeat_services.stores.redis_client import Command, Redis, key, new_revision

KIND = "stay"
KEPT_S = 3 * 24 * 3600
"""After the patient's last beats. It outlasts a weekend off the monitor."""

_READ_CHANGED = """
local changed = {}
for i, key in ipairs(KEYS) do
    local unchanged = (redis.call('HGET', key, 'revision') or '') == ARGV[i]
    changed[i] = unchanged and 0 or redis.call('HMGET', key, 'revision', 'stay', 'cleaned_us', 'ended_us')
end
return changed
"""


@dataclass(frozen=True)
class StoredStay:
    revision: bytes = b""
    sealed: bytes | None = None
    cleaned_us: int = 0
    """The latest erasure that its writer knew of. A later one of this patient's makes it void."""
    ended_us: int | None = None
    """When the patient was discharged, or their id was merged into another."""


Edit = tuple[dict[str, bytes], list[Command]]
"""The arguments of `write_if_unchanged`."""


def stay_key(patient_id: str) -> str:
    return key(KIND, patient_id)


async def changed_stays(redis: Redis, revisions: Mapping[str, bytes]) -> dict[str, StoredStay]:
    """Of these patients, the stays that no longer have the revision given, in one round trip."""
    if not revisions:
        return {}
    replies = await redis.eval(_READ_CHANGED, len(revisions), *map(stay_key, revisions), *revisions.values())
    return {
        patient_id: StoredStay(reply[0] or b"", reply[1], int(reply[2] or 0), reply[3] and int(reply[3]))
        for patient_id, reply in zip(revisions, replies, strict=True)
        if reply
    }


def write_stay(patient_id: str, revision: bytes, data: bytes, cleaned_us: int) -> list[Command]:
    name = stay_key(patient_id)
    fields = ("id", patient_id, "stay", seal(data, name), "cleaned_us", cleaned_us)
    return [("DEL", name), ("HSET", name, "revision", revision, *fields), renew_stay(patient_id)]


def renew_stay(patient_id: str) -> Command:
    return ("EXPIRE", stay_key(patient_id), KEPT_S)


def end_stay(patient_id: str) -> list[Command]:
    name = stay_key(patient_id)
    ended = ("HSET", name, "revision", new_revision(), "ended_us", now_us())
    return [("DEL", name), ended, renew_stay(patient_id)]


async def reopen_stay(redis: Redis, patient_id: str) -> Edit:
    """The patient is here again, so they may be learnt at once."""
    return _reopened(patient_id, await _stored(redis, patient_id))


async def move_stay(redis: Redis, former_id: str, patient_id: str) -> Edit:
    """Give the surviving id of a merge the former one's stay, unless it has its own."""
    former, survivor = await _stored(redis, former_id), await _stored(redis, patient_id)
    revisions = {stay_key(former_id): former.revision, stay_key(patient_id): survivor.revision}
    commands = _reopened(patient_id, survivor)[1]
    if former.sealed and not survivor.sealed:
        with suppress(InputError):  # One that was altered is of no use to anybody.
            data = unseal(former.sealed, stay_key(former_id))
            commands = write_stay(patient_id, new_revision(), data, now_us())
    return revisions, commands + end_stay(former_id)


async def erase_stay(redis: Redis, patient_id: str) -> None:
    await redis.delete(stay_key(patient_id))


async def _stored(redis: Redis, patient_id: str) -> StoredStay:
    return (await changed_stays(redis, {patient_id: b""})).get(patient_id, StoredStay())


def _reopened(patient_id: str, stored: StoredStay) -> Edit:
    if stored.ended_us is None:
        return {}, []
    name = stay_key(patient_id)
    return {name: stored.revision}, [("HDEL", name, "ended_us"), ("HSET", name, "revision", new_revision())]
