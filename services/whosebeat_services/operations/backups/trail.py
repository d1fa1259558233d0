"""Joins a backup's audit trail to the one in Redis, in order of time, with no entry lost or doubled.

A Redis stream only grows at its end. So the joined one is built aside, and then takes the other's place.
"""

from collections import deque
from collections.abc import AsyncIterator, Iterable
from itertools import groupby

from whosebeat_services.operations.backups.entries import AuditLine
from whosebeat_services.stores import audit
from whosebeat_services.stores.redis_client import Redis, key, new_revision

_PAGE = 1000
_ABANDONED_S = 3600
_TAKE_OVER = """
for _, entry in ipairs(redis.call('XRANGE', KEYS[2], '(' .. ARGV[1], '+')) do
    if type(redis.pcall('XADD', KEYS[1], entry[1], unpack(entry[2]))) == 'table' then
        redis.call('XADD', KEYS[1], '*', unpack(entry[2]))
    end
end
redis.call('RENAME', KEYS[1], KEYS[2])
redis.call('PERSIST', KEYS[2])
"""


async def join_trail(redis: Redis, lines: Iterable[AuditLine]) -> int:
    """Return how many entries were new. Those in Redis keep their positions, and more may come meanwhile."""
    draft = _Draft(redis)
    try:
        for at_ms, group in groupby(lines, lambda line: _numbers(line.position)[0]):
            there = await draft.copy_through(at_ms)
            for line in group:
                if line.stored not in there:
                    await draft.add(line.position, line.stored)
                    draft.new += 1
        if draft.new:
            await draft.copy_through(2**64)
            await draft.flush()
            await redis.eval(_TAKE_OVER, 2, draft.name, audit.TRAIL, draft.copied)
        return draft.new
    finally:
        await redis.unlink(draft.name)


class _Draft:
    def __init__(self, redis: Redis) -> None:
        self.name, self.copied, self.new = key("audit-draft", new_revision().decode()), "0-0", 0
        self._pipeline, self._last = redis.pipeline(transaction=False), (0, 0)
        self._pages: AsyncIterator[list[tuple[str, bytes]]] = audit.stored_pages(redis)
        self._ahead: deque[tuple[str, bytes]] = deque()

    async def copy_through(self, at_ms: int) -> set[bytes]:
        """Copy Redis's entries up to a millisecond, and return those within it."""
        within: set[bytes] = set()
        while True:
            if not self._ahead:
                self._ahead.extend(await anext(self._pages, []))
            if not self._ahead or _numbers(self._ahead[0][0])[0] > at_ms:
                return within
            self.copied, data = self._ahead.popleft()
            await self.add(self.copied, data)
            if self._last[0] == at_ms:
                within.add(data)

    async def add(self, position: str, data: bytes) -> None:
        self._last = max(_numbers(position), (self._last[0], self._last[1] + 1))
        self._pipeline.xadd(self.name, {"entry": data}, id="{}-{}".format(*self._last))
        if len(self._pipeline) >= _PAGE:
            await self.flush()

    async def flush(self) -> None:
        await self._pipeline.expire(self.name, _ABANDONED_S).execute()


def _numbers(position: str) -> tuple[int, int]:
    at_ms, _, sequence = position.partition("-")
    return int(at_ms), int(sequence)
