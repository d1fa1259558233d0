"""The connection to Redis, the names of its keys, and a write that is fenced against other writers."""

import hashlib
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeAlias

import hiredis
from redis import exceptions
from redis.asyncio import Redis as _Redis

from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings
from whosebeat_services.stores import redis_connection
from whosebeat_services.stores.redis_failover import FailoverGuard


@dataclass(frozen=True, eq=False)
class Routine:
    """A Lua function that stands in the place of a command's name, for what is written with every window.

    Redis spends more on a script's arguments than on its commands, and a routine needs few.
    """

    lua: str


# redis-py types each reply as a union of everything that any protocol and decoding could give.
Redis: TypeAlias = Any
Command: TypeAlias = tuple[Routine | str | bytes | int, ...]

REDIS_OUTAGE = (
    exceptions.ConnectionError,
    exceptions.TimeoutError,
    exceptions.ReadOnlyError,
    exceptions.OutOfMemoryError,
    exceptions.MasterDownError,
)
# redis-py has no classes for these. LOADING and Sentinel's errors are `ConnectionError`s already.
_OUTAGE_REPLIES = ("NOREPLICAS ", "MISCONF ", "BUSY ", "UNBLOCKED ")
_REPLICAS_WAIT_MS = 1000
_STRAGGLERS_WAIT_MS = 50
_must_be_kept = ContextVar("must_be_kept", default=False)
_PREFIX = "whosebeat:v1"
LOG_REWRITTEN = f"{_PREFIX}:log-rewritten"
"""When Redis was last told to rewrite its log. Deleting it has the api do so again."""
_PROBE = f"{_PREFIX}:write-probe"

DELETE_IF_SAME = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"
_WRITE_IF_UNCHANGED = """
local function log_change(_, head, changes, stamps, name, stamp)
    redis.call('HSETNX', head, 'generation', stamp)
    local version = redis.call('HINCRBY', head, 'version', 1)
    redis.call('ZADD', changes, version, name)
    redis.call('HSET', stamps, version, stamp)
    redis.call('HDEL', stamps, version - 10000)
end
for i, key in ipairs(KEYS) do
    if (redis.call('HGET', key, 'revision') or '') ~= ARGV[i] then return 0 end
end
local at = #KEYS + 1
while ARGV[at] ~= '0' do
    local length = tonumber(ARGV[at])
    local run = ARGV[at + 1] == 'LOG-CHANGE' and log_change or redis.call
    run(unpack(ARGV, at + 1, at + length))
    at = at + length + 1
end
while at < #ARGV do
    local run, width, last = routines[tonumber(ARGV[at + 1])], tonumber(ARGV[at + 2]), at + 3 + ARGV[at + 3]
    for first = at + 4, last, width do run(unpack(ARGV, first, first + width - 1)) end
    at = last
end
return 1
"""


class ConflictError(Exception):
    """Someone else wrote first. Nothing was written; read again and retry."""


class _QuickScripts:
    """For a connection. redis-py would first encode each of a batch's thousands of arguments in Python."""

    def pack_command(self, *arguments: Any) -> list[bytes]:
        if arguments[0] in ("EVAL", "MGET"):
            return [hiredis.pack_command(arguments)]
        return super().pack_command(*arguments)  # type: ignore[misc]


class _Client(_Redis):
    def __init__(self, plain: Redis, replicas: int) -> None:
        super().__init__(connection_pool=plain.connection_pool)
        self._plain, self._replicas = plain, replicas
        pool = plain.connection_pool
        sentinels = getattr(pool, "sentinel_manager", None)
        self._guard = sentinels and FailoverGuard(sentinels, pool.service_name)

    async def execute_command(self, *arguments: Any, **options: Any) -> Any:
        try:
            if self._replicas and _must_be_kept.get():
                return await self._execute_and_wait(arguments, options)
            return await super().execute_command(*arguments, **options)
        except exceptions.TimeoutError:
            # The idle ones may be as dead, and each would cost a whole wait.
            await self.connection_pool.disconnect(inuse_connections=False)
            raise
        except exceptions.ResponseError as error:
            if not (isinstance(error, exceptions.ReadOnlyError) or str(error).startswith(_OUTAGE_REPLIES)):
                raise
            await self.connection_pool.disconnect(inuse_connections=False)  # Another may be primary by now.
            raise exceptions.ConnectionError(str(error)) from error

    async def aclose(self, close_connection_pool: bool | None = None) -> None:
        await self._plain.aclose(close_connection_pool)

    async def _execute_and_wait(self, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
        # WAIT covers what came before its own connection's last write. The probe makes that everything,
        # so a retry that finds its first attempt's work and writes nothing has that confirmed too.
        promotable = await self._guard.count_replicas() if self._guard else 0
        pipeline: Redis = self.pipeline(transaction=False)
        pipeline.execute_command(*arguments, **options).set(_PROBE, 1).wait(self._replicas, _REPLICAS_WAIT_MS)
        if self._guard and promotable > self._replicas:
            pipeline.wait(promotable, _STRAGGLERS_WAIT_MS if self._guard.are_all_alive() else 1).info(
                "replication"
            )
        replies = await pipeline.execute(raise_on_error=False)
        for reply in replies:
            if isinstance(reply, Exception):
                raise reply
        result, _, confirmed, *of_all = replies
        if confirmed < self._replicas:
            raise exceptions.ResponseError(f"NOREPLICAS {confirmed} of {self._replicas} have the write")
        if self._guard and of_all and of_all[0] < promotable:
            await self._guard.require_no_successor(of_all[1]["master_replid"])
        return result


@contextmanager
def kept_by_replicas() -> Iterator[None]:
    """In here a command returns once `WHOSEBEAT_REDIS_REPLICAS` replicas have it, or raises an outage."""
    token = _must_be_kept.set(True)
    try:
        yield
    finally:
        _must_be_kept.reset(token)


async def takes_writes(redis: Redis) -> bool:
    """Raises one of `REDIS_OUTAGE` also where a ping is answered: on a replica, or without replicas."""
    with kept_by_replicas():
        return bool(await redis.set(_PROBE, 1))


def key(kind: str, *names: str) -> str:
    """Name a key. Users' text is hashed, so it can neither collide with another key nor show in one."""
    if not names:
        return f"{_PREFIX}:{kind}"
    text = ""
    for name in names:
        text += f"{len(name)}:{name}"
    return f"{_PREFIX}:{kind}:{hashlib.sha256(text.encode()).hexdigest()[:32]}"


async def scan_keys(redis: Redis, kind: str) -> AsyncIterator[str]:
    """Yield the keys that `key(kind, name)` has made, or all of ours for `*`. One may come twice."""
    async for name in redis.scan_iter(match=key(kind) + ("" if kind == "*" else ":*"), count=2000):
        yield name.decode()


def new_revision() -> bytes:
    return secrets.token_hex(8).encode()


async def connect(url: str, settings: Settings | None = None) -> Redis:
    """`settings` supplies the passwords and certificates that the URL does not."""
    redis = redis_connection.new_client(
        url, settings, protocol=2, socket_connect_timeout=5, socket_timeout=10, max_connections=4096
    )
    pool = redis.connection_pool
    pool.connection_class = type("Connection", (_QuickScripts, pool.connection_class), {})
    try:
        await redis.ping()
    except exceptions.RedisError as error:
        reason = await redis_connection.explain(redis, url, error)
        await redis.aclose()
        raise OperationError(reason) from None
    return _Client(redis, settings.redis_replicas if settings else 0)


async def write_if_unchanged(
    redis: Redis, revisions: Mapping[str, bytes], commands: Iterable[Command]
) -> None:
    """Run all commands as one step if each hash still has its `revision` (empty: it does not exist).

    Beside Redis's own commands there is `LOG-CHANGE`, which `stores.patients` explains.
    Routines run last, one kind after another, so none may depend on another's work.
    """
    with kept_by_replicas():
        if not await redis.eval(*fenced_script(revisions, commands)):
            raise ConflictError


def fenced_script(revisions: Mapping[str, bytes], commands: Iterable[Command]) -> Command:
    """The arguments of the `eval` that `write_if_unchanged` runs. It returns 0 for a conflict."""
    arguments: list[Any] = list(revisions.values())
    calls: dict[tuple[Routine, int], list[Any]] = defaultdict(list)
    for command in commands:
        if type(name := command[0]) is Routine:
            calls[name, len(command) - 1] += command[1:]
        else:
            arguments += (len(command), *command)
    arguments.append(0)
    sources = sorted({routine.lua for routine, _ in calls})  # Redis keeps every script that differs.
    for (routine, width), given in calls.items():
        arguments += (sources.index(routine.lua) + 1, width, len(given), *given)
    script = f"local routines = {{{', '.join(sources)}}}{_WRITE_IF_UNCHANGED}"
    return script, len(revisions), *revisions, *arguments


def pushing(most: int, expiry_s: int) -> Routine:
    """Takes a key and an item, for a list that keeps its newest items first."""
    return Routine(f"""function(list, item)
        if redis.call('LPUSH', list, item) > {most} then redis.call('LTRIM', list, '0', '{most - 1}') end
        redis.call('EXPIRE', list, '{expiry_s}')
    end""")
