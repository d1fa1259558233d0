"""A page of the alarms or the checks that a caller may see."""

from collections.abc import Callable, Mapping
from typing import Any

from whosebeat_services.contracts.access import Principal
from whosebeat_services.contracts.notices import N, Notice
from whosebeat_services.security.visibility import redact_notice
from whosebeat_services.stores.histories import History
from whosebeat_services.stores.redis_client import Redis

_STEP = 200


async def read_page(
    redis: Redis,
    history: History[N],
    who: Principal,
    wanted: Callable[[N], bool],
    rank: int | None,
    count: int = 50,
) -> tuple[list[N], int | None]:
    """Return the page, newest first, and the `rank` of the next."""
    found: list[tuple[int, N]] = []
    while len(found) <= count and (ranked := await history.before(redis, rank, _STEP)):
        for at, notice in ranked:
            own = await redact_notice(redis, who, notice) if notice and wanted(notice) else None
            if own and wanted(own):  # Again, so that a filter cannot find what only another ward may see.
                found.append((at, own))
        rank = ranked[-1][0]
    return [notice for _, notice in found[:count]], found[count - 1][0] if len(found) > count else None


def is_listed(asked: Mapping[str, Any], notice: Notice) -> bool:
    """Heeds the parameters `state` and `ward`."""
    states = [asked["state"]] if "state" in asked else ["open", "ended"]
    return notice.state in states and any(asked.get("ward", one.ward) == one.ward for one in notice.streams)
