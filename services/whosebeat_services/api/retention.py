"""Deletes what is past its retention, and has Redis rewrite its log so that erased data leaves the disk."""

import asyncio
import logging

from redis.exceptions import ResponseError

from whosebeat_services.base.clock import SECOND_US, now_us
from whosebeat_services.base.settings import Settings
from whosebeat_services.stores.audit import trim_trail
from whosebeat_services.stores.erasures import latest_erasure_us, trim_erasures
from whosebeat_services.stores.redis_client import LOG_REWRITTEN, REDIS_OUTAGE, Redis
from whosebeat_services.stores.verdict_log import trim_log

log = logging.getLogger(__name__)

_HOUR_US = 3600 * SECOND_US
_ROUND_S = 1
_TRIM_EVERY_US = 60 * SECOND_US
_SETTLED_US = 3 * SECOND_US  # By then the stages have cleaned their streams.
_PAUSE_US = 10 * SECOND_US  # A rewrite forks the server and writes all that it holds.
_ERASURES_OUTLAST_TOPICS_S = 7 * 24 * 3600


async def trim_all(redis: Redis, settings: Settings, now: int) -> None:
    await trim_log(redis, now - settings.retention_hours * _HOUR_US)
    await trim_trail(redis, now - settings.audit_days * 24 * _HOUR_US)
    await trim_erasures(redis, settings.retention_hours * 3600 + _ERASURES_OUTLAST_TOPICS_S)


async def enforce_retention(redis: Redis, settings: Settings) -> None:
    trimmed_us = 0
    while True:
        await asyncio.sleep(_ROUND_S)
        try:
            if now_us() - trimmed_us > _TRIM_EVERY_US:
                trimmed_us = now_us()
                await trim_all(redis, settings, trimmed_us)
            await _rewrite_log_if_due(redis)
        except REDIS_OUTAGE:
            pass
        except Exception:
            log.exception("housekeeping failed, and tries again")


async def _rewrite_log_if_due(redis: Redis) -> None:
    now, rewritten_us = now_us(), int(await redis.get(LOG_REWRITTEN) or 0)
    after_erasure = rewritten_us < await latest_erasure_us(redis) + _SETTLED_US < now
    if now - rewritten_us < (_PAUSE_US if after_erasure else _HOUR_US):
        return
    try:
        state = await redis.info("persistence")
        if state.get("aof_rewrite_in_progress"):
            return
        if state.get("aof_enabled"):
            await redis.bgrewriteaof()
    except ResponseError:
        log.warning("Redis refuses BGREWRITEAOF; erased data stays in its log until that is rewritten")
    await redis.set(LOG_REWRITTEN, now)
