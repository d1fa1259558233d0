"""Sends the chunks of many requests as one batch. A request to Kafka costs as much as a dozen chunks."""

import asyncio
import time
from collections.abc import Sequence

from whosebeat_services.base.errors import UnavailableError
from whosebeat_services.contracts.stage import Publisher, Record

_TIMEOUT_S = 5
_QUIET_S, _LONGEST_S = 0.003, 0.04
_MANY_CHUNKS, _MANY_GATHER_S = 10, 0.25
_GATHER_S_A_CHUNK = 0.015  # A sender awaits each answer, and must get over 40 chunks a second through.


class Batcher:
    """Waits only for as long as more keep coming, so a lone sender is not held up."""

    def __init__(self, publisher: Publisher) -> None:
        self._publisher = publisher
        self._records: list[Record] = []
        self._receipts: list[asyncio.Future[None]] = []
        self._is_busy, self._sent_at = False, 0.0
        self._sending: set[asyncio.Task[None]] = set()

    async def publish(self, records: Sequence[Record]) -> None:
        """Return once the broker has them. Raises `UnavailableError` if it has not taken them in time."""
        if not self._receipts:
            self._sending.add(task := asyncio.create_task(self._send()))
            task.add_done_callback(self._sending.discard)
        self._records += records
        self._receipts.append(receipt := asyncio.get_running_loop().create_future())
        await receipt

    async def _send(self) -> None:
        count, deadline = 0, time.monotonic() + _LONGEST_S
        # Whole wards come too far apart for the wait below. Requests that overlap show several senders.
        if len(self._records) >= _MANY_CHUNKS and (self._is_busy or len(self._sending) > 1):
            gather_s = min(_MANY_GATHER_S, _GATHER_S_A_CHUNK * len(self._records) / len(self._receipts))
            await asyncio.sleep(self._sent_at + gather_s - time.monotonic())
        while self._is_busy and count < (count := len(self._receipts)) and time.monotonic() < deadline:
            await asyncio.sleep(_QUIET_S)
        records, receipts, self._records, self._receipts = self._records, self._receipts, [], []
        self._is_busy, self._sent_at = len(receipts) > 1, time.monotonic()
        failure: Exception | None = None
        try:
            async with asyncio.timeout(_TIMEOUT_S):
                await self._publisher.publish(records)
        except TimeoutError:
            failure = UnavailableError("the broker is away or full")
        except Exception as error:
            failure = error
        for receipt in receipts:
            if receipt.cancelled():
                continue
            if failure:
                receipt.set_exception(failure)
            else:
                receipt.set_result(None)
