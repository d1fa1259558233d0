"""OpenID Connect's authorization code flow with PKCE. Authlib words the requests, and aiohttp sends them."""

import hmac
import re
import secrets
import time
from collections.abc import Mapping
from enum import StrEnum
from typing import Any, Literal

import jwt
import msgspec
from authlib.oauth2.auth import ClientAuth
from authlib.oauth2.rfc6749.parameters import prepare_grant_uri, prepare_token_request
from authlib.oauth2.rfc7636 import create_s256_code_challenge
from authlib.oidc.core import CodeIDToken
from joserfc.errors import JoseError

from whosebeat_services.base.errors import RefusedError, UnavailableError
from whosebeat_services.base.settings import Settings, is_safe_url
from whosebeat_services.contracts.access import Access, Principal
from whosebeat_services.security.oidc import CLOCKS_DIFFER_S, Provider, ask, claim_texts, discover

ATTEMPT_LIFE_S = 600


class Problem(StrEnum):
    """The dashboard has plain words for each."""

    UNAVAILABLE = "unavailable"
    REFUSED = "refused"
    EXPIRED = "expired"
    INVALID = "invalid"
    NO_ROLE = "no_role"
    NO_WARD = "no_ward"
    BUSY = "busy"


class SignOnError(Exception):
    """The message is for the log, so it holds no code, token or name."""

    def __init__(self, problem: Problem, cause: str) -> None:
        super().__init__(cause)
        self.problem = problem


def _random_text() -> str:
    return secrets.token_urlsafe(32)


class Attempt(msgspec.Struct, frozen=True, kw_only=True):
    """What one browser must bring back from the provider."""

    version: Literal[1] = 1
    state: str = msgspec.field(default_factory=_random_text)
    nonce: str = msgspec.field(default_factory=_random_text)
    verifier: str = msgspec.field(default_factory=_random_text)
    begun_s: float = msgspec.field(default_factory=time.time)


class CodeFlow:
    """Its methods raise `SignOnError`, or `UnavailableError` when the provider is away."""

    def __init__(self, settings: Settings, redirect_uri: str) -> None:
        self._settings, self._redirect_uri, self._provider = settings, redirect_uri, Provider(settings)
        self._issuer, self._client_id = str(settings.oidc_issuer), str(settings.oidc_client_id)

    async def login_url(self, attempt: Attempt) -> str:
        # Asked each time, so that nobody is sent to a provider that is down.
        about = await discover(self._issuer, "authorization_endpoint")
        return prepare_grant_uri(
            about["authorization_endpoint"],
            self._client_id,
            "code",
            self._redirect_uri,
            list(dict.fromkeys(["openid", *self._settings.oidc_scopes.replace(",", " ").split()])),
            attempt.state,
            nonce=attempt.nonce,
            code_challenge=create_s256_code_challenge(attempt.verifier),
            code_challenge_method="S256",
            prompt="login",  # Screens are shared, and the provider may remember the last nurse.
        )

    async def principal(self, attempt: Attempt, answer: Mapping[str, str]) -> Principal:
        """Find out who has logged in. `answer` is the query that the browser came back with."""
        if not hmac.compare_digest(ascii(answer.get("state")), ascii(attempt.state)):
            raise SignOnError(Problem.EXPIRED, "the state is not this browser's")
        if time.time() > attempt.begun_s + ATTEMPT_LIFE_S:
            raise SignOnError(Problem.EXPIRED, "the login took too long")
        if "error" in answer or not answer.get("code"):
            raise _refusal("the login", answer.get("error"))
        about = await discover(self._issuer, "token_endpoint")
        names_itself = "iss" in answer or about.get("authorization_response_iss_parameter_supported")
        if names_itself and answer.get("iss") != self._issuer:  # RFC 9207
            raise SignOnError(Problem.INVALID, "the answer does not name the issuer")
        tokens = await self._redeem(about, answer["code"], attempt)
        claims = await self._id_claims(tokens, attempt)
        return self._staff_member(await self._completed(claims, about, tokens))

    async def _redeem(self, about: dict[str, Any], code: str, attempt: Attempt) -> dict[str, Any]:
        form = prepare_token_request(
            "authorization_code", redirect_uri=self._redirect_uri, code=code, code_verifier=attempt.verifier
        )
        headers = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "application/json"}
        client = self._client(about.get("token_endpoint_auth_methods_supported") or [])
        tokens = await ask("POST", *client.prepare("POST", about["token_endpoint"], headers, form))
        if "error" in tokens:
            raise _refusal("the code", tokens["error"])
        return tokens

    def _client(self, methods: list[str]) -> ClientAuth:
        if not (secret := self._settings.oidc_client_secret):
            return ClientAuth(self._client_id, None, "none")
        if "client_secret_post" in methods and "client_secret_basic" not in methods:
            return ClientAuth(self._client_id, secret, "client_secret_post")
        return ClientAuth(self._client_id, secret, "client_secret_basic")

    async def _id_claims(self, tokens: dict[str, Any], attempt: Attempt) -> dict[str, Any]:
        token = str(tokens.get("id_token"))
        if (claims := await self._provider.verified_claims(token, self._client_id)) is None:
            raise SignOnError(Problem.INVALID, "the ID token's signature, issuer, audience or time is wrong")
        expected = {
            "nonce": attempt.nonce,
            "client_id": self._client_id,
            "access_token": tokens.get("access_token"),
        }
        try:
            CodeIDToken(claims, jwt.get_unverified_header(token), params=expected).validate(
                leeway=CLOCKS_DIFFER_S
            )
        except JoseError as error:
            raise SignOnError(Problem.INVALID, f"the ID token is wrong: {error.description}") from None
        if (claims.get("auth_time") or attempt.begun_s) < attempt.begun_s - CLOCKS_DIFFER_S:
            raise SignOnError(Problem.INVALID, "the provider reused an earlier login, or its clock is behind")
        return claims

    async def _completed(
        self, claims: dict[str, Any], about: dict[str, Any], tokens: dict[str, Any]
    ) -> dict[str, Any]:
        """Add from userinfo what the ID token lacks."""
        needed = (self._settings.oidc_role_claim, self._settings.oidc_wards_claim)
        has_name = "preferred_username" in claims or "name" in claims
        url = str(about.get("userinfo_endpoint"))
        if (has_name and all(claim_texts(claims, name) for name in needed)) or not is_safe_url(url):
            return claims
        more = await ask("GET", url, {"Authorization": f"Bearer {tokens.get('access_token')}"})
        if more.get("sub") != claims["sub"]:
            raise SignOnError(Problem.INVALID, "userinfo was refused, or is about somebody else")
        found = {name: claim_texts(claims, name) or claim_texts(more, name) for name in needed}
        return more | claims | found

    def _staff_member(self, claims: dict[str, Any]) -> Principal:
        try:
            who = self._provider.principal(claims)
        except RefusedError:
            who = None
        if who is None or not who.may(Access.VIEW):
            raise SignOnError(
                Problem.NO_ROLE, f"the claim {self._settings.oidc_role_claim} has no staff role"
            )
        if who.wards == ():  # An empty screen would look like a quiet ward.
            raise SignOnError(Problem.NO_WARD, f"the claim {self._settings.oidc_wards_claim} has no ward")
        return who


def _refusal(what: str, error: object) -> Exception:
    # Anybody can put text in the query, so only what looks like one of OAuth's error codes is logged.
    code = error if isinstance(error, str) and re.fullmatch(r"[a-z_]{1,40}", error) else "no error code"
    cause = f"the provider refused {what} ({code})"
    match code:
        case "server_error" | "temporarily_unavailable":
            return UnavailableError(cause)
        case "access_denied":
            return SignOnError(Problem.REFUSED, cause)
        case "invalid_grant":
            return SignOnError(Problem.EXPIRED, cause)
    return SignOnError(Problem.INVALID, cause)
