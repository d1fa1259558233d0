"""Records in the audit trail whom a screen shows. Screens poll, so a repeat costs no trip to Redis."""

import time
from collections.abc import Iterable

from whosebeat_services.contracts.access import Principal
from whosebeat_services.stores.audit import audit_views
from whosebeat_services.stores.redis_client import Redis, key

_REMEMBERED_S = 60


class ViewAudit:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._noted: set[str] = set()
        self._since = time.monotonic()

    async def note(self, who: Principal, what: str, patient_ids: Iterable[str | None]) -> None:
        if time.monotonic() - self._since > _REMEMBERED_S:
            self._noted, self._since = set(), time.monotonic()
        named = {one for one in patient_ids if one} or {""}
        marks = {one: key("view", who.credential, what, one) for one in named}
        if new := [one for one, mark in marks.items() if mark not in self._noted]:
            await audit_views(self._redis, who, new, what=what)
            self._noted.update(marks[one] for one in new)
