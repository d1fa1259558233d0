"""How much a server takes on at once: requests a second, bytes in memory, and heavy work."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

from whosebeat_services.base.errors import UnavailableError
from whosebeat_services.contracts import limits

T = TypeVar("T")
Charge: TypeAlias = Callable[[int], None]

_BURST_S = 5
_MOST_SENDERS = 10_000


class RateLimit:
    """A token bucket for each sender."""

    def __init__(self, per_s: int) -> None:
        self.per_s = per_s
        self._full_at: dict[str, float] = {}

    def allows(self, sender: str) -> bool:
        now = time.monotonic()
        full_at = max(self._full_at.pop(sender, now), now)
        allowed = full_at + 1 / self.per_s <= now + _BURST_S
        self._full_at[sender] = full_at + allowed / self.per_s
        if len(self._full_at) > _MOST_SENDERS:
            del self._full_at[next(iter(self._full_at))]
        return allowed


class Memory:
    """Counts the bytes of the messages in hand. Ordinary chunks get through while large ones must wait."""

    def __init__(self) -> None:
        self._held = 0
        self._heavy = asyncio.Semaphore(limits.MAX_HEAVY_JOBS)

    @contextmanager
    def account(self) -> Iterator[Charge]:
        """Yield a function that adds to one message's bytes, or raises `UnavailableError`."""
        own = 0

        def charge(size: int) -> None:
            nonlocal own
            ordinary = own + size <= limits.ORDINARY_BODY_BYTES
            if self._held + size > limits.MAX_HELD_BYTES + ordinary * limits.RESERVED_BYTES:
                raise UnavailableError("too many large messages are in hand")
            own += size
            self._held += size

        try:
            yield charge
        finally:
            self._held -= own

    async def run_heavy(self, work: Callable[..., T], *arguments: object) -> T:
        """Run work that takes several times its input's size, off the event loop and few at a time."""
        async with self._heavy:
            return await asyncio.to_thread(work, *arguments)
