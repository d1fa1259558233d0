"""Where the encryption keys come from, the check that they fit what is stored, and their rotation."""

import base64
import os
from contextlib import suppress
from pathlib import Path

from whosebeat.errors import InputError
from whosebeat_services.base import sealing
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings
from whosebeat_services.stores.redis_client import LOG_REWRITTEN, Redis, key, scan_keys

KEY_FILE = "encryption-keys"
_IN_USE = key("key-ids")

_REGISTER = """
local lacking, held = {}, {}
for _, id in ipairs(ARGV) do held[id] = true end
for _, id in ipairs(redis.call('SMEMBERS', KEYS[1])) do
    if not held[id] then lacking[#lacking + 1] = id end
end
if #lacking == 0 then redis.call('SADD', KEYS[1], ARGV[1]) end
return lacking
"""
_VALUES = """
local kind = redis.call('TYPE', KEYS[1]).ok
if kind == 'string' then return {'', redis.call('GET', KEYS[1])} end
if kind == 'hash' then return redis.call('HGETALL', KEYS[1]) end
local items = {}
for _, item in ipairs(kind == 'list' and redis.call('LRANGE', KEYS[1], 0, -1) or {}) do
    items[#items + 1] = ''
    items[#items + 1] = item
end
return items
"""
_REPLACE = """
local name, field, old, new = KEYS[1], ARGV[1], ARGV[2], ARGV[3]
local kind = redis.call('TYPE', name).ok
if kind == 'string' and redis.call('GET', name) == old then redis.call('SET', name, new, 'KEEPTTL') end
if kind == 'hash' and redis.call('HGET', name, field) == old then redis.call('HSET', name, field, new) end
local at = kind == 'list' and redis.call('LPOS', name, old)
if at then redis.call('LSET', name, at, new) end
"""


def new_key() -> str:
    return base64.b64encode(os.urandom(sealing.KEY_BYTES)).decode()


def key_file(settings: Settings, folder: Path) -> Path:
    return Path(settings.key_file) if settings.key_file else folder / KEY_FILE


def read_keys(settings: Settings, folder: Path) -> list[bytes]:
    """The variable comes first, then the file that is named, then the data folder's."""
    source, text = "WHOSEBEAT_ENCRYPTION_KEYS", settings.encryption_keys
    if not text:
        source = str(path := key_file(settings, folder))
        try:
            text = path.read_text(errors="replace")
        except OSError as error:
            raise OperationError(
                f"there is no encryption key ({path}: {error.strerror}). Put the file back, or set "
                "WHOSEBEAT_KEY_FILE or WHOSEBEAT_ENCRYPTION_KEYS; for a new system, `whosebeat key new` "
                "makes a key. Nothing was changed"
            ) from None
    with suppress(ValueError):
        secrets = [base64.b64decode(word, validate=True) for word in text.replace(",", " ").split()]
        if {len(secret) for secret in secrets} == {sealing.KEY_BYTES}:
            return secrets
    raise OperationError(f"{source} must hold encryption keys of 32 bytes in base64; nothing was changed")


async def has_sealed_data(redis: Redis) -> bool:
    return bool(await redis.exists(_IN_USE))


async def lacking_keys(redis: Redis) -> list[str]:
    """The ids of keys that are in use and that this process does not have. It writes nothing."""
    return sorted({name.decode() for name in await redis.smembers(_IN_USE)} - set(sealing.key_ids()))


async def register_keys(redis: Redis) -> None:
    """Raises `MissingKeyError`, and writes nothing, unless this process has every key that is in use."""
    if lacking := await redis.eval(_REGISTER, 1, _IN_USE, *sealing.key_ids()):
        raise sealing.MissingKeyError(sorted(name.decode() for name in lacking))


async def reseal(redis: Redis) -> tuple[int, int]:
    """Move all that Redis holds to the first key, while services run. It is safe to stop and to repeat.

    Returns how many values were moved, and how many are damaged and were left as they are.
    """
    await register_keys(redis)
    current, *older = sealing.key_ids()
    moved = damaged = 0
    async for name in scan_keys(redis, "*"):
        values = await redis.eval(_VALUES, 1, name)
        for field, value in zip(values[::2], values[1::2], strict=True):
            if sealing.sealed_with(value) in (None, current):
                continue
            try:
                fresh = sealing.seal(sealing.unseal(value, name), name)
            except InputError:
                damaged += 1
                continue
            await redis.eval(_REPLACE, 1, name, field, value, fresh)
            moved += 1
    if older:
        await redis.srem(_IN_USE, *older)
        await redis.delete(LOG_REWRITTEN)
    return moved, damaged
