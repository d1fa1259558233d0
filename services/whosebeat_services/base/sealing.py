"""Authenticated encryption of whatever holds signal or shapes learnt from it.

    await redis.set(name, seal(data, name))
    data = unseal(await redis.get(name), name)

`place` is the name of the Redis key, so a value that is moved to another patient's key does not open.
Keep sealed values as strings, hash fields or list items: there `keys.reseal` finds them when keys rotate.
"""

import hashlib
import os
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC

from whosebeat.errors import InputError
from whosebeat_services.base.errors import OperationError

KEY_BYTES = 32
MAGIC = b"\xc1wbs1"  # No MessagePack, JSON or UTF-8 starts so. The digit is the format's version.
_ID_END = len(MAGIC) + 12
_HEADER_END = _ID_END + 24
_NONCE = bytes(12)  # Each value has a key of its own. Random nonces would wear one key out within weeks.

_keys: dict[str, HMAC] = {}


class MissingKeyError(OperationError):
    """Not an `InputError`: the data is sound, so it must be neither skipped nor written over."""

    def __init__(self, key_ids: Sequence[str]) -> None:
        super().__init__(
            f"the stored data is encrypted with a key that this service lacks (id {', '.join(key_ids)}). "
            "Put it back in the key file or in WHOSEBEAT_ENCRYPTION_KEYS; nothing was changed"
        )


def key_id(secret: bytes) -> str:
    return hashlib.sha256(b"whosebeat key id" + secret).hexdigest()[:12]


def use_keys(secrets: Sequence[bytes]) -> None:
    """Give this process its keys, before any service is built. The first seals; all of them open."""
    global _keys
    _keys = {key_id(secret): HMAC(secret, SHA256()) for secret in secrets}


def key_ids() -> list[str]:
    return list(_keys)


def seal(data: bytes, place: str) -> bytes:
    if not _keys:
        raise OperationError("there is no encryption key; set WHOSEBEAT_ENCRYPTION_KEYS")
    name = next(iter(_keys))
    header = MAGIC + name.encode() + os.urandom(_HEADER_END - _ID_END)
    return header + _cipher(name, header).encrypt(_NONCE, data, place.encode())


def unseal(sealed: bytes, place: str) -> bytes:
    """Raises `InputError` for a value that was altered or moved, and `MissingKeyError` without its key."""
    if (name := sealed_with(sealed)) is None:
        raise InputError("the stored value is not encrypted, so whosebeat did not write it")
    if name not in _keys:
        raise MissingKeyError([name])
    try:
        return _cipher(name, sealed[:_HEADER_END]).decrypt(_NONCE, sealed[_HEADER_END:], place.encode())
    except InvalidTag:
        raise InputError("the stored value was altered, or belongs elsewhere") from None


def sealed_with(value: bytes) -> str | None:
    """Return the id of a value's key, or None if it is not sealed."""
    name = value[len(MAGIC) : _ID_END]
    return name.decode() if value.startswith(MAGIC) and len(value) > _HEADER_END and name.isalnum() else None


def _cipher(name: str, header: bytes) -> AESGCM:
    """HKDF-Expand (RFC 5869) for one block is this one HMAC. Copying a keyed one saves most of its cost."""
    mac = _keys[name].copy()
    mac.update(header + b"\x01")
    return AESGCM(mac.finalize())
