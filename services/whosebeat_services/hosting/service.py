"""What a service offers to whatever hosts it."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import dataclass, field

from aiohttp.typedefs import Handler

from whosebeat_services.contracts.stage import Stage
from whosebeat_services.security.rate_limits import Memory
from whosebeat_services.stores.redis_client import Redis


@dataclass(frozen=True)
class Service:
    name: str
    stage: Stage | None = None
    handlers: Mapping[str, Handler] = field(default_factory=dict)
    """One for each of its routes in `routes.ROUTES`, by name, but for those that every service has."""
    alongside: AbstractAsyncContextManager[None] = field(default_factory=nullcontext)
    """Runs for as long as its HTTP port is open."""
    memory: Memory = field(default_factory=Memory)
    redis: Redis | None = None
    """Where its callers' tokens and sessions are."""
