"""Who is in which bed, and which ids were merged, as the hospital's ADT feed tells it."""

from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Literal, TypeVar

import msgspec

from whosebeat_services.stores.patient_wards import note_ward
from whosebeat_services.stores.redis_client import (
    Command,
    ConflictError,
    Redis,
    key,
    new_revision,
    write_if_unchanged,
)
from whosebeat_services.stores.stays import end_stay, move_stay, reopen_stay

_HEAD = key("census")
_KEPT_S = 30 * 24 * 3600  # Of an empty bed and of a patient who has left, to know a stale message by.


class _Bed(msgspec.Struct):
    version: Literal[1] = 1
    patient_id: str | None = None
    recorded_us: int = 0


class _Patient(msgspec.Struct):
    version: Literal[1] = 1
    bed_key: str | None = None
    recorded_us: int = 0
    merged_into: str | None = None
    former_ids: list[str] = []


Entry = TypeVar("Entry", _Bed, _Patient)


async def current_id(redis: Redis, patient_id: str) -> str:
    return (await _Draft(redis).patient(patient_id)).merged_into or patient_id


async def survivors(redis: Redis, patient_ids: Iterable[str]) -> dict[str, str]:
    """Those of one or more ids that were merged, each with the id that it means."""
    wanted = list(patient_ids)
    stored = zip(wanted, await redis.mget([key("census-patient", one) for one in wanted]), strict=True)
    merged = ((one, msgspec.json.decode(data, type=_Patient).merged_into) for one, data in stored if data)
    return {one: survivor for one, survivor in merged if survivor}


async def former_ids(redis: Redis, patient_id: str) -> list[str]:
    return (await _Draft(redis).patient(patient_id)).former_ids


async def occupant(redis: Redis, ward: str | None, bed: str) -> str | None:
    return (await _Draft(redis).bed(_bed_key(ward, bed))).patient_id


async def move(
    redis: Redis,
    patient_id: str,
    ward: str | None,
    bed: str | None,
    recorded_us: int,
    *,
    discharged: bool = False,
) -> None:
    """Put a patient in a bed, or in none. News that is older than what is known changes nothing."""

    async def edit(draft: _Draft) -> None:
        current = (await draft.patient(patient_id)).merged_into or patient_id
        patient = await draft.patient(current)
        if recorded_us < patient.recorded_us:
            return
        patient.recorded_us = recorded_us
        draft.revisions, draft.also = (
            ({}, end_stay(current)) if discharged else await reopen_stay(redis, current)
        )
        await draft.vacate(patient)
        if bed is not None and (place := await draft.bed(_bed_key(ward, bed))).recorded_us <= recorded_us:
            if place.patient_id:
                (await draft.patient(place.patient_id)).bed_key = None
            place.patient_id, place.recorded_us, patient.bed_key = current, recorded_us, _bed_key(ward, bed)
            draft.also += note_ward(current, ward) if ward else []

    await _apply(redis, edit)


async def merge(redis: Redis, former_id: str, patient_id: str) -> None:
    """From now on `former_id` means `patient_id`, which takes over its stay, and its bed if that is newer."""

    async def edit(draft: _Draft) -> None:
        former, patient = await draft.patient(former_id), await draft.patient(patient_id)
        if former.merged_into:
            earlier = await draft.patient(former.merged_into)
            earlier.former_ids = [one for one in earlier.former_ids if one != former_id]
        if former.bed_key and (not patient.bed_key or former.recorded_us > patient.recorded_us):
            await draft.vacate(patient)
            (await draft.bed(former.bed_key)).patient_id = patient_id
            patient.bed_key, former.bed_key = former.bed_key, None
        await draft.vacate(former)
        patient.recorded_us = max(patient.recorded_us, former.recorded_us)
        patient.former_ids = sorted({*patient.former_ids, *former.former_ids, former_id} - {patient_id})
        patient.merged_into, former.former_ids = None, []
        for one in patient.former_ids:
            (await draft.patient(one)).merged_into = patient_id
        draft.revisions, draft.also = await move_stay(redis, former_id, patient_id)

    await _apply(redis, edit)


async def forget(redis: Redis, patient_id: str) -> None:
    async def edit(draft: _Draft) -> None:
        patient = await draft.patient(patient_id)
        await draft.vacate(patient)
        if patient.merged_into:
            survivor = await draft.patient(patient.merged_into)
            survivor.former_ids = [one for one in survivor.former_ids if one != patient_id]
        for one in (patient_id, *patient.former_ids):
            draft.entries[key("census-patient", one)] = _Patient()

    await _apply(redis, edit)


def _bed_key(ward: str | None, bed: str) -> str:
    return key("census-bed", ward or "", bed)


class _Draft:
    """Entries that were read, and may have been changed since."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self.entries: dict[str, _Bed | _Patient] = {}
        self.also: list[Command] = []
        self.revisions: dict[str, bytes] = {}
        """Of other hashes, on which `also` rests."""

    async def patient(self, patient_id: str) -> _Patient:
        return await self._entry(key("census-patient", patient_id), _Patient)

    async def bed(self, name: str) -> _Bed:
        return await self._entry(name, _Bed)

    async def vacate(self, patient: _Patient) -> None:
        if patient.bed_key:
            (await self.bed(patient.bed_key)).patient_id = None
            patient.bed_key = None

    async def _entry(self, name: str, kind: type[Entry]) -> Entry:
        if not isinstance(entry := self.entries.get(name), kind):
            data = await self._redis.get(name)
            entry = self.entries[name] = msgspec.json.decode(data, type=kind) if data else kind()
        return entry


async def _apply(redis: Redis, edit: Callable[[_Draft], Awaitable[None]]) -> None:
    while True:
        revision, draft = await redis.hget(_HEAD, "revision"), _Draft(redis)
        await edit(draft)
        commands = [_store(name, entry) for name, entry in draft.entries.items()] + draft.also
        commands.append(("HSET", _HEAD, "revision", new_revision()))
        with suppress(ConflictError):
            return await write_if_unchanged(redis, {_HEAD: revision or b""} | draft.revisions, commands)


def _store(name: str, entry: _Bed | _Patient) -> Command:
    blank = type(entry)()
    if entry == blank:
        return ("DEL", name)
    only_a_time = msgspec.structs.replace(entry, recorded_us=0) == blank
    return ("SET", name, msgspec.json.encode(entry), *(("EX", _KEPT_S) if only_a_time else ()))
