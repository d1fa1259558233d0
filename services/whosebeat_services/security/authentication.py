"""Finds out who sent a request: by the admin token, an issued token, an OIDC token or a session."""

import asyncio
import hashlib
import hmac
import ipaddress
import math
import time
from contextlib import suppress

from aiohttp import web

from whosebeat_services.base.errors import RefusedError, UnavailableError
from whosebeat_services.base.settings import Settings, trusted_proxies
from whosebeat_services.contracts.access import ADMIN, Role
from whosebeat_services.contracts.credentials import COOKIE, CSRF_HEADER
from whosebeat_services.security.oidc import Provider
from whosebeat_services.stores import sessions, tokens
from whosebeat_services.stores.redis_client import REDIS_OUTAGE, Redis
from whosebeat_services.stores.sessions import Grant

_REMEMBERED = 10_000
_GATEWAY_WAITS_S = 1
_NO_TOKEN = "send the header 'Authorization: Bearer TOKEN' with a valid token, or sign in"


class Guesses:
    """Limits wrong credentials from each address: `burst` at once, then one every `pause_s`.

    Past the limit a right guess is refused too, or the limit would slow nobody. What has worked from that
    address before still does, so that one broken client does not shut out its neighbours.
    """

    def __init__(self, burst: int, pause_s: float) -> None:
        self._burst, self._pause_s = burst, pause_s
        self._clear_at: dict[str, float] = {}
        self._worked: dict[tuple[str, str], None] = {}

    def check(self, address: str, digest: str) -> None:
        wait_s = self._clear_at.get(address, 0) - time.monotonic() - (self._burst - 1) * self._pause_s
        if wait_s > 0 and (address, digest) not in self._worked:
            seconds = math.ceil(wait_s)
            message = f"too many failed sign-ins from this address; try again in {seconds} s"
            raise RefusedError(429, message, retry_after_s=seconds)

    def note(self, address: str, digest: str, *, worked: bool) -> None:
        self._worked.pop((address, digest), None)
        if worked:
            self._worked[address, digest] = None
        else:
            self._clear_at[address] = max(self._clear_at.pop(address, 0), time.monotonic()) + self._pause_s
        for known in (self._worked, self._clear_at):
            if len(known) > _REMEMBERED:
                del known[next(iter(known))]  # type: ignore[arg-type]


class Authenticator:
    def __init__(self, redis: Redis | None, settings: Settings) -> None:
        """Without Redis there are no issued tokens and no sessions."""
        self._redis, self._proxies = redis, trusted_proxies(settings)
        self._admin_digest = settings.admin_token and tokens.digest(settings.admin_token)
        # Slow, because it is stored with a session and the admin token may be one that a person made up.
        mark = hashlib.pbkdf2_hmac("sha256", (settings.admin_token or "").encode(), b"whosebeat", 100_000)
        self._admin = Grant(principal=ADMIN, admin_mark=mark.hex())
        self._provider = Provider(settings) if settings.oidc_issuer else None
        self._sign_ins, self._bearers = Guesses(10, 6), Guesses(300, 1)
        self._gateways: dict[str, Grant] = {}

    def address(self, request: web.Request) -> str:
        """The sender's, or the one that a trusted proxy has put last in X-Forwarded-For."""
        address = request.remote or ""
        hops = ",".join(request.headers.getall("X-Forwarded-For", [])).split(",") if self._proxies else []
        with suppress(ValueError):
            while hops and any(ipaddress.ip_address(address) in network for network in self._proxies):
                address = str(ipaddress.ip_address(hops.pop().strip()))
        return address

    async def admit(self, request: web.Request, *, cookies: bool) -> Grant:
        """Raises `RefusedError` unless the request has a credential that holds."""
        if secret := bearer_token(request):
            return await self._tried(self._bearers, request, secret)
        cookie = request.cookies.get(COOKIE) if cookies and self._redis else None
        session = await sessions.find_session(self._redis, cookie) if cookie else None
        if session is None or not await self.holds(session):
            raise RefusedError(401, _NO_TOKEN, "Authorization")
        given = tokens.digest(request.headers.get(CSRF_HEADER, ""))
        is_own_page = hmac.compare_digest(given, tokens.digest(str(session.csrf_token)))
        if request.method not in ("GET", "HEAD") and not is_own_page:
            raise RefusedError(403, f"{CSRF_HEADER}: must be the session's", CSRF_HEADER)
        return session

    async def sign_in(self, request: web.Request, secret: str) -> Grant:
        if not secret:
            raise RefusedError(401, "token: is missing", "token")
        return await self._tried(self._sign_ins, request, secret)

    async def holds(self, grant: Grant) -> bool:
        """Whether it has neither expired, nor been revoked, nor been signed out of."""
        kind, _, token_id = grant.principal.credential.partition(":")
        return (
            (grant.expires_s is None or time.time() < grant.expires_s)
            and grant.admin_mark in (None, self._admin.admin_mark)
            and (kind != "token" or await tokens.is_live(self._redis, token_id))
            and not (grant.session_key and self._redis and not await self._redis.exists(grant.session_key))
        )

    async def _tried(self, guesses: Guesses, request: web.Request, secret: str) -> Grant:
        address, digest = self.address(request), tokens.digest(secret)
        guesses.check(address, digest)
        grant = await self._grant(secret, digest, codes=guesses is self._sign_ins)
        guesses.note(address, digest, worked=grant is not None)
        if grant is None and guesses is self._sign_ins:
            raise RefusedError(401, "token: is wrong, has expired or was used before", "token")
        if grant is None:
            raise RefusedError(401, _NO_TOKEN, "Authorization")
        return grant

    async def _grant(self, secret: str, digest: str, *, codes: bool) -> Grant | None:
        if self._admin_digest and hmac.compare_digest(digest, self._admin_digest):
            return self._admin
        if not secret.isascii():
            return None
        if self._redis and secret.startswith(tokens.PREFIX):
            return await self._issued(secret, digest)
        grant = None
        if self._redis and codes and secret.startswith(sessions.CODE_PREFIX):
            grant = await sessions.redeem_code(self._redis, secret)
        elif self._provider and secret.count(".") == 2:
            grant = await self._provider.grant(secret)
        return grant if grant and await self.holds(grant) else None

    async def _issued(self, secret: str, digest: str) -> Grant | None:
        try:
            async with asyncio.timeout(_GATEWAY_WAITS_S if digest in self._gateways else None):
                token = await tokens.find_token(self._redis, secret)
        except (TimeoutError, *REDIS_OUTAGE):
            # The broker can still take signal, and nobody can revoke a token meanwhile.
            if (known := self._gateways.get(digest)) and time.time() < (known.expires_s or 0):
                return known
            raise UnavailableError("Redis is unavailable") from None
        if token is None:
            self._gateways.pop(digest, None)
            return None
        grant = Grant(principal=token.principal, expires_s=token.expires_at.timestamp())
        if token.role is Role.GATEWAY:
            self._gateways[digest] = grant
        return grant


AUTHENTICATOR = web.AppKey("authenticator", Authenticator)


def bearer_token(request: web.Request) -> str:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return given.strip() if scheme.lower() == "bearer" else ""
