import asyncio
from types import SimpleNamespace

import pytest

from whosebeat_services.base.errors import UnavailableError
from whosebeat_services.contracts.stage import Record
from whosebeat_services.ingest import batching


class Broker:
    def __init__(self):
        self.requests, self.is_up = [], asyncio.Event()

    async def publish(self, records):
        self.requests.append([record.value for record in records])
        await self.is_up.wait()


def post(gatherer, *values):
    return [asyncio.create_task(gatherer.publish([Record("topic", b"key", value)])) for value in values]


def test_requests_share_one_send_and_none_is_answered_before_it():
    async def scenario():
        posts = post(batching.Batcher(broker := Broker()), b"1", b"2", b"3")
        await asyncio.sleep(0.05)
        assert broker.requests == [[b"1", b"2", b"3"]]
        assert not any(one.done() for one in posts)
        posts[0].cancel()  # A sender that hangs up takes nobody with it.
        broker.is_up.set()
        assert await asyncio.gather(*posts[1:]) == [None, None]

    asyncio.run(scenario())


def test_every_request_hears_that_the_broker_is_away(monkeypatch):
    async def scenario():
        posts = post(batching.Batcher(Broker()), b"1", b"2")
        return await asyncio.gather(*posts, return_exceptions=True)

    monkeypatch.setattr(batching, "_TIMEOUT_S", 0.01)
    assert [type(outcome) for outcome in asyncio.run(scenario())] == [UnavailableError] * 2


@pytest.mark.parametrize(("chunks", "longest_s"), [(1, 0.015), (5, 0.075), (40, 0.25)])
def test_a_sender_of_few_chunks_at_a_time_is_not_held_as_long_as_a_whole_ward(monkeypatch, chunks, longest_s):
    sleep, waits = asyncio.sleep, []
    monkeypatch.setattr(batching.asyncio, "sleep", lambda wait_s: waits.append(wait_s) or sleep(0))
    monkeypatch.setattr(batching, "time", SimpleNamespace(monotonic=lambda: 0))

    async def scenario():
        batcher = batching.Batcher(broker := Broker())
        broker.is_up.set()
        for _ in range(2):
            await asyncio.gather(*(batcher.publish([Record("t", b"k", b"")] * chunks) for _ in range(20)))

    asyncio.run(scenario())
    assert max(waits) == pytest.approx(longest_s)
