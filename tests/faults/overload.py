"""Input at ten times what this machine can judge."""

import asyncio
import time
from collections import deque
from dataclasses import replace

from rig import until
from ward import LENGTH_S
from whosebeat_services.ingest.backlog import read_progress
from whosebeat_services.stores import redis_client

FACTOR = 10
MOST_GROWTH_MB = 200

_CHUNK_S = 60
_WINDOWS = _CHUNK_S // 10
_BURST_STREAMS = 12
_REFUSED_FOR_S, _LONGEST_S = 10, 60
_MOST_IN_FLIGHT = 400


class Flood:
    """Streams that carry the unenrolled bed's signal, a minute at a time. A refused chunk is sent next.

    Each has a patient and a ward of its own, since the same beats on two beds of a ward are an alarm.
    """

    def __init__(self, run):
        self._run, self._bed = run, next(bed for bed in run.ward.beds if bed.enrollment is None)
        self.chunk_mb = len(self._bed.chunk(0, _CHUNK_S)) / 1e6
        self._idle, self._in_doubt = deque(), set()
        self.accepted = self.refused = 0

    async def send_one(self):
        name = self._idle.popleft() if self._idle else f"flood-{len(self._run.copies)}"
        await self._send(name)
        if self._run.copies[name][1] < LENGTH_S:
            self._idle.append(name)

    async def settle(self):
        """A chunk that was refused only after a wait may have reached the broker, so it is sent again."""
        for name in list(self._in_doubt):
            while name in self._in_doubt:
                await asyncio.sleep(await self._send(name) or 0)

    async def _send(self, name):
        _, sent_s = self._run.copies.setdefault(name, (self._bed.stream_id, 0))
        chunk = replace(self._bed, stream_id=name, patient_id=name, ward=name).chunk(sent_s, _CHUNK_S)
        started = time.monotonic()
        wait_s = await self._run.ward.post_once("ingest", f"/v1/streams/{name}/chunks", chunk)
        if wait_s is None:
            self._run.copies[name] = (self._bed.stream_id, sent_s + _CHUNK_S)
            self._in_doubt.discard(name)
            self.accepted += 1
        else:
            self.refused += 1
            if time.monotonic() - started > 4:
                self._in_doubt.add(name)
        return wait_s


async def _capacity(run, flood):
    """Windows a second, from an ordinary burst: five minutes of twelve beds at once."""
    log, started = redis_client.key("verdicts"), time.monotonic()
    before = await run.rig.redis.xlen(log)
    for _ in range(LENGTH_S // _CHUNK_S):
        await asyncio.gather(*(flood.send_one() for _ in range(_BURST_STREAMS)))
    run.expect(not flood.refused, "an ordinary burst is not refused")

    async def is_judged():
        return await run.rig.redis.xlen(log) >= before + flood.accepted * _WINDOWS

    await until("the burst is judged", is_judged)
    return flood.accepted * _WINDOWS / (time.monotonic() - started)


async def _memory_mb(rig):
    return {one.name: await one.metric("process_resident_memory_bytes") / 1e6 for one in rig.replicas}


async def _watch_memory(rig, peaks):
    while True:
        for name, size in (await _memory_mb(rig)).items():
            peaks[name] = max(peaks[name], size)
        await asyncio.sleep(2)


async def _pour(flood, chunks_per_s):
    started, sending, begun, refused_at = time.monotonic(), set(), 0, float("inf")
    while (now := time.monotonic()) < min(started + _LONGEST_S, refused_at + _REFUSED_FOR_S):
        while begun < (now - started) * chunks_per_s and len(sending) < _MOST_IN_FLIGHT:
            sending.add(asyncio.create_task(flood.send_one()))
            begun += 1
        await asyncio.sleep(0.02)
        for task in [task for task in sending if task.done()]:
            sending.remove(task)
            task.result()
        refused_at = min(refused_at, now) if flood.refused else refused_at
    await asyncio.gather(*sending)
    return begun, now - started


async def overload(run):
    """Input comes at ten times capacity, until it has been refused for ten seconds."""
    rig, flood = run.rig, Flood(run)
    capacity = await _capacity(run, flood)
    before = await _memory_mb(rig)
    watcher = asyncio.create_task(_watch_memory(rig, peaks := dict(before)))
    try:
        run.ward.admit()
        run.ward.allow(40)
        offered, lasted_s = await _pour(flood, FACTOR * capacity / _WINDOWS)
        factor = offered * _WINDOWS / lasted_s / capacity
        run.expect(factor > 0.95 * FACTOR, f"the drill offered {FACTOR} times capacity, not {factor:.1f}")
        run.expect(await rig["ingest"].metric("whosebeat_refusals_total", reason="backlog"), "ingest refused")

        async def raw_waits():
            done, ends = await read_progress(rig.cluster, "ingest")
            return sum(ends.values()) - sum(done.values()) >= 20

        run.ward.allow(20)
        await until("chunks wait on ecg.raw", raw_waits, 20)
        ended = time.monotonic()
        await rig.until_drained(400)
        drained_s = time.monotonic() - ended
        await flood.settle()
    finally:
        watcher.cancel()
    name, growth_mb = max(((name, peaks[name] - before[name]) for name in peaks), key=lambda pair: pair[1])
    run.expect(growth_mb < MOST_GROWTH_MB, f"no service grew by {MOST_GROWTH_MB} MB")
    await run.ward.play(20)
    return (
        f"capacity {capacity:.0f} windows/s; {factor:.1f} times that for {lasted_s:.0f} s "
        f"({offered * flood.chunk_mb:.0f} MB), {flood.refused} of {offered} chunks refused; "
        f"drained in {drained_s:.0f} s; memory grew most in {name}, by {growth_mb:.0f} MB"
    )
