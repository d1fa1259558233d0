"""The api counts streams as the ward's board shows them."""

import asyncio

from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.api.stream_gauge import update_gauge
from whosebeat_services.base import metrics
from whosebeat_services.base.clock import SECOND_US, now_us
from whosebeat_services.contracts.messages import WindowInfo
from whosebeat_services.local.redis_server import local_redis
from whosebeat_services.stores import beds, redis_client


def gauge():
    return {sample.labels["feed"]: sample.value for sample in metrics.STREAMS.collect()[0].samples}


def test_silent_streams_are_counted_and_a_count_that_fails_is_withdrawn(tmp_path, monkeypatch):
    signal, now = simulate_ecg(1, 10), now_us()

    async def hear(redis, stream_id, ward, bed, ago_s):
        then = now - ago_s * SECOND_US
        monkeypatch.setattr(beds, "now_us", lambda: then)
        info = WindowInfo(
            stream_id=stream_id, epoch=0, sequence=0, clock_jumps=0, start_s=0, end_s=10, end_us=0,
            claimed=None, ward=ward, bed=bed, received_us=then,
        )  # fmt: skip
        await redis_client.write_if_unchanged(redis, {}, beds.record_window(info, signal, 1))

    async def run():
        async with local_redis(tmp_path) as (url, server):
            redis = await redis_client.connect(url)
            await update_gauge(redis)
            assert gauge() == {"live": 0, "delayed": 0, "silent": 0}

            for number in range(201):
                await hear(redis, f"unplugged-{number}", "a", str(number), 300)
            await hear(redis, "took-over-a-bed", "a", "0", 0)
            await hear(redis, "moved", "a", None, 300)
            await hear(redis, "moved", None, None, 0)
            await update_gauge(redis)
            assert gauge() == {"live": 2, "delayed": 200, "silent": 0}, "preprocessing has no pulse"

            await beds.Pulse(redis).beat()
            await update_gauge(redis)
            assert gauge() == {"live": 2, "delayed": 0, "silent": 200}

            await server.stop()
            await update_gauge(redis)
            assert gauge() == {}
            await redis.aclose()

    asyncio.run(run())
