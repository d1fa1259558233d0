"""Which visit holds which bed, and which ids were merged, as the hospital's ADT feed tells it."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import msgspec

from whosebeat.formats.identifiers import Issuer
from whosebeat_services.stores.admission_entries import (
    PATIENT,
    Bed,
    Occupancy,
    Patient,
    Spot,
    Visit,
    load_bed,
    load_patient,
)
from whosebeat_services.stores.redis_client import (
    Command,
    ConflictError,
    Redis,
    key,
    new_revision,
    write_if_unchanged,
)
from whosebeat_services.stores.stays import StayEdits

HEAD = key("census")
"""Its revision changes with every edit."""

_KEPT_S = 30 * 24 * 3600  # Of a patient who has left, to know a stale message by.
_MOST_ISSUERS = 20

Result = TypeVar("Result")


class Survivor(NamedTuple):
    patient_id: str
    same_heart: bool
    """False while the hearts of the two records are kept apart."""


async def read_patient(redis: Redis, patient_id: str) -> Patient:
    return load_patient(await redis.get(key(PATIENT, patient_id)))


async def read_bed(redis: Redis, spot: Spot) -> Bed:
    return load_bed(await redis.get(spot.bed_key))


async def read_beds(redis: Redis, spots: Sequence[Spot]) -> list[Bed]:
    return list(map(load_bed, await redis.mget([spot.bed_key for spot in spots])))


async def current_id(redis: Redis, patient_id: str) -> str:
    return (await read_patient(redis, patient_id)).merged_into or patient_id


async def survivors(redis: Redis, patient_ids: Iterable[str]) -> dict[str, Survivor]:
    """Those of one or more ids that were merged, each with the id that it means."""
    wanted = list(patient_ids)
    stored = map(load_patient, await redis.mget([key(PATIENT, one) for one in wanted]))
    return {
        one: Survivor(patient.merged_into, not (patient.merge and patient.merge.check_id))
        for one, patient in zip(wanted, stored, strict=True)
        if patient.merged_into
    }


async def known_issuers(redis: Redis) -> list[Issuer]:
    """Those under whose numbers patients have been admitted."""
    return msgspec.json.decode(await redis.hget(HEAD, "issuers") or b"[]", type=list[Issuer])


async def is_first_facility(redis: Redis, spot: Spot) -> bool:
    """Whether this facility was the first to ask, of those that have a bed of this name."""
    pipeline, name = redis.pipeline(transaction=False), key("bed-facilities")
    _, first = await pipeline.hsetnx(name, spot.bed_key, spot.facility).hget(name, spot.bed_key).execute()
    return bool(first == spot.facility.encode())


class Draft:
    """Entries that were read, and may have been changed since. They are stored together or not at all."""

    def __init__(self, redis: Redis) -> None:
        self.redis, self.stays = redis, StayEdits(redis)
        self.also: list[Command] = []
        self.revisions: dict[str, bytes] = {}
        """Of other hashes, on which `also` rests."""
        self._patients: dict[str, Patient] = {}
        self._beds: dict[str, Bed] = {}
        self._issuers: list[Issuer] = []

    async def patient(self, patient_id: str) -> Patient:
        if patient_id not in self._patients:
            self._patients[patient_id] = await read_patient(self.redis, patient_id)
        return self._patients[patient_id]

    def replace_patient(self, patient_id: str, patient: Patient) -> None:
        self._patients[patient_id] = patient

    async def bed(self, spot: Spot) -> Bed:
        if spot.bed_key not in self._beds:
            self._beds[spot.bed_key] = await read_bed(self.redis, spot)
        return self._beds[spot.bed_key]

    async def occupy(self, patient_id: str, visit: Visit, spot: Spot) -> None:
        """Whoever was in the bed is there no longer."""
        bed = await self.bed(spot)
        if before := bed.of(spot.facility):
            bed.occupancies.remove(before)
            if before.patient_id and before.patient_id != patient_id:
                for other in (await self.patient(before.patient_id)).visits:
                    other.spot = None if other.spot == spot else other.spot
        bed.occupancies.append(Occupancy(spot.facility, patient_id, visit.recorded_us))
        visit.spot = spot

    async def vacate(self, patient: Patient, visit: Visit) -> None:
        spot, visit.spot = visit.spot, None
        if spot and all(other.spot != spot for other in patient.visits):
            await self._name_occupant(spot, None)

    async def hand_over(self, visit: Visit, giver: Patient, patient_id: str) -> None:
        giver.visits = [other for other in giver.visits if other is not visit]
        (await self.patient(patient_id)).visits.append(visit)
        if visit.spot:
            for other in giver.visits:
                other.spot = None if other.spot == visit.spot else other.spot
            await self._name_occupant(visit.spot, patient_id)

    async def note_issuer(self, issuer: Issuer) -> None:
        known = self._issuers = self._issuers or await known_issuers(self.redis)
        if issuer not in known and len(known) < _MOST_ISSUERS:
            known.append(issuer)
            self.also.append(("HSET", HEAD, "issuers", msgspec.json.encode(known)))

    def commands(self) -> list[Command]:
        beds = [
            ("SET", name, msgspec.json.encode(bed)) for name, bed in self._beds.items() if bed.occupancies
        ]
        patients = [_store(patient_id, patient) for patient_id, patient in self._patients.items()]
        return [*patients, *beds, *self.stays.commands(), *self.also]

    async def _name_occupant(self, spot: Spot, patient_id: str | None) -> None:
        if occupancy := (await self.bed(spot)).of(spot.facility):
            occupancy.patient_id = patient_id


async def edit(redis: Redis, change: Callable[[Draft], Awaitable[Result]]) -> Result:
    """Store what `change` does to a draft. It is called again if somebody else wrote first."""
    while True:
        revision, draft = await redis.hget(HEAD, "revision"), Draft(redis)
        result = await change(draft)
        revisions = {HEAD: revision or b""} | draft.revisions | draft.stays.revisions
        with suppress(ConflictError):
            await write_if_unchanged(
                redis, revisions, [*draft.commands(), ("HSET", HEAD, "revision", new_revision())]
            )
            return result


def _store(patient_id: str, patient: Patient) -> Command:
    name = key(PATIENT, patient_id)
    if msgspec.structs.replace(patient, id=None) == Patient():
        return ("DEL", name)
    patient.id = patient_id
    return ("SET", name, msgspec.json.encode(patient), *(() if patient.lasts else ("EX", _KEPT_S)))
