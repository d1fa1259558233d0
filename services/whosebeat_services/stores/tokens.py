"""Tokens that an admin hands out. Redis has only a hash of each; they are too random to need a slow one."""

import hashlib
import hmac
import secrets
from datetime import UTC, datetime, timedelta
from typing import Literal

import msgspec
from msgspec import UNSET

from whosebeat_services.contracts.access import WARD_ROLES
from whosebeat_services.contracts.bodies import FieldError, checked_text
from whosebeat_services.contracts.credentials import IssuedToken, Token, TokenRequest
from whosebeat_services.stores.redis_client import Redis, kept_by_replicas, key

PREFIX = "wbt_"
TOKENS = key("tokens")
REVOKED = key("revoked-tokens")
"""Each until it would have expired, so that no backup brings it back."""

_REVOKE = """
redis.call('ZREMRANGEBYSCORE', KEYS[2], '-inf', ARGV[3])
redis.call('ZADD', KEYS[2], ARGV[2], ARGV[1])
return redis.call('HDEL', KEYS[1], ARGV[1])
"""
_RESTORE = """
if redis.call('ZSCORE', KEYS[2], ARGV[1]) then return 'revoked' end
return redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2]) == 1 and 'restored' or 'kept'
"""


class _Stored(msgspec.Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    token: Token
    sha256: str


async def issue_token(redis: Redis, asked: TokenRequest) -> IssuedToken:
    if asked.role in WARD_ROLES and asked.wards is UNSET:
        raise FieldError("wards", f"a {asked.role} needs a list of wards, or null for every ward")
    if asked.role not in WARD_ROLES and asked.wards:
        raise FieldError("wards", f"the role {asked.role} cannot be held to wards")
    now = datetime.now(UTC)
    token = Token(
        id=secrets.token_hex(6),
        name=checked_text("name", asked.name),
        role=asked.role,
        wards=tuple(checked_text("wards", ward) for ward in asked.wards) if asked.wards else None,
        created_at=now,
        expires_at=now + timedelta(seconds=asked.expires_in_s),
    )
    secret = f"{PREFIX}{token.id}_{secrets.token_hex(32)}"
    with kept_by_replicas():
        await redis.hset(TOKENS, token.id, msgspec.json.encode(_Stored(token=token, sha256=digest(secret))))
    return IssuedToken(**msgspec.structs.asdict(token), token=secret)


async def find_token(redis: Redis, secret: str) -> Token | None:
    stored = await _load(redis, secret.removeprefix(PREFIX).partition("_")[0])
    return stored.token if stored and hmac.compare_digest(stored.sha256, digest(secret)) else None


async def is_live(redis: Redis, token_id: str) -> bool:
    return await _load(redis, token_id) is not None


async def live_tokens(redis: Redis) -> list[Token]:
    """Return them oldest first, and drop those that have expired."""
    tokens = [msgspec.json.decode(data, type=_Stored).token for data in await redis.hvals(TOKENS)]
    if expired := {token.id for token in tokens if token.expires_at <= datetime.now(UTC)}:
        await redis.hdel(TOKENS, *expired)
    return sorted((token for token in tokens if token.id not in expired), key=lambda one: one.created_at)


async def revoke_token(redis: Redis, token_id: str) -> bool:
    if not (data := await redis.hget(TOKENS, token_id)):
        return False
    times = (msgspec.json.decode(data, type=_Stored).token.expires_at, datetime.now(UTC))
    times_ms = (round(time.timestamp() * 1000) for time in times)
    with kept_by_replicas():
        return bool(await redis.eval(_REVOKE, 2, TOKENS, REVOKED, token_id, *times_ms))


async def restore_token(redis: Redis, data: bytes) -> str:
    """Put back a token as it was stored. Returns `restored`, `kept`, `revoked` or `expired`."""
    token = msgspec.json.decode(data, type=_Stored).token
    if token.expires_at <= datetime.now(UTC):
        return "expired"
    return (await redis.eval(_RESTORE, 2, TOKENS, REVOKED, token.id, data)).decode()


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


async def _load(redis: Redis, token_id: str) -> _Stored | None:
    data = await redis.hget(TOKENS, token_id)
    stored = msgspec.json.decode(data, type=_Stored) if data else None
    return stored if stored and stored.token.expires_at > datetime.now(UTC) else None
