"""Tokens from the hospital's OpenID Connect provider. PyJWT checks them against the provider's keys."""

import asyncio
import logging
import time
from collections.abc import Mapping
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
CLOCKS_DIFFER_S = 30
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
        audience = self._settings.oidc_audience
        if not audience or (claims := await self.verified_claims(token, audience)) is None:
            return None
        return Grant(principal=self.principal(claims), expires_s=float(claims["exp"]))

    async def verified_claims(self, token: str, audience: str) -> dict[str, Any] | None:
        """None unless its signature, issuer, audience and times are right."""
        try:
            header = jwt.get_unverified_header(token)
            if header.get("alg") not in _ALGORITHMS or not (found := await self._key(header.get("kid"))):
                return None
            if found.get("alg", header["alg"]) != header["alg"]:
                return None
            return jwt.decode(
                token,
                jwt.PyJWK(found, header["alg"]),
                algorithms=_ALGORITHMS,
                audience=audience,
                issuer=self._settings.oidc_issuer,
                leeway=CLOCKS_DIFFER_S,
                options={"require": ["exp", "iss", "aud", "sub"]},
            )
        except (jwt.PyJWTError, ValueError, TypeError):
            return None

    def principal(self, claims: dict[str, Any]) -> Principal:
        held = {self._roles.get(name) for name in claim_texts(claims, self._settings.oidc_role_claim)}
        if (role := next((role for role in reversed(Role) if role in held), None)) is None:
            raise RefusedError(403, "your sign-on gives you no role in whosebeat", "Authorization")
        wards = claim_texts(claims, self._settings.oidc_wards_claim)
        return Principal(
            name=[*claim_texts(claims, "preferred_username"), *claim_texts(claims, "name"), claims["sub"]][0],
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
        try:
            about = await discover(str(self._settings.oidc_issuer), "jwks_uri")
            keys = (await ask("GET", about["jwks_uri"]))["keys"]
            self._keys = [one for one in keys if one.get("use", "sig") == "sig"]
            self._fetched_at = time.monotonic()
        except (UnavailableError, LookupError, TypeError, AttributeError) as error:
            cause = error if isinstance(error, UnavailableError) else "they are malformed"
            log.warning("the OIDC provider's keys cannot be fetched: %s", cause)
        finally:
            self._tried_at = time.monotonic()


async def discover(issuer: str, *needed: str) -> dict[str, Any]:
    """Fetch the provider's description of itself, in which each of `needed` is a safe URL."""
    about = await ask("GET", f"{issuer.rstrip('/')}/.well-known/openid-configuration")
    if about.get("issuer") != issuer:
        raise UnavailableError("the provider does not name WHOSEBEAT_OIDC_ISSUER as its issuer")
    for name in needed:
        if not is_safe_url(str(about.get(name))):
            raise UnavailableError(f"the provider has no {name} behind https")
    return about


async def ask(
    method: str, url: str, headers: Mapping[str, str] | None = None, body: str | None = None
) -> dict[str, Any]:
    """Return the provider's answer, or its refusal, which has `error`. Else raise `UnavailableError`."""
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=5)) as session,
            session.request(method, url, headers=headers, data=body, allow_redirects=False) as response,
        ):
            answer = await response.json(content_type=None) if response.status in (200, 400, 401) else None
    except (aiohttp.ClientError, TimeoutError, ValueError) as error:
        raise UnavailableError(f"the provider gave no usable answer ({type(error).__name__})") from None
    if not isinstance(answer, dict) or not (response.ok or "error" in answer):
        raise UnavailableError(f"the provider gave no usable answer (status {response.status})")
    return answer


def claim_texts(claims: dict[str, Any], name: str) -> list[str]:
    """Read a claim that is a text or a list of them. Dots lead into objects, unless the name has them."""
    value: Any = claims
    for step in [name] if name in claims else name.split("."):
        value = value.get(step) if isinstance(value, dict) else None
    return [one for one in (value if isinstance(value, list) else [value]) if one and isinstance(one, str)]
