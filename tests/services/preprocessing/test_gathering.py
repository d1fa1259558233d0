"""Chunks wait in memory until they complete a window, and that changes no window."""

import json
from random import Random

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace
from redis.exceptions import ConnectionError as RedisConnectionError

import wire
from harness import body
from whosebeat.packing import pack
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.bodies import parse_signal
from whosebeat_services.hosting import stages, window_stage
from whosebeat_services.ingest.chunks import chunk_records
from whosebeat_services.local.catalog import build_service
from whosebeat_services.preprocessing import service
from whosebeat_services.preprocessing.gathering import Gathering
from whosebeat_services.preprocessing.journal import JournaledAssembler, read_message
from whosebeat_services.preprocessing.service import Preprocessing
from whosebeat_services.stores import stream_states

SIGNAL = simulate_ecg(1, 40)


def log_of(**seconds_late):
    """Each stream's chunks of a second, as they come in real time."""
    timed = []
    for stream_id, late_s in seconds_late.items():
        for at in range(40):
            (record,) = chunk_records(stream_id, parse_signal(wire.binary(SIGNAL.slice(at, at + 1), at)))
            chunk = msgspec.structs.replace(read_message(record.value), received_us=(at + late_s) * 10**6)
            timed.append((at + late_s, replace(record, value=pack(chunk), partition=0)))
    return [replace(one, offset=at) for at, (_, one) in enumerate(sorted(timed, key=lambda one: one[0]))]


async def sent_by(stage, log, batch_size):
    sent = []

    class Publisher:
        async def publish(self, records):
            sent.extend(records)

    for first in range(0, len(log), batch_size):
        await stages.run_batch(stage, log[first : first + batch_size], Publisher())
    return sent


def test_redis_is_written_for_a_streams_first_chunk_and_then_once_a_window(on_empty_redis, monkeypatch):
    write, writes = stream_states.write_if_unchanged, []
    monkeypatch.setattr(stream_states, "write_if_unchanged", lambda *a: writes.append(a) or write(*a))

    async def test(redis):
        assert len(await sent_by(Preprocessing(redis), log_of(a=0), 1)) == 4
        assert len(writes) == 5

    on_empty_redis(test)


@pytest.mark.parametrize("batch_size", [1, 3, 7])
@pytest.mark.parametrize("is_written", [False, True])
def test_a_batch_that_is_tried_again_adds_no_chunk_twice(on_empty_redis, monkeypatch, batch_size, is_written):
    write, attempts, log = stream_states.write_if_unchanged, [], log_of(a=0, b=3, c=9)

    async def every_other_fails(*arguments):
        attempts.append(fails := not (attempts and attempts[-1]))
        if is_written or not fails:
            await write(*arguments)
        if fails:
            raise RedisConnectionError

    async def test(redis):
        expected = {one.value for one in await sent_by(Preprocessing(redis), log, len(log))}
        await redis.flushall()
        monkeypatch.setattr(stream_states, "write_if_unchanged", every_other_fails)
        monkeypatch.setattr(stages, "_RETRY_S", 0)
        assert {one.value for one in await sent_by(Preprocessing(redis), log, batch_size)} == expected
        assert len(expected) == 12

    on_empty_redis(test)


def test_a_chunk_of_one_sample_that_is_early_gives_the_same_windows_in_any_batches(on_empty_redis):
    rec, log = simulate_ecg(1, 31, fs=500), []
    parts = [(0, 5500, 0), (5500, 6000, 0), (6000, 6001, -0.001)]
    parts += [(at, at + 500, 0) for at in range(6001, 15001, 500)]
    for first, end, off_s in parts:
        (record,) = chunk_records(
            "s", parse_signal(wire.binary(rec.between(first, end), first / 500 + off_s))
        )
        chunk = msgspec.structs.replace(read_message(record.value), received_us=len(log) * 2 * 10**6)
        log.append(replace(record, value=pack(chunk), partition=0, offset=len(log)))

    async def test(redis):
        at_once = await sent_by(Preprocessing(redis), log, len(log))
        await redis.flushall()
        assert len(at_once) == 3 and await sent_by(Preprocessing(redis), log, 1) == at_once

    on_empty_redis(test)


@pytest.mark.parametrize(
    ("module", "step"),
    [(service, "window_record"), (service, "record_window"), (window_stage, "window_record")],
)
def test_a_window_that_cannot_be_packed_or_stored_is_a_dead_letter(on_empty_redis, monkeypatch, module, step):
    works = getattr(module, step)

    def fails_for_one_stream(*arguments):
        if any(getattr(one, "stream_id", None) == "b" for one in arguments):
            raise OverflowError
        return works(*arguments)

    async def test(redis):
        monkeypatch.setattr(module, step, fails_for_one_stream)
        sent = await sent_by(Preprocessing(redis), log_of(a=0, b=0), 80)
        if module is window_stage:
            sent = await sent_by((await build_service("delineation", None, None)).stage, sent, 8)
        found = sorted((one.key, one.topic == topics.DEAD_LETTER) for one in sent)
        assert found == [(b"a", False)] * 4 + [(b"b", True)] * 4

    on_empty_redis(test)


@pytest.mark.parametrize("seed", range(40))
def test_a_stretch_leaves_the_windows_and_the_state_that_single_chunks_leave(seed):
    random, at, off_s, log = Random(seed), 0, 0, []
    usual, pace = random.choice([77, 250, 1300, 5100]), random.choice([0.02, 1])
    while at < SIGNAL.samples.shape[1]:
        count = random.choice([usual] * 30 + [1, 33])
        off_s += random.choice([0] * 30 + [0.0005, -0.0005, 0.03, 0.07, -0.03, 1])
        part, start_s = SIGNAL.between(at, at + count), at / SIGNAL.fs + off_s
        data = json.dumps(body(part, start_s)).encode() if seed % 4 == 3 else wire.binary(part, start_s)
        (record,) = chunk_records("s", parse_signal(data))
        chunk = replace(read_message(record.value), received_us=round(at / SIGNAL.fs * pace * 10**6))
        log.append((replace(record, value=pack(chunk), partition=0, offset=len(log)), chunk))
        at += count
    singly, gathering = JournaledAssembler(), Gathering()
    stream, expected = stream_states.Loaded("s", b"", JournaledAssembler()), []
    for arrival in log:
        expected += singly.feed(*arrival).windows
        for due in gathering.take([arrival], is_idle=False).values():
            assert pack([raw for _, raw in service._feed(stream, due)]) == pack(expected)
            assert state_of(stream.state.assembler) == state_of(singly.assembler)
            gathering.settle({"s": stream.state.assembler})
            expected = []
    assert not expected


def state_of(assembler):
    """How the unfinished window is divided into parts makes no difference."""
    run = assembler.run
    if run and run.parts:
        run = replace(run, parts=[np.hstack(run.parts)])
    return pack(replace(assembler, run=run))
