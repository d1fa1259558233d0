"""How a command finds the Redis, the Kafka and the keys of the system that `up` runs on a data folder."""

import fcntl
import re
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import msgspec

from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings
from whosebeat_services.local.data_folder import claim_folder, write_private
from whosebeat_services.local.redis_server import local_redis, running_url
from whosebeat_services.stores import encryption_keys, redis_client
from whosebeat_services.stores.redis_client import Redis

_SERVERS = "servers.json"
_FILES = ("key_file", "kafka_ca", "kafka_cert", "kafka_key", "redis_ca", "redis_cert", "redis_key")
_FILES_OF_HTTPS = ("tls_cert", "tls_key", "ca")
_PLAIN = ("kafka", "kafka_tls", "kafka_sasl_mechanism", "kafka_user", "replication", "redis_replicas")


class _Servers(msgspec.Struct, frozen=True, kw_only=True):
    version: Literal[1] = 1
    own_kafka: bool
    settings: dict[str, Any]


@dataclass(frozen=True)
class Located:
    settings: Settings
    folder: Path
    own_redis: bool
    """Redis is the one that `up` starts in the folder, whether or not it ever has."""

    @property
    def has_redis(self) -> bool:
        return bool(self.settings.redis) or (self.own_redis and (self.folder / "redis/valkey.conf").exists())


def remember_servers(folder: Path, settings: Settings, kafka: str | None) -> None:
    """Leave word of the servers that `up` uses. It holds no password: those come from the variables."""
    known = {name: getattr(settings, name) for name in _PLAIN} | {"kafka": kafka}
    for name in (*_FILES, *_FILES_OF_HTTPS):
        known[name] = (path := getattr(settings, name)) and str(Path(path).absolute())
    known["redis"] = settings.redis and _without_password(settings.redis)
    servers = _Servers(own_kafka=settings.kafka == "local", settings=known)
    write_private(folder / _SERVERS, msgspec.json.encode(servers))


def locate(settings: Settings, folder: Path) -> Located:
    """The folder's system, unless the settings name another server: two systems must never be mixed."""
    servers = _read_servers(folder)
    known = dict(servers.settings) if servers else {}
    if settings.kafka == "local":
        settings = replace(settings, kafka=None)
    if settings.kafka not in (None, known.get("kafka")) or (
        settings.redis and _without_password(settings.redis) != known.get("redis")
    ):
        return Located(settings, folder, own_redis=False)
    if servers and servers.own_kafka and not is_running(folder):
        known["kafka"] = None  # By now its port may be another broker's.
    settings = replace(
        settings, **{name: value for name, value in known.items() if not getattr(settings, name)}
    )
    return Located(settings, folder, own_redis=not settings.redis)


def is_running(folder: Path) -> bool:
    try:
        with (folder / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


@asynccontextmanager
async def opened_redis(system: Located, *, create: bool = False) -> AsyncIterator[Redis]:
    """Connect. The folder's own Redis is started for the while if `up` is not running."""
    if not (system.has_redis or (create and system.own_redis)):
        nothing = f"found no system in {system.folder}; repeat the --data-dir of `up`, or " * system.own_redis
        raise OperationError(f"{nothing}name Redis with --redis or WHOSEBEAT_REDIS")
    async with AsyncExitStack() as stack:
        if system.settings.redis:
            redis = await redis_client.connect(system.settings.redis, system.settings)
        elif is_running(system.folder):
            redis = await redis_client.connect(running_url(system.folder))
        else:
            stack.enter_context(claim_folder(system.folder))
            url, _ = await stack.enter_async_context(local_redis(system.folder))
            redis = await redis_client.connect(url)
        stack.push_async_callback(redis.aclose)
        yield redis


async def make_first_key(redis: Redis, settings: Settings, folder: Path) -> None:
    """Give the folder a key file, unless there are keys, or Redis has something that a new one would hide."""
    path = encryption_keys.key_file(settings, folder)
    if not (
        settings.encryption_keys
        or settings.key_file
        or path.exists()
        or await encryption_keys.has_sealed_data(redis)
    ):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_private(path, f"{encryption_keys.new_key()}\n".encode())


def _read_servers(folder: Path) -> _Servers | None:
    try:
        return msgspec.json.decode((folder / _SERVERS).read_bytes(), type=_Servers)
    except OSError:
        return None
    except msgspec.DecodeError:
        raise OperationError(f"{folder / _SERVERS} cannot be read; start `up`, which writes it") from None


def _without_password(url: str) -> str:
    return re.sub(r"(?<=[?&])password=[^&]*&?", "", re.sub(r"(://[^:@/]*):[^/]*@", r"\1@", url))
