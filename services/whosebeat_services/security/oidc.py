"""Tokens from the hospital's OpenID Connect provider. PyJWT checks them against the provider's keys."""

import asyncio
import logging
import time
from typing import Any

import aiohttp
import jwt

from whosebeat_services.base.errors import RefusedError, UnavailableError
from whosebeat_services.base.settings import Settings, is_safe_url, oidc_roles
from whosebeat_services.contracts.access import WARD_ROLES, Principal, Role
from whosebeat_services.stores.sessions import Grant

log = logging.getLogger(__name__)

_ALGORITHMS = ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA")
_EVERY_WARD = "*"
_CLOCKS_DIFFER_S = 30
_FRESH_S = 300
_USABLE_S = 24 * 3600  # While the provider is away.
_PAUSE_S = 2  # Between fetches, however many tokens name a key that it does not have.


class Provider:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._roles = settings, oidc_roles(settings)
        self._keys: list[dict[str, Any]] = []
        self._fetched_at = self._tried_at = -float("inf")
        self._fetching: asyncio.Task[None] | None = None

    async def grant(self, token: str) -> Grant | None:
        """None for a token that is not valid. Refuses with 403 one that is, but gives no role here."""
        try:
            header = jwt.get_unverified_header(token)
            if header.get("alg") not in _ALGORITHMS or not (found := await self._key(header.get("kid"))):
                return None
            if found.get("alg", header["alg"]) != header["alg"]:
                return None
            claims = jwt.decode(
                token,
                jwt.PyJWK(found, header["alg"]),
                algorithms=_ALGORITHMS,
                audience=self._settings.oidc_audience,
                issuer=self._settings.oidc_issuer,
                leeway=_CLOCKS_DIFFER_S,
                options={"require": ["exp", "iss", "aud", "sub"]},
            )
        except (jwt.PyJWTError, ValueError, TypeError):
            return None
        return Grant(principal=self._principal(claims), expires_s=float(claims["exp"]))

    def _principal(self, claims: dict[str, Any]) -> Principal:
        held = {self._roles.get(name) for name in _texts(claims, self._settings.oidc_role_claim)}
        if (role := next((role for role in reversed(Role) if role in held), None)) is None:
            raise RefusedError(403, "your sign-on gives you no role in whosebeat", "Authorization")
        wards = _texts(claims, self._settings.oidc_wards_claim)
        return Principal(
            name=[*_texts(claims, "preferred_username"), *_texts(claims, "name"), claims["sub"]][0],
            role=role,
            wards=tuple(wards) if role in WARD_ROLES and _EVERY_WARD not in wards else None,
            credential=f"oidc:{claims['sub']}",
        )

    async def _key(self, key_id: str | None) -> dict[str, Any] | None:
        now = time.monotonic()
        known = self._named(key_id) if now - self._fetched_at < _USABLE_S else None
        is_due = (not known or now - self._fetched_at > _FRESH_S) and now - self._tried_at > _PAUSE_S
        if is_due and (self._fetching is None or self._fetching.done()):
            self._fetching = asyncio.create_task(self._fetch())
        if known:
            return known  # A provider that hangs must not hold up those whose key is at hand.
        if self._fetching:
            await asyncio.shield(self._fetching)
        if time.monotonic() - self._fetched_at > _USABLE_S:
            raise UnavailableError("the sign-on provider's keys cannot be fetched")
        return self._named(key_id)

    def _named(self, key_id: str | None) -> dict[str, Any] | None:
        return next((one for one in self._keys if key_id in (None, one.get("kid"))), None)

    async def _fetch(self) -> None:
        issuer = str(self._settings.oidc_issuer)
        try:
            async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=5)) as session:
                about = await _get(session, f"{issuer.rstrip('/')}/.well-known/openid-configuration")
                if about["issuer"] != issuer or not is_safe_url(about["jwks_uri"]):
                    log.error("the OIDC provider names another issuer, or keys that are not behind https")
                    return
                keys = (await _get(session, about["jwks_uri"]))["keys"]
            self._keys = [one for one in keys if one.get("use", "sig") == "sig"]
            self._fetched_at = time.monotonic()
        except (
            aiohttp.ClientError,
            TimeoutError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
        ) as error:
            log.warning("the OIDC provider's keys cannot be fetched (%s)", type(error).__name__)
        finally:
            self._tried_at = time.monotonic()


async def _get(session: aiohttp.ClientSession, url: str) -> Any:
    async with session.get(url, allow_redirects=False, raise_for_status=True) as response:
        return await response.json(content_type=None)


def _texts(claims: dict[str, Any], name: str) -> list[str]:
    """Read a claim that is a text or a list of them. Dots lead into objects, unless the name has them."""
    value: Any = claims
    for step in [name] if name in claims else name.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    return [one for one in (value if isinstance(value, list) else [value]) if one and isinstance(one, str)]
