"""Routes that report verdicts and checks as they come."""

import time
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import msgspec
from aiohttp import web

from whosebeat_services.base.errors import RefusedError
from whosebeat_services.contracts.access import Principal
from whosebeat_services.contracts.checks import CheckedStream, CheckEvent
from whosebeat_services.contracts.events import Identity, as_cloud_event
from whosebeat_services.contracts.notices import named_in
from whosebeat_services.hosting.http_server import CLOSING, json_response
from whosebeat_services.hosting.requests import caller, parameters, path_id
from whosebeat_services.security.visibility import redact_notice, redact_verdict
from whosebeat_services.stores.audit import audit, audit_views
from whosebeat_services.stores.histories import CHECKS
from whosebeat_services.stores.redis_client import REDIS_OUTAGE, Redis
from whosebeat_services.stores.verdict_log import (
    in_order,
    is_trimmed_past,
    latest_verdict,
    log_end,
    verdicts_after,
)

_POLL_S = 0.5
_KEEP_ALIVE_S = 5
_AUDIT_AGAIN_S = 3600
_GAP = b'event: gap\ndata: {"error":"%s after Last-Event-ID may be missing; they are no longer kept"}\n\n'

Shown: TypeAlias = tuple[object, Iterable[str | None]]
"""A CloudEvent as a caller may see it, and the patients whom it names."""


@dataclass(frozen=True)
class _Log:
    holds: bytes
    end: Callable[[Redis], Awaitable[str]]
    after: Callable[[Redis, str, float], Awaitable[list[tuple[str, Any]]]]
    is_trimmed_past: Callable[[Redis, str], Awaitable[bool]]
    show: Callable[[Redis, Principal, dict[str, Any], Any], Awaitable[Shown | None]]


async def _show_verdict(
    redis: Redis, who: Principal, asked: dict[str, Any], verdict: Identity
) -> Shown | None:
    shown = await redact_verdict(redis, who, verdict) if _is_wanted(verdict, asked) else None
    return (as_cloud_event(shown), (shown.claimed_patient_id, shown.patient_id)) if shown else None


async def _show_check(redis: Redis, who: Principal, asked: dict[str, Any], event: CheckEvent) -> Shown | None:
    is_wanted = _is_wanted(event.data.stream, asked) and not event.data.silent
    shown = await redact_notice(redis, who, event.data) if is_wanted else None
    return (msgspec.structs.replace(event, data=shown), named_in([shown])) if shown else None


def _is_wanted(place: Identity | CheckedStream, asked: dict[str, Any]) -> bool:
    return all(getattr(place, name) in asked[name] for name in ("stream_id", "ward") if name in asked)


_VERDICTS = _Log(b"verdicts", log_end, verdicts_after, is_trimmed_past, _show_verdict)
_CHECKS = _Log(b"checks", CHECKS.log_end, CHECKS.events_after, CHECKS.is_trimmed_past, _show_check)


class StreamRoutes:
    def __init__(self, redis: Redis) -> None:
        self._redis = redis

    async def status(self, request: web.Request) -> web.Response:
        identity = await latest_verdict(self._redis, path_id(request, "stream_id"))
        identity = identity and await redact_verdict(self._redis, caller(request), identity)
        if identity is None:
            raise RefusedError(404, "this stream has no verdict yet; the first takes 10 s of signal")
        named = (identity.claimed_patient_id, identity.patient_id)
        await audit_views(self._redis, caller(request), named, what="status")
        return json_response(identity)

    async def events(self, request: web.Request) -> web.StreamResponse:
        return await self._follow(request, _VERDICTS)

    async def check_events(self, request: web.Request) -> web.StreamResponse:
        """Apart from the verdicts, since clients of those take every event for one."""
        return await self._follow(request, _CHECKS)

    async def _follow(self, request: web.Request, log: _Log) -> web.StreamResponse:
        asked, end = parameters(request), await log.end(self._redis)
        position = asked.get("Last-Event-ID", end)
        await audit(self._redis, caller(request), "view", what="events")
        response = web.StreamResponse(
            headers={
                "Content-Type": "text/event-stream",
                "Cache-Control": "no-store",
                "X-Accel-Buffering": "no",
            }
        )
        await response.prepare(request)
        # Either way the client connects again, and carries on from the last id it got.
        with suppress(ConnectionError, *REDIS_OUTAGE):
            if in_order(position) > in_order(end):  # Redis has lost what this client saw.
                await response.write(_GAP % log.holds)
                position = end
            await self._send_events(request, response, log, position, asked)
        return response

    async def _send_events(
        self,
        request: web.Request,
        response: web.StreamResponse,
        log: _Log,
        position: str,
        asked: dict[str, Any],
    ) -> None:
        who, written_at = caller(request), -float("inf")
        audited: set[str] = set()
        audited_since = time.monotonic()
        while not request.app[CLOSING].is_set():
            if time.monotonic() - written_at > _KEEP_ALIVE_S:
                # With an id, so that a client which has had no event yet also resumes from here.
                await response.write(b": keep-alive\nid: %s\n\n" % position.encode())
                written_at = time.monotonic()
            if time.monotonic() - audited_since > _AUDIT_AGAIN_S:
                audited, audited_since = set(), time.monotonic()
            entries = await log.after(self._redis, position, _POLL_S)
            frames = (
                [_GAP % log.holds] if entries and await log.is_trimmed_past(self._redis, position) else []
            )
            unaudited: list[str] = []
            for entry, item in entries:
                position = entry
                if shown := await log.show(self._redis, who, asked, item):
                    event, named = shown
                    unaudited += (one for one in named if one and one not in audited)
                    frames.append(b"id: %s\ndata: %s\n\n" % (position.encode(), msgspec.json.encode(event)))
            if unaudited:
                await audit_views(self._redis, who, unaudited, what="events")
                audited.update(unaudited)
            if frames:
                await response.write(b"".join(frames))
                written_at = time.monotonic()
