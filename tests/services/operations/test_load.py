import asyncio
import json
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaTimeoutError

import whosebeat as wb
from harness import whosebeat
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.base.errors import OperationError
from whosebeat_services.contracts.bodies import parse_signal
from whosebeat_services.contracts.events import Identity
from whosebeat_services.operations.load import run, senders
from whosebeat_services.operations.load.beds import lay_out
from whosebeat_services.operations.load.patients import Patient, Record, patients_in_beds
from whosebeat_services.operations.load.tally import Tally
from whosebeat_services.operations.load.variation import MISSING

NOW = datetime(2026, 1, 5, tzinfo=UTC)


def record(number, leads=("II", "V1")):
    """Each sample tells its record, and its second."""
    seconds = np.arange(300).repeat(250)[:, None]
    return Record(250, leads, (seconds + np.array([1000 * number, 0])).astype("<i2"))


def chunks_of(bed, chunk_s, as_json=False):
    return [parse_signal(body) for body in bed.chunks(chunk_s, NOW, as_json)]


def sent(bed, chunk_s=10):
    samples = np.hstack([chunk.recording.samples for chunk in chunks_of(bed, chunk_s)])
    return wb.Recording(samples, 250, ("II", "V1"))


@pytest.mark.parametrize("as_json", [False, True])
def test_swapped_beds_keep_their_claims_and_exchange_signals_with_the_same_leads(as_json):
    patients = patients_in_beds([record(1), record(2, ("V5", "V2")), record(3)], 3)
    beds = lay_out(patients, 1, 120, "run")
    assert [bed.other for bed in beds] == patients[::-1]
    for bed, own_mv, other_mv in ((beds[0], 1, 3), (beds[2], 3, 1)):
        before, after = chunks_of(bed, 2, as_json)[29:31]
        assert (before.patient_id, after.patient_id) == (bed.claimed.id, bed.claimed.id)
        assert (after.start - NOW).seconds == 60
        assert before.recording.samples[0, [0, -1]] - own_mv == pytest.approx([0.118, 0.119], abs=1e-5)
        assert after.recording.samples[0, [0, -1]] - other_mv == pytest.approx([0.120, 0.121], abs=1e-5)


def test_swaps_stay_within_a_ward_and_are_spread_over_the_wards():
    beds = lay_out(patients_in_beds([record(1), record(2), record(3)], 100), 8, 120, "run")
    lies_in = {bed.claimed: bed for bed in beds}
    swapped = [bed for bed in beds if bed.other is not bed.claimed]
    assert Counter(bed.ward for bed in swapped) == {"load-run-1": 4, "load-run-2": 2, "load-run-3": 2}
    assert all(
        (lies_in[bed.other].ward, lies_in[bed.other].other) == (bed.ward, bed.claimed) for bed in swapped
    )


def test_an_id_always_stands_for_the_same_heart():
    def ids(*numbers):
        return [patient.id for patient in patients_in_beds([record(number) for number in numbers], 6)]

    assert len(set(ids(1, 2))) == 6
    assert ids(1, 2) == ids(1, 2)
    assert not set(ids(1, 2)) & set(ids(2, 1))
    assert set(ids(1, 2)) & set(ids(1)) == {ids(1)[0]}


def test_beds_that_share_a_record_have_hearts_and_beat_times_of_their_own():
    beds = lay_out(patients_in_beds([Record.of(simulate_ecg(1, 200), 250)], 8), 0, 20, "run")
    templates = [wb.enroll(parse_signal(bed.claimed.enrollment(NOW)).recording) for bed in beds]
    signals = [sent(bed) for bed in beds]
    assert wb.score(signals, templates).argmax(axis=1).tolist() == list(range(8))
    likeness = np.corrcoef([signal.samples[0] for signal in signals])
    assert np.abs(likeness - np.eye(8)).max() < 0.5
    assert np.array_equal(sent(beds[1], chunk_s=1).samples, signals[1].samples)


def test_a_varied_record_keeps_its_gaps_and_has_no_seam_between_its_parts():
    samples = simulate_ecg(1, 200).samples
    samples[1, 2500:5000] = np.nan
    varied = Patient(2, Record.of(wb.Recording(samples, 250, ("II", "V1")), 250), variant=1)
    whole = varied.microvolts(0, 30)
    assert np.array_equal(whole, np.vstack([varied.microvolts(from_s, 10) for from_s in (0, 10, 20)]))
    assert (whole == MISSING).sum(axis=0) == pytest.approx([0, 2500], rel=0.2)
    assert np.abs(whole[whole != MISSING]).max() < 3000


def findings(change, fields_at=lambda at_s: {}):
    """Of three beds for two minutes, two of them swapped. `change` returns what arrives of each verdict."""
    beds = lay_out(patients_in_beds([record(1), record(2)], 3), 2, 120, "run")
    tally = Tally(beds, 120)
    for row, bed in enumerate(beds):
        for time_s in range(10, 121, 10):
            for status, delay_s in change(time_s, "mismatch" if time_s > bed.swap_at_s else "confirmed"):
                fields = dict.fromkeys(Identity.__struct_fields__) | {"needs_check": False}
                fields |= {"stream_id": bed.stream_id, "claimed_patient_id": bed.claimed.id}
                verdict = Identity(**fields | fields_at(time_s) | {"status": status, "time_s": time_s})
                tally.take(verdict, tally.phase_s(row) + time_s + delay_s)
    return tally.findings(2)


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        (lambda at_s, status: [(status, 0.5)] * (at_s != 30), "3 windows got no verdict"),
        (lambda at_s, status: [(status, 0.5)] * (1 + (at_s == 30)), "3 windows got a second verdict"),
        (lambda at_s, status: [(status, 2.5 if at_s == 30 else 0.5)], "more than 2 s"),
        (lambda at_s, status: [(status, at_s / 100)], "the delay grew"),
        (lambda at_s, status: [("confirmed", 0.5)], "too few swaps were caught"),
        (lambda at_s, status: [("mismatch", 0.5)], "too few true claims"),
    ],
)
def test_each_way_of_not_holding_a_load_is_named(change, problem):
    assert not findings(lambda at_s, status: [(status, 0.5)]).problems
    assert problem in "; ".join(findings(change).problems)


def test_late_and_missing_verdicts_are_counted_in_their_minute():
    delays_s = {10: [2.5], 20: [1.9], 100: [], 120: [3]}
    found = findings(lambda at_s, status: [(status, delay_s) for delay_s in delays_s.get(at_s, [0.5])])
    assert found.late_by_minute == [3, 3, 3]


def test_patients_who_are_not_enrolled_must_be_followed_once_there_was_time_to_learn_them():
    def unenrolled(at_s, status):
        return [(status.replace("confirmed", "unknown"), 0.5)]

    learnt = findings(unenrolled, lambda at_s: {"same_heart_since": NOW if at_s > 30 else None})
    assert (learnt.steady_followed, learnt.problems) == (3 + 3 + 9, [])
    assert findings(unenrolled).problems == ["too few true claims were confirmed or followed"]


def test_a_check_counts_once_however_long_it_lasts():
    found = findings(lambda _, status: [(status, 0.5)], lambda at_s: {"needs_check": at_s in (70, 80, 110)})
    assert (found.checks, found.steady_beds_checked, found.steady_followed) == (6, 1, 24 - 3)


def test_beds_that_start_at_different_times_lose_their_leads_together():
    beds = lay_out(patients_in_beds([record(1), record(2)], 40), 2, 120, "run", leads_off=4, ramp_s=60)
    tally = Tally(beds, 120, 60)
    off = {tally.phase_s(row) + bed.off_at_s: bed for row, bed in enumerate(beds) if bed.off_at_s < 120}
    assert len(off) == 4 and max(off) - min(off) < 10
    for bed in off.values():
        before, during = chunks_of(bed, 1)[bed.off_at_s - 1 : bed.off_at_s + 1]
        assert np.isnan(during.recording.samples).all() and not np.isnan(before.recording.samples).any()


@pytest.mark.parametrize("chunk_s", [1, 5])
def test_every_chunk_is_sent_once_in_order_and_soon_after_its_last_sample(monkeypatch, chunk_s):
    beds, now, got = lay_out(patients_in_beds([record(1)], 7), 0, 20, "run"), [0.0], defaultdict(list)

    async def sleep(wait_s):
        now[0] += wait_s

    async def send(chunks):
        for row, body in chunks:
            got[row].append((now[0], parse_signal(body).start))

    monkeypatch.setattr(run, "asyncio", SimpleNamespace(sleep=sleep))
    monkeypatch.setattr(run, "time", SimpleNamespace(monotonic=lambda: now[0]))
    plan = SimpleNamespace(chunk_s=chunk_s, duration_s=20, kafka=None, body="binary")
    asyncio.run(run._send_all(send, beds, Tally(beds, 20), plan, SimpleNamespace(done=lambda: False)))
    for row in range(7):
        starts_s = row * 10 / 7 + np.arange(0, 20, chunk_s)
        assert [(start - got[0][0][1]).total_seconds() for _, start in got[row]] == pytest.approx(starts_s)
        assert [at_s for at_s, _ in got[row]] == pytest.approx(starts_s + chunk_s + 0.01, abs=0.011)


def test_a_broker_that_takes_no_more_ends_the_load_with_that_cause(on_kafka, monkeypatch):
    async def stays_full(*_, **__):
        await asyncio.sleep(0)
        raise KafkaTimeoutError

    async def load():
        async with senders.by_kafka(on_kafka.kafka, ["bed"], Counter()) as send:
            await send([(0, b"chunk")])

    monkeypatch.setattr(AIOKafkaProducer, "send_batch", stays_full)
    with pytest.raises(OperationError, match=r"cannot publish to ecg\.raw .*KafkaTimeoutError"):
        asyncio.run(load())


def test_real_records_go_in_both_ways(on_kafka, data_dir, tmp_path):
    for name in ("101", "112"):
        for file in (data_dir / "mitdb").glob(f"{name}.*"):
            (tmp_path / file.name).symlink_to(file)
    flags = ("load", "--json", "--records", tmp_path, "--patients", 4, "--streams", 3, "--duration", 20)
    ways = (("--body", "json"), ("--kafka", on_kafka.kafka, "--chunk", 5))
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda way: on_kafka.cli(*flags, "--swaps", 0, "--within", 60, *way), ways))
    for ended, (way_in, chunks) in zip(runs, (("HTTP", 60), ("ecg.raw", 12)), strict=True):
        report = json.loads(ended.stdout)
        assert (report["way_in"], report["chunks_accepted"], report["patients_simulated"]) == (
            way_in,
            chunks,
            1,
        )
        assert Counter(report["steady_verdicts"]) == {"confirmed": 6}

    def enrolled():
        patients = on_kafka.request("api", "GET", "/v1/patients")[1]["patients"]
        return [one for one in patients if one["patient_id"].startswith("load-")]

    assert len(enrolled()) == 4
    again = on_kafka.cli(*flags, "--swaps", 0, "--within", 60, "--enrolled", "--erase")
    assert json.loads(again.stdout)["steady_verdicts"] == {"confirmed": 6}
    assert not enrolled()


def test_records_that_cannot_be_streamed_are_refused(embedded, tmp_path):
    assert "is not a folder" in embedded.cli("load", "--records", tmp_path / "none").stderr
    assert "lasts 180 s" in embedded.cli("load", "--records", tmp_path).stderr
    assert "not a number of 1 or more" in whosebeat("load", "--records", tmp_path, "--streams", 0).stderr
