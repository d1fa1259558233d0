"""Who was erased, and when, as far back as Redis can tell."""

from dataclasses import dataclass

import msgspec

from whosebeat_services.base.clock import to_us
from whosebeat_services.contracts.audit_entries import AuditEntry
from whosebeat_services.stores import audit
from whosebeat_services.stores.erasures import Erased, recent_erasures
from whosebeat_services.stores.redis_client import Redis


@dataclass(frozen=True)
class PastErasures:
    """The list of erasures reaches back about a week. The audit trail does a year."""

    listed: Erased
    salts: list[bytes]
    audited_us: dict[str, int]

    @classmethod
    async def read(cls, redis: Redis, since_us: int) -> "PastErasures":
        audited_us = {}
        async for page in audit.stored_pages(redis, f"{max(0, since_us // 1000 - 1)}-0"):
            for _, data in (one for one in page if b'"erase"' in one[1]):
                entry = msgspec.json.decode(data, type=AuditEntry)
                if entry.action == "erase" and entry.patient_ref:
                    audited_us[entry.patient_ref] = to_us(entry.time)
        return cls(await recent_erasures(redis, Erased()), await audit.salts(redis), audited_us)

    def since(self, patient_id: str | None, time_us: int) -> bool:
        if patient_id is None:
            return False
        references = (audit.reference(salt, patient_id) for salt in self.salts if self.audited_us)
        audited = any(self.audited_us.get(reference, 0) > time_us for reference in references)
        return audited or self.listed.since(patient_id, time_us)
