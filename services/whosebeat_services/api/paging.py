"""A page of the alarms or the checks that a caller may see."""

from collections.abc import Collection, Mapping
from typing import Any

from whosebeat_services.contracts.access import Principal
from whosebeat_services.contracts.notices import N
from whosebeat_services.security.visibility import redact_notice
from whosebeat_services.stores.histories import History
from whosebeat_services.stores.redis_client import Redis

_PAGE, _STEP = 50, 200


async def read_page(
    redis: Redis, history: History[N], who: Principal, asked: Mapping[str, Any], states: Collection[str]
) -> tuple[list[N], int | None]:
    """Heeds the parameters `ward` and `before`. Returns the page, newest first, and the next `before`."""
    rank, found = asked.get("before"), list[tuple[int, N]]()
    while len(found) <= _PAGE and (ranked := await history.before(redis, rank, _STEP)):
        for at, notice in ranked:
            own = await redact_notice(redis, who, notice) if notice and notice.state in states else None
            if own and any(asked.get("ward", one.ward) == one.ward for one in own.streams):
                found.append((at, own))
        rank = ranked[-1][0]
    return [notice for _, notice in found[:_PAGE]], found[_PAGE - 1][0] if len(found) > _PAGE else None
