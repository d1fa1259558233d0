"""The audit trail: who did what, and when. Entries are added and grow old; nothing changes them.

An entry holds a keyed hash of the patient's id. The id is kept beside the trail, where erasure can reach it.
"""

import hmac
import os
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence

import msgspec

from whosebeat_services.base.clock import now_us, to_datetime
from whosebeat_services.base.sealing import seal, unseal
from whosebeat_services.contracts.access import Principal
from whosebeat_services.contracts.audit_entries import AuditEntry, AuditPage
from whosebeat_services.stores.redis_client import Command, Redis, key

TRAIL, NAMES, _SALT = key("audit"), key("audit-names"), key("audit-salt")
_OTHER_SALTS = key("audit-other-salts")  # Of trails that a restore has joined to this one.
_SAME_VIEW_S = 15 * 60
_PAGE = 1000

_APPEND = """
local trail, names = KEYS[1], KEYS[2]
for i = 1, (#ARGV - 1) / 3 do
    local seen, entry, ref, id = KEYS[i + 2], unpack(ARGV, 3 * i - 1, 3 * i + 1)
    if not seen or redis.call('SET', seen, 1, 'NX', 'EX', ARGV[1]) then
        if ref ~= '' then redis.call('HSET', names, ref, id) end
        redis.call('XADD', trail, '*', 'entry', entry)
    end
end
"""


async def audit(
    redis: Redis, principal: Principal, action: str, patient_id: str | None = None, **details: str | None
) -> None:
    """Record an action, as in `await audit(redis, caller(request), "resolve", patient_id, alarm_id=...)`.

    Actions are verbs: `view`, `enroll`, `acknowledge`, `resolve`, `erase`. Call it before the answer goes
    out, once for each patient concerned. The same `view` or `refused` counts once in 15 minutes, so polling
    is cheap. Erasure cannot reach `details`: keep patients' ids and free text out of them.
    """
    await _append(redis, principal, action, [patient_id], details)


async def audit_commands(
    redis: Redis, principal: Principal, action: str, patient_id: str, **details: str
) -> list[Command]:
    """As `audit`, for a change that is written in one step with its entry."""
    (entry,) = await _entries(redis, principal, action, [patient_id], details)
    name = ("HSET", NAMES, str(entry.patient_ref), patient_id)
    return [name, ("XADD", TRAIL, "*", "entry", msgspec.json.encode(entry))]


async def audit_views(
    redis: Redis, principal: Principal, patient_ids: Iterable[str | None], **details: str | None
) -> None:
    """Record a `view` of each patient whom an answer names, or a single one if it names none."""
    named: list[str | None] = [one for one in dict.fromkeys(patient_ids) if one]
    for first in range(0, max(1, len(named)), _PAGE):
        await _append(redis, principal, "view", named[first : first + _PAGE] or [None], details)


async def read_trail(redis: Redis, after: str, count: int, patient_id: str | None) -> AuditPage:
    """Look through `count` entries. With `patient_id`, keep that patient's, erased or not."""
    found = await redis.xrange(TRAIL, min=f"({after}", count=count)
    wanted = await _references(redis, patient_id) if patient_id else None
    entries = []
    for position, fields in found:
        entry = msgspec.json.decode(fields[b"entry"], type=AuditEntry)
        entry.position = position.decode()
        if wanted is None or entry.patient_ref in wanted:
            entries.append(entry)
    names = await redis.hmget(NAMES, [entry.patient_ref or "" for entry in entries]) if entries else []
    for entry, name in zip(entries, names, strict=True):
        entry.patient_id = name and name.decode()
    return AuditPage(entries, found[-1][0].decode() if len(found) == count else None)


async def forget_name(redis: Redis, patient_id: str) -> None:
    if references := await _references(redis, patient_id):
        await redis.hdel(NAMES, *references)


async def stored_pages(redis: Redis, after: str = "0-0") -> AsyncIterator[list[tuple[str, bytes]]]:
    """Yield the trail as it is stored: each entry's position and JSON."""
    while found := await redis.xrange(TRAIL, min=f"({after}", count=_PAGE):
        yield (page := [(position.decode(), fields[b"entry"]) for position, fields in found])
        after = page[-1][0]


async def salts(redis: Redis) -> list[bytes]:
    """The one that new entries use comes first."""
    own, others = await redis.get(_SALT), await redis.lrange(_OTHER_SALTS, 0, -1)
    return ([unseal(own, _SALT)] if own else []) + [unseal(salt, _OTHER_SALTS) for salt in others]


async def adopt_salt(redis: Redis, salt: bytes) -> None:
    """Make the entries of another trail findable by patient, and their names erasable."""
    if not await redis.set(_SALT, seal(salt, _SALT), nx=True) and salt not in await salts(redis):
        await redis.rpush(_OTHER_SALTS, seal(salt, _OTHER_SALTS))


def reference(salt: bytes, patient_id: str) -> str:
    return hmac.digest(salt, patient_id.encode(), "sha256")[:16].hex()


async def trim_trail(redis: Redis, oldest_us: int) -> None:
    await redis.xtrim(TRAIL, minid=max(0, oldest_us // 1000), approximate=False)


async def _append(
    redis: Redis,
    principal: Principal,
    action: str,
    patient_ids: Sequence[str | None],
    details: Mapping[str, str | None],
) -> None:
    """All in one write, since each write waits for Redis's disk."""
    names, arguments = [TRAIL, NAMES], list[str | bytes]()
    entries = await _entries(redis, principal, action, patient_ids, details)
    for patient_id, entry in zip(patient_ids, entries, strict=True):
        ref = entry.patient_ref or ""
        if action in ("view", "refused"):
            names.append(key("audit-seen", principal.credential, action, ref, repr(entry.details)))
        arguments += (msgspec.json.encode(entry), ref, patient_id or "")
    await redis.eval(_APPEND, len(names), *names, _SAME_VIEW_S, *arguments)


async def _entries(
    redis: Redis,
    principal: Principal,
    action: str,
    patient_ids: Sequence[str | None],
    details: Mapping[str, str | None],
) -> list[AuditEntry]:
    salt = await _own_salt(redis) if any(patient_ids) else b""
    return [
        AuditEntry(
            time=to_datetime(now_us()),
            who=principal.name,
            role=principal.role.value,
            credential=principal.credential,
            action=action,
            patient_ref=patient_id and reference(salt, patient_id),
            details={name: text for name, text in details.items() if text is not None},
        )
        for patient_id in patient_ids
    ]


async def _own_salt(redis: Redis) -> bytes:
    while not (salt := await redis.get(_SALT)):
        await redis.set(_SALT, seal(os.urandom(32), _SALT), nx=True)
    return unseal(salt, _SALT)


async def _references(redis: Redis, patient_id: str) -> list[str]:
    return [reference(salt, patient_id) for salt in await salts(redis)]
