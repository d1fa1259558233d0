"""The audit trail, as an admin reads it."""

from datetime import datetime
from typing import Literal

import msgspec


class AuditEntry(msgspec.Struct, kw_only=True):
    version: Literal[1] = 1
    position: str = ""
    time: datetime
    who: str
    role: str
    credential: str
    action: str
    patient_id: str | None = None
    """Null once the patient is erased."""
    patient_ref: str | None = None
    """The same in all of a patient's entries, also after the erasure."""
    details: dict[str, str] = {}


class AuditPage(msgspec.Struct, frozen=True):
    """Oldest first. `next` is the `after` of the next page, or null at the end."""

    entries: list[AuditEntry]
    next: str | None
