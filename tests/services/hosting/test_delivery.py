"""The stages that hold state, on a real Redis, with a crash or a rival at the worst moment."""

import asyncio
import json
from random import Random

import msgspec
import pytest
from msgspec.structs import replace

import whosebeat as wb
import wire
from harness import bodies, findings
from whosebeat.packing import pack
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat.signal.windows import prepare_window
from whosebeat_services.api.erasure import erase_everywhere
from whosebeat_services.api.report.counting import make_report
from whosebeat_services.api.retention import trim_all
from whosebeat_services.base.clock import now_us
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts.access import ADMIN
from whosebeat_services.contracts.active_method import window_record
from whosebeat_services.contracts.bodies import parse_signal
from whosebeat_services.hosting.stages import run_batch
from whosebeat_services.ingest.chunks import chunk_records
from whosebeat_services.local.catalog import build_service
from whosebeat_services.matcher.service import Matcher
from whosebeat_services.preprocessing.assembly import Assembler
from whosebeat_services.preprocessing.journal import read_message
from whosebeat_services.preprocessing.service import Preprocessing
from whosebeat_services.stores import redis_client
from whosebeat_services.stores.audit import audit, read_trail
from whosebeat_services.stores.patients import LiveGallery, add_enrollment, erase_patient
from whosebeat_services.stores.redis_client import ConflictError
from whosebeat_services.stores.verdict_log import is_trimmed_past, log_end, verdicts_after

PATIENT = simulate_ecg(1, 260)
TEMPLATE = wb.enroll(PATIENT.slice(0, 60))
STREAM = PATIENT.slice(60)  # Long enough not to wait for an earlier first chunk.


class Collector:
    def __init__(self):
        self.records = []

    async def publish(self, records):
        self.records += records


class LostBroker:
    async def publish(self, records):
        raise ConnectionAbortedError


@pytest.fixture
def with_redis(on_empty_redis):
    async def run(redis, test):
        await add_enrollment(redis, "p", TEMPLATE)
        await test(redis)

    return lambda test: on_empty_redis(lambda redis: run(redis, test))


def chunk_log():
    signals = (parse_signal(json.dumps(chunk).encode()) for chunk in bodies(STREAM, 4, patient_id="p"))
    records = [record for signal in signals for record in chunk_records("s", signal)]
    return [replace(record, partition=0, offset=offset) for offset, record in enumerate(records)]


async def outputs(stage, batch):
    collector = Collector()
    await run_batch(stage, batch, collector)
    return collector.records


async def feature_log(redis):
    records = await outputs(Preprocessing(redis), chunk_log())
    for name in ("delineation", "features"):
        records = await outputs((await build_service(name, None, None)).stage, records)
    return records


async def assert_counted_once(redis):
    logged = [identity for _, identity in await verdicts_after(redis, "0-0", 0.01)]
    assert findings(logged) == findings(wb.monitor(STREAM, {"p": TEMPLATE}, claimed="p"))
    assert (await make_report(redis, ADMIN, None, None)).bed_days * 86400 == pytest.approx(STREAM.duration_s)


def test_preprocessing_never_saves_ahead_of_what_was_delivered(with_redis):
    async def test(redis):
        log = chunk_log()
        with pytest.raises(ConnectionAbortedError):
            await run_batch(Preprocessing(redis), log, LostBroker())
        sent_but_not_saved = (await Preprocessing(redis).process(log)).records
        assert len(sent_but_not_saved) == 20
        in_other_batches = [await outputs(Preprocessing(redis), log[at : at + 7]) for at in range(0, 50, 7)]
        assert [record for batch in in_other_batches for record in batch] == sent_but_not_saved
        assert await outputs(Preprocessing(redis), log) == []

    with_redis(test)


@pytest.mark.parametrize("seed", range(3))
def test_chunks_held_in_memory_come_again_from_the_commit_and_cut_the_same_windows(with_redis, seed):
    random = Random(seed)
    chunks = [
        (at + random.random() * 2.5 * (random.random() < 0.1), record)
        for stream_id in "abc"
        for at, chunk in enumerate(bodies(STREAM.slice(0, 95), 1, patient_id="p"))
        if random.random() > 0.02
        for record in chunk_records(stream_id, parse_signal(json.dumps(chunk).encode()))
    ]
    records = [_received_at(record, at_s) for at_s, record in sorted(chunks, key=lambda one: one[0])]
    log = [replace(record, partition=0, offset=at // 5, index=at % 5) for at, record in enumerate(records)]

    async def test(redis):
        expected = await outputs(Preprocessing(redis), log)
        await redis.flushall()
        stage, sent, read, held_back = Preprocessing(redis), [], 0, 0
        while batch := log[5 * read : 5 * (read := read + random.randint(1, 2))]:
            sent += await outputs(stage, batch)
            held_back += (committed := stage.unfinished().get(0, read)) < read
            if random.random() < 0.1:
                stage, read = Preprocessing(redis), committed
        assert held_back > 20 and len(expected) >= 24
        assert sorted(sent, key=lambda one: one.key) == sorted(expected, key=lambda one: one.key)
        assert (await outputs(stage, []), stage.unfinished()) == ([], {})

    with_redis(test)


def test_chunks_in_counts_cut_the_same_windows_in_one_go_as_one_by_one(with_redis):
    random, log = Random(1), []
    for at in range(190):
        fields = {"patient_id": "pq"[at > 75], "bed": str(at // 7), "unit": f"{2 + at // 33}uV"}
        start_s = at / 2 + random.choice([0, 0, 0, 0.0005, -0.0005, 0.03, -0.03, -0.2])
        data = wire.binary(
            STREAM.slice(at / 2, at / 2 + random.choice([0.5] * 20 + [0.05])), start_s, **fields
        )
        (record,) = chunk_records("s", parse_signal(data))
        log.append(replace(_received_at(record, at / 2), partition=0, offset=at))

    async def test(redis):
        one_by_one = Assembler()
        windows = [
            raw for one in log for raw in one_by_one.feed(read_message(one.value).in_millivolts()).windows
        ]
        prepared = [
            (raw.info, prepare_window(wb.Recording(raw.samples, raw.fs, raw.leads))) for raw in windows
        ]
        stage = Preprocessing(redis)
        sent = [record for one in log for record in await outputs(stage, [one])]
        assert len(sent) >= 8 and sent == [window_record("ecg.windows", *window) for window in prepared]

    with_redis(test)


def _received_at(record, at_s):
    chunk = msgspec.structs.replace(read_message(record.value), received_us=round(at_s * 10**6))
    return replace(record, value=pack(chunk))


def test_verdicts_stored_but_not_sent_are_sent_unchanged_after_a_crash(with_redis):
    async def test(redis):
        log = await feature_log(redis)
        never_sent = (await Matcher(redis).process(log)).records
        await erase_patient(redis, "p")  # Working them out again would now give another answer.
        assert len(never_sent) == 20
        assert await outputs(Matcher(redis), log[:3]) == never_sent
        assert await outputs(Matcher(redis), log) == []
        await assert_counted_once(redis)

    with_redis(test)


def test_an_erasure_overtakes_what_is_on_its_way(with_redis):
    async def test(redis):
        chunks, log = chunk_log(), await feature_log(redis)
        await Matcher(redis).process(log[:5])  # Stored, and never sent.
        await redis.delete(redis_client.key("assembly", "s"))
        unsaved = await Preprocessing(redis).process(chunks[:-1])
        await erase_everywhere(redis, "p")
        with pytest.raises(ConflictError):
            await unsaved.on_delivered()
        sent = [json.loads(record.value) for record in await outputs(Matcher(redis), log)]
        assert len(sent) == 20
        assert {(one["patient_id"], one["claimed_patient_id"], one["reason"]) for one in sent} == {
            (None, None, "The patient was erased.")
        }
        await outputs(stage := Preprocessing(redis), chunks[:-1])
        run = (await stage._states.load(["s"]))["s"].state.assembler.run
        assert (run.claimed, run.parts) == (None, [])

    with_redis(test)


def test_verdicts_and_the_audit_trail_are_kept_for_their_time_and_no_longer(with_redis):
    async def test(redis):
        await outputs(Matcher(redis), await feature_log(redis))
        await audit(redis, ADMIN, "enroll", "p")
        first, last = (await verdicts_after(redis, "0-0", None))[0][0], await log_end(redis)
        kept = []
        for hours in (23, 25, 366 * 24):
            await trim_all(redis, Settings(), now_us() + hours * 3600 * 10**6)
            trail = await read_trail(redis, "0-0", 10, None)
            kept.append((len(await verdicts_after(redis, "0-0", None)), len(trail.entries)))
        assert kept == [(20, 1), (0, 1), (0, 0)]
        assert [await is_trimmed_past(redis, position) for position in (first, last)] == [True, False]

    with_redis(test)


def test_two_matchers_on_one_stream_count_each_window_once(with_redis):
    async def test(redis):
        log, matchers = await feature_log(redis), [Matcher(redis), Matcher(redis)]
        for at in range(0, 20, 4):
            await asyncio.gather(*(outputs(matcher, log[at : at + 4]) for matcher in matchers))
        await assert_counted_once(redis)

    with_redis(test)


def test_a_gallery_follows_changes_and_notices_an_emptied_redis(with_redis):
    async def test(redis):
        live = LiveGallery(redis)
        async with live.current() as gallery:
            first = gallery.get("p")
        await add_enrollment(redis, "q", TEMPLATE)
        async with live.current() as gallery:
            assert "q" in gallery
            assert gallery.get("p") is first, "an unchanged patient was loaded again"
        await redis.flushall()
        for name in "rst":
            await add_enrollment(redis, name, TEMPLATE)
        await erase_patient(redis, "s")
        async with live.current() as gallery:
            assert [name for name in "pqrst" if name in gallery] == ["r", "t"]

    with_redis(test)
