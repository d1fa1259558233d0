"""Moves what Redis holds to the first encryption key."""

from pathlib import Path

from whosebeat_services.base import sealing
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings
from whosebeat_services.stores import encryption_keys, redis_client


async def reseal(redis_url: str | None, settings: Settings, folder: Path) -> tuple[str, int, int]:
    """Return that key's id, how many values were moved, and how many are damaged."""
    if not (url := redis_url or settings.redis):
        raise OperationError("name Redis with --redis or WHOSEBEAT_REDIS; for `up`, use --rotate-key")
    sealing.use_keys(encryption_keys.read_keys(settings, folder))
    async with await redis_client.connect(url, settings) as redis:
        return sealing.key_ids()[0], *await encryption_keys.reseal(redis)
