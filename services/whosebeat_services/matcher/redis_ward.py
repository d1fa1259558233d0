"""The library's `Ward` over Redis, so that every matcher sees the others' streams and stays.

One `Wards` serves one batch, in the batch's thread. It reads each thing from Redis at most once, when it is
first asked for. What the batch reports and learns is seen by its later windows, and is written at its end.
"""

import asyncio
import math
from collections import Counter, defaultdict
from collections.abc import Coroutine, Iterable, Sequence, Set
from dataclasses import dataclass, replace
from heapq import nlargest
from typing import Any, TypeVar

from whosebeat.matching.following.stays import Stay
from whosebeat.matching.following.stored_stays import dump_stay
from whosebeat.matching.following.ward import MEMORY_S, SIGHTINGS_KEPT, Sighting
from whosebeat.matching.gallery import Gallery
from whosebeat_services.contracts.messages import WindowInfo
from whosebeat_services.matcher.caches import CachedSightings, CachedStay, Caches
from whosebeat_services.stores import sightings, stays
from whosebeat_services.stores.erasures import Erased
from whosebeat_services.stores.redis_client import Redis, new_revision
from whosebeat_services.stores.sightings import Entry, StoredSighting, list_key

T = TypeVar("T")


class Interrupted(BaseException):
    """Redis could not be read. No window is to blame, so this passes the handler that makes dead letters."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Wards:
    def __init__(self, redis: Redis, caches: Caches, erased: Erased) -> None:
        """Call it on the event loop, and all else in another thread."""
        self._redis, self._caches, self._erased = redis, caches, erased
        self._loop = asyncio.get_running_loop()
        self._stays: dict[str, CachedStay] = {}
        self._lists: dict[str, CachedSightings] = {}
        self._views: dict[str, _View] = {}
        self._on_ward: dict[str | None, dict[str, float]] = {}
        self._naming: dict[str, list[str]] = {}
        self._unsteady: set[str] = set()
        """Patients who will probably be asked about, and are fetched with the first who is."""
        self._sought: set[str] = set()
        """Likewise, but only with whereabouts."""

        self._learnt: dict[str, Stay] = {}
        self._routine: Counter[str] = Counter()
        self._beating: set[str] = set()
        self._reported: dict[str, list[StoredSighting]] = defaultdict(list)
        self._marks: dict[str, bytes] = {}
        self._changed_s: dict[str | None, dict[str, float]] = defaultdict(dict)
        self._named: dict[str, set[str]] = defaultdict(set)

    def ask(self, request: Coroutine[Any, Any, T]) -> T:
        try:
            return asyncio.run_coroutine_threadsafe(request, self._loop).result()
        except Exception as error:
            raise Interrupted(error) from None

    def fetch_stays(self, patient_ids: Iterable[str]) -> None:
        if wanted := [one for one in patient_ids if one not in self._stays]:
            self.ask(self._read_stays(wanted))

    def ended_us(self, patient_id: str) -> int | None:
        return self._cached_stay(patient_id).stored.ended_us

    def stay(self, patient_id: str) -> Stay | None:
        return self._learnt.get(patient_id) or self._cached_stay(patient_id).stay

    def keep(self, patient_id: str, stay: Stay) -> None:
        self._learnt[patient_id] = stay

    def report(self, sighting: Sighting, ward: str | None) -> None:
        name, patient_id = list_key(sighting.stream_id), sighting.patient_id
        stored = StoredSighting(sighting=sighting, ward=ward, cleaned_us=self._erased.latest_us)
        self._reported[name].append(stored)
        self._views.pop(name, None)
        self._changed_s[ward][name] = sighting.changed_s
        if patient_id is not None:
            self._named[patient_id].add(name)
            if sighting.rr_s is not None:
                self._beating.add(patient_id)

    def skip_renewals(self, stream_id: str) -> None:
        """The stream's last report named the patient who was named before it, so that need not be stored."""
        self._routine[list_key(stream_id)] += 1

    def note_match(self, stream_id: str, patient_id: str) -> None:
        """The stream's sightings hold this patient's signal, under whatever name."""
        if (name := list_key(stream_id)) in self._reported:
            self._named[patient_id].add(name)

    def expect(self, infos: Sequence[WindowInfo]) -> None:
        """These windows will look at their wards. Fetching for all at once saves round trips."""
        self._unsteady.update(info.claimed for info in infos if info.claimed)
        names = [list_key(info.stream_id) for info in infos]
        self._sought.update(one for name in names for one in self._caches.sightings[name].sought)
        if infos:
            self.ask(self._read_wards({info.ward or None for info in infos}, names))

    def streams(self, ward: str | None, until_s: float, encoder: str | None) -> list[list[Sighting]]:
        if ward not in self._on_ward:
            self.ask(self._read_wards({ward}))
        changed_s = self._on_ward[ward] | self._changed_s[ward]
        names = list(changed_s)
        if len(names) > sightings.MOST_ON_WARD:
            names = nlargest(sightings.MOST_ON_WARD, names, key=lambda name: (changed_s[name], name))
        views = self._ended_by(names, until_s, encoder, SIGHTINGS_KEPT)
        return [view.sightings for view in views if view.ward == ward]

    def seek(self, stream_id: str, patient_ids: Sequence[str]) -> None:
        self._caches.sightings[list_key(stream_id)].sought = patient_ids
        self._sought.update(patient_ids)

    def whereabouts(self, patient_id: str, until_s: float, encoder: str | None) -> list[Sighting]:
        if patient_id not in self._naming:
            self.ask(self._read_patients({patient_id, *self._unsteady, *self._sought}))
        names = sorted({*self._naming[patient_id], *self._named.get(patient_id, ())})
        latest = (view.sightings[-1] for view in self._ended_by(names, until_s, encoder, 1))
        return [one for one in latest if one.patient_id == patient_id]

    def edit(self) -> stays.Edit:
        """What must be written in one step with the streams' states."""
        revisions = dict(self._erased.fence)
        routine = {
            name for name, count in self._routine.items() if count == len(self._reported.get(name, ()))
        }
        named = {patient_id: lists for patient_id, lists in self._named.items() if not lists <= routine}
        commands, self._marks = sightings.record_sightings(self._reported, named)
        for patient_id, stay in self._learnt.items():
            revisions[stays.stay_key(patient_id)] = self._cached_stay(patient_id).stored.revision
            stored = stays.StoredStay(new_revision(), cleaned_us=self._erased.latest_us)
            commands += stays.write_stay(patient_id, stored.revision, dump_stay(stay), stored.cleaned_us)
            # If the write fails, Redis never has this revision, and the next batch reads the stay again.
            entry = self._caches.stays[patient_id] = CachedStay(patient_id, stored)
            entry.stay = stay
        return revisions, commands + [stays.renew_stay(one) for one in self._beating & named.keys()]

    def note_written(self) -> None:
        """Call it once `edit` is in Redis."""
        for name, mark in self._marks.items():
            if cached := self._caches.sightings.peek(name):
                cached.add_own(self._reported[name], mark, is_current=name in self._lists)

    def _cached_stay(self, patient_id: str) -> CachedStay:
        if patient_id not in self._stays:
            self.fetch_stays({patient_id, *self._unsteady})
        return self._stays[patient_id]

    async def _read_stays(self, patient_ids: Iterable[str]) -> None:
        cached = {one: self._caches.stays[one] for one in patient_ids if one not in self._stays}
        revisions = {one: entry.stored.revision for one, entry in cached.items()}
        for one, stored in (await stays.changed_stays(self._redis, revisions)).items():
            void = self._erased.since(one, stored.cleaned_us)  # Its deletion is a moment away.
            entry = CachedStay(one, replace(stored, sealed=None) if void else stored)
            cached[one] = self._caches.stays[one] = entry
        self._stays |= cached

    async def _read_wards(self, wards: Set[str | None], more_lists: Sequence[str] = ()) -> None:
        self._on_ward |= (found := await sightings.lists_on_wards(self._redis, list(wards)))
        names = [*more_lists, *(name for on_ward in found.values() for name in on_ward)]
        await self._read_lists(names)
        newest = (entry.stored for name in names for entry in self._lists[name].entries[-1:])
        latest = (stored.sighting for stored in newest if stored)
        self._unsteady.update(one.patient_id for one in latest if one.patient_id and not one.steady)

    async def _read_patients(self, patient_ids: Set[str]) -> None:
        """Their whereabouts, and the stays that will then be asked for."""
        found = await sightings.lists_naming(self._redis, list(patient_ids - self._naming.keys()))
        self._naming |= found
        await self._read_lists(name for names in found.values() for name in names)
        await self._read_stays(found)

    async def _read_lists(self, names: Iterable[str]) -> None:
        cached = {name: self._caches.sightings[name] for name in names if name not in self._lists}
        if cached:
            marks = {name: entry.mark for name, entry in cached.items()}
            for name, newer in (await sightings.newer_sightings(self._redis, marks)).items():
                cached[name].extend(newer)
            self._lists |= cached

    def _ended_by(
        self, names: Sequence[str], until_s: float, encoder: str | None, most: int
    ) -> list["_View"]:
        """Of each list that has any, the last so many sightings."""
        if unread := [name for name in names if name not in self._lists]:
            self.ask(self._read_lists(unread))
        views = []
        for name in names:
            view = self._views.get(name)
            if not (
                view and view.from_s <= until_s < view.to_s and view.most >= most and view.encoder == encoder
            ):
                unwritten = [Entry(one, name) for one in self._reported.get(name, ())]
                entries = self._lists[name].entries + unwritten
                view = self._views[name] = _View.of(entries, until_s, encoder, most, self._erased)
            if view.sightings:
                views.append(view)
        return views


@dataclass(slots=True)
class _View:
    """A stream's sightings that had ended by some moment. The many windows of a ward that starts share it."""

    encoder: str | None
    """Vectors that another made cannot be compared, and are left out."""
    most: int
    sightings: list[Sighting]
    ward: str | None = None
    """Of the last."""
    from_s: float = -math.inf
    to_s: float = math.inf
    """The moments for which it is the same."""

    @classmethod
    def of(
        cls, entries: Sequence[Entry], until_s: float, encoder: str | None, most: int, erased: Erased
    ) -> "_View":
        view = cls(encoder, most, [])
        for entry in reversed(entries):
            if not (stored := entry.stored) or erased.since(stored.sighting.patient_id, stored.cleaned_us):
                continue
            seen = stored.sighting
            for edge_s in (seen.end_s, seen.end_s + MEMORY_S):
                if edge_s > until_s:
                    view.to_s = min(view.to_s, edge_s)
                    break
                view.from_s = max(view.from_s, edge_s)
            if seen.end_s <= until_s < seen.end_s + MEMORY_S:
                if seen.features and seen.features.encoder != encoder:
                    seen = replace(seen, features=None)
                view.ward = view.ward if view.sightings else stored.ward
                view.sightings.insert(0, seen)
                if len(view.sightings) == most:
                    break
        return view


@dataclass
class WardView:
    """The `Ward` of one window."""

    wards: Wards
    name: str | None
    encoder: str | None
    """Of the window."""
    enrolled: Gallery
    learns_unenrolled: bool
    learns: bool

    def stay(self, patient_id: str) -> Stay | None:
        is_used = self.learns_unenrolled or patient_id in self.enrolled
        return self.wards.stay(patient_id) if is_used else None

    def keep(self, patient_id: str, stay: Stay) -> None:
        if self.learns:
            self.wards.keep(patient_id, stay)

    def report(self, sighting: Sighting) -> None:
        self.wards.report(sighting, self.name)

    def streams(self, until_s: float) -> Iterable[Sequence[Sighting]]:
        return self.wards.streams(self.name, until_s, self.encoder)

    def seek(self, stream_id: str, patient_ids: Sequence[str]) -> None:
        self.wards.seek(stream_id, patient_ids)

    def whereabouts(self, patient_id: str, until_s: float) -> Iterable[Sighting]:
        return self.wards.whereabouts(patient_id, until_s, self.encoder)
