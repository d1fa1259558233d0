import asyncio
from datetime import UTC, datetime

import msgspec
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from whosebeat_services.client.api_client import Client
from whosebeat_services.contracts.events import Identity, as_cloud_event
from whosebeat_services.local.data_folder import Connection

NOW = datetime(2026, 1, 5, tzinfo=UTC)


def frame(number):
    verdict = Identity(
        id=str(number), stream_id="s", status="pending", patient_id=None, claimed_patient_id=None, reason="",
        cause=None, doubt_s=0, time=NOW, time_s=10, since=NOW, decided_at=NOW, ward=None, bed=None,
    )  # fmt: skip
    return b"id: %d-0\ndata: %s\n\n" % (number, msgspec.json.encode(as_cloud_event(verdict)))


@pytest.mark.parametrize("piece", [1, 10_000])
def test_events_are_read_however_they_are_cut_and_half_of_one_is_asked_for_again(piece):
    first = b": keep-alive\nid: 0-0\n\n" + frame(1) + b"event: gap\ndata: {}\n\n" + frame(2) + frame(3)[:-1]
    answers, seen = {None: first, "2-0": frame(3)}, []

    async def events(request):
        await (response := web.StreamResponse()).prepare(request)
        data = answers[request.headers.get("Last-Event-ID")]
        for at in range(0, len(data), piece):
            await response.write(data[at : at + piece])
            await asyncio.sleep(0)
        return response

    async def follow():
        app = web.Application()
        app.router.add_get("/v1/events", events)
        async with TestServer(app) as server, Client(Connection(str(server.make_url("")), "", "t")) as client:
            async for verdict in client.events((), lambda _: None, lambda: seen.append("gap")):
                seen.append(verdict.id)
                if verdict.id == "3":
                    return

    asyncio.run(asyncio.wait_for(follow(), 30))
    assert seen == ["1", "gap", "2", "3"]
