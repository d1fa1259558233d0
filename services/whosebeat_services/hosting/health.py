"""The checks behind `/readyz` and `/healthz`."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeAlias

from whosebeat_services.stores.redis_client import REDIS_OUTAGE

log = logging.getLogger(__name__)

Checks: TypeAlias = Mapping[str, Callable[[], Awaitable[object]]]

_CHECK_TIMEOUT_S = 2
_STUCK_S = 120


async def run_checks(checks: Checks) -> dict[str, bool]:
    return dict(zip(checks, await asyncio.gather(*map(_passes, checks.values())), strict=True))


async def _passes(check: Callable[[], Awaitable[object]]) -> bool:
    try:
        async with asyncio.timeout(_CHECK_TIMEOUT_S):
            return bool(await check())
    except (TimeoutError, *REDIS_OUTAGE):
        return False


class Watchdog:
    """Tells a loop that is stuck, which a restart cures, from one that waits for Kafka or Redis."""

    def __init__(self, idle_s: Callable[[], float], dependencies: Checks) -> None:
        self._idle_s, self._dependencies = idle_s, dependencies
        self.is_alive = True

    async def run(self) -> None:
        step_s, excused_at = _STUCK_S / 24, time.monotonic()
        while True:
            await asyncio.sleep(step_s)
            if self._idle_s() > step_s and not all((await run_checks(self._dependencies)).values()):
                excused_at = time.monotonic()
            is_alive = min(self._idle_s(), time.monotonic() - excused_at) < _STUCK_S
            if self.is_alive and not is_alive:
                log.error("nothing was consumed for %g s, though Kafka and Redis answer", _STUCK_S)
            self.is_alive = is_alive
