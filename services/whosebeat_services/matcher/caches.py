"""The stays and sightings that this matcher has decoded. A batch checks those it uses against Redis."""

import logging
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

from whosebeat.errors import InputError
from whosebeat.matching.following.stays import Stay
from whosebeat.matching.following.stored_stays import load_stay
from whosebeat_services.base.sealing import unseal
from whosebeat_services.stores.erasures import Erased
from whosebeat_services.stores.sightings import KEPT, Entry, Newer, StoredSighting
from whosebeat_services.stores.stays import StoredStay, stay_key

log = logging.getLogger(__name__)

T = TypeVar("T")

_CACHED_FOR_S = 120
_JITTER_S = 1.0


@dataclass
class CachedStay:
    patient_id: str
    stored: StoredStay = field(default_factory=StoredStay)

    @cached_property
    def stay(self) -> Stay | None:
        """Decoding takes milliseconds, so it waits until the stay is asked for."""
        try:
            sealed = self.stored.sealed
            return load_stay(unseal(sealed, stay_key(self.patient_id))) if sealed else None
        except InputError:
            log.exception("a stored stay cannot be read; its patient is learnt afresh")
            return None


@dataclass
class CachedSightings:
    list_key: str
    mark: bytes = b""
    entries: list[Entry] = field(default_factory=list)
    """Oldest first."""
    sought: Sequence[str] = ()
    """Whom the stream's last window was compared with. The next is likely to be, too."""

    def extend(self, newer: Newer) -> None:
        if newer.sealed or not newer.follows_mark:
            self._add(newer.sealed, newer.mark, goes_on=newer.follows_mark)

    def add_own(self, written: Sequence[StoredSighting], mark: bytes, *, is_current: bool) -> None:
        """What this matcher has just written need not come back from Redis, unless another wrote between."""
        oldest, latest = (self.entries[0].stored, self.entries[-1].stored) if self.entries else (None, None)
        if oldest and oldest.cleaned_us != written[0].cleaned_us:
            return  # An erasure may have deleted the list since it was read.
        if is_current or (latest and abs(latest.sighting.end_s - written[0].sighting.start_s) < _JITTER_S):
            self._add(written, mark, goes_on=True)

    def _add(self, items: Sequence[bytes | StoredSighting], mark: bytes, *, goes_on: bool) -> None:
        self.entries = self.entries if goes_on else []
        self.entries += [Entry(item, self.list_key) for item in items]
        del self.entries[:-KEPT]
        self.mark = mark


class Cache(Generic[T]):
    def __init__(self, blank: Callable[[str], T]) -> None:
        self._blank = blank
        self._entries: OrderedDict[str, tuple[float, T]] = OrderedDict()

    def __getitem__(self, name: str) -> T:
        self[name] = entry = self._entries[name][1] if name in self._entries else self._blank(name)
        return entry

    def __setitem__(self, name: str, entry: T) -> None:
        self._entries[name] = time.monotonic(), entry
        self._entries.move_to_end(name)

    def peek(self, name: str) -> T | None:
        """It does not count as a use."""
        return self._entries[name][1] if name in self._entries else None

    def forget(self, is_gone: Callable[[T], bool]) -> None:
        self._entries = OrderedDict(item for item in self._entries.items() if not is_gone(item[1][1]))

    def forget_idle(self) -> None:
        oldest_kept = time.monotonic() - _CACHED_FOR_S
        while self._entries and next(iter(self._entries.values()))[0] < oldest_kept:
            self._entries.popitem(last=False)


class Caches:
    """Not thread-safe. The matcher uses them only while it holds the gallery."""

    def __init__(self) -> None:
        self.stays, self.sightings = Cache(CachedStay), Cache(CachedSightings)
        self._cleaned_us = 0

    def tidy(self, erased: Erased) -> None:
        if erased.latest_us != self._cleaned_us:
            self._cleaned_us = erased.latest_us
            self.stays.forget(lambda one: erased.since(one.patient_id, one.stored.cleaned_us))
            self.sightings = Cache(CachedSightings)
        self.stays.forget_idle()
        self.sightings.forget_idle()
