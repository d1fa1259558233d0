"""Ending tasks that talk to Redis."""

import asyncio
from typing import Any


async def end_tasks(*tasks: asyncio.Future[Any]) -> None:
    """Cancel until they have ended. On Python 3.11 redis-py loses a cancellation that meets a send."""
    while running := [task for task in tasks if not task.done()]:
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=0.2)
