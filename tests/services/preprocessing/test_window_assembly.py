"""Chunks as gateways really send them must give the windows that `monitor` cuts."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from whosebeat.packing import pack
from whosebeat.recording import Recording
from whosebeat.signal.windows import cut_windows
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.messages import Chunk, Timeout
from whosebeat_services.contracts.stage import Record
from whosebeat_services.preprocessing.assembly import Assembler
from whosebeat_services.preprocessing.journal import JournaledAssembler

START_US = 1_767_607_200_000_000
SECOND = 1_000_000
NOW_US = 2 * START_US


def noise(duration_s, fs=250.0, seed=0, leads=("II", "V1")):
    """No two stretches are alike, so a sample out of place always shows."""
    return Recording(np.random.default_rng(seed).normal(size=(len(leads), round(duration_s * fs))), fs, leads)


def chunk(rec, first, end, at_s=0.0, claimed="p1", received_us=NOW_US):
    return Chunk(
        stream_id="s",
        start_us=START_US + round((at_s + first / rec.fs) * SECOND),
        fs=rec.fs,
        leads=rec.leads,
        samples=rec.samples[:, first:end],
        claimed=claimed,
        received_us=received_us,
    )


def chunks(rec, chunk_s, **options):
    step = round(chunk_s * rec.fs)
    return [chunk(rec, first, first + step, **options) for first in range(0, rec.samples.shape[1], step)]


def changed(message, **fields):
    return Chunk(**{name: getattr(message, name) for name in Chunk.__struct_fields__} | fields)


def assemble(messages):
    """Feed the messages, and the timeout that the service sends when, and only when, one is asked for."""
    assembler = Assembler()
    windows = [window for message in messages for window in assembler.feed(message).windows]
    while (deadline_us := assembler.deadline_us()) is not None:
        windows += assembler.feed(Timeout(stream_id="s", received_us=deadline_us)).windows
    return windows


def under_way(messages):
    """The same messages, with the wait for an earlier first chunk over once a window's worth has come."""
    count = next(i for i, m in enumerate(messages, 1) if m.end_us - messages[0].start_us >= 10 * SECOND)
    return [*messages[:count], Timeout(stream_id="s", received_us=NOW_US + SECOND), *messages[count:]]


def assert_cut_like_monitor(windows, rec):
    expected = list(cut_windows(rec))
    assert [(w.info.start_s, w.info.end_s) for w in windows] == [(start, end) for start, end, _ in expected]
    for window, (_, _, part) in zip(windows, expected, strict=True):
        np.testing.assert_array_equal(window.samples, part.samples)


def without(rec, from_s, to_s):
    samples = rec.samples.copy()
    samples[:, round(from_s * rec.fs) : round(to_s * rec.fs)] = np.nan
    return Recording(samples, rec.fs, rec.leads)


@given(
    fs=st.sampled_from([100, 128, 250, 360, 513.625, 2000]),
    lengths_s=st.lists(st.floats(0.1, 60), min_size=1, max_size=4),
    jitter_ms=st.sampled_from([0, 20]),
    seed=st.integers(0, 1000),
)
@settings(max_examples=60)
def test_any_chunking_with_rough_times_repeats_and_swaps_gives_the_same_windows(
    fs, lengths_s, jitter_ms, seed
):
    random, rec = np.random.default_rng(seed), noise(85, fs, seed)
    edges = [0]
    while edges[-1] < rec.samples.shape[1]:
        edges.append(edges[-1] + round(random.choice(lengths_s) * fs))
    messages = []
    for first, end in pairwise(edges):
        exact = chunk(rec, first, end)
        rough_us = round(exact.start_us + random.uniform(-1000, 1000) * jitter_ms, -3)
        messages += [changed(exact, start_us=int(rough_us))] * random.choice([1, 1, 1, 2])
    for i in random.integers(0, len(messages), 3):
        messages[i : i + 2] = messages[i : i + 2][::-1]
    assert_cut_like_monitor(assemble(messages), rec)


@pytest.mark.parametrize("chunk_s", [0.1, 1, 10, 60])
def test_a_chunk_out_of_order_is_put_back_even_the_first(chunk_s):
    rec = noise(240)
    messages = chunks(rec, chunk_s)
    messages[0], messages[1] = messages[1], messages[0]
    messages[-2], messages[-1] = messages[-1], messages[-2]
    assert_cut_like_monitor(assemble(messages), rec)


def test_a_window_comes_out_with_its_last_chunk():
    assembler = Assembler()
    counts = [len(assembler.feed(message).windows) for message in under_way(chunks(noise(30), 5))]
    assert counts == [0, 0, 1, 0, 1, 0, 1]


@pytest.mark.parametrize("overlap", [1, 10, 200])
def test_overlapping_chunks_count_each_sample_once(overlap):
    rec = noise(30)
    messages = [chunk(rec, first, first + 250 + overlap) for first in range(0, 7500, 250)]
    assert_cut_like_monitor(assemble(messages), rec)


def test_a_drifting_clock_opens_no_gap_and_sets_the_times():
    rec = noise(600)
    messages = [
        changed(m, start_us=START_US + round((m.start_us - START_US) * 1.001)) for m in chunks(rec, 1)
    ]
    windows = assemble(messages)
    assert_cut_like_monitor(windows, rec)
    assert windows[-1].info.end_us == pytest.approx(START_US + 600.6 * SECOND, abs=2000, rel=0)


@pytest.mark.parametrize(("from_s", "to_s"), [(12.0, 12.1), (18, 23), (15, 55)])
def test_a_gap_becomes_missing_samples(from_s, to_s):
    rec = noise(70)
    lost = range(round(from_s * 10), round(to_s * 10))
    messages = [message for i, message in enumerate(chunks(rec, 0.1)) if i not in lost]
    assert_cut_like_monitor(assemble(messages), without(rec, from_s, to_s))


def test_a_gap_of_years_costs_nothing_and_windows_start_again_after_it():
    later_s = 1e8 + 3
    after = noise(10, seed=1)
    windows = assemble(chunks(noise(22), 1) + chunks(after, 10, at_s=later_s))
    assert [window.info.end_s for window in windows] == [10, 20, later_s + 10]
    np.testing.assert_array_equal(windows[-1].samples, after.samples)


@pytest.mark.parametrize("chunk_s", [0.3, 7, 60])
def test_sending_everything_again_changes_nothing_however_it_is_cut(chunk_s):
    rec = noise(200)
    assert_cut_like_monitor(assemble(under_way(chunks(rec, 1)) + chunks(rec, chunk_s)), rec)


def test_a_gap_that_is_filled_too_late_is_not_taken_for_a_clock_jump():
    rec = noise(120)
    messages = chunks(rec, 1)
    first_try = [*messages[:20], *messages[70:100], Timeout(stream_id="s", received_us=NOW_US + 9 * SECOND)]
    assert_cut_like_monitor(assemble(first_try + messages), without(rec, 20, 70))


@pytest.mark.parametrize("back_s", [45, 3600])
def test_a_clock_that_jumps_back_loses_no_signal(back_s):
    after = noise(40, seed=1)
    windows = assemble(under_way(chunks(noise(60), 1)) + chunks(after, 1, at_s=60 - back_s))
    np.testing.assert_array_equal(np.hstack([window.samples for window in windows[6:]]), after.samples)
    assert [window.info.clock_jumps for window in windows] == [0] * 6 + [1] * 4
    assert all(earlier.info.end_s <= later.info.start_s for earlier, later in pairwise(windows))


@pytest.mark.parametrize("ahead_s", [600, 1e9])
def test_one_chunk_from_the_future_does_not_blind_the_stream(ahead_s):
    messages = chunks(noise(200), 10)
    messages[3] = changed(messages[3], start_us=messages[3].start_us + round(ahead_s * SECOND))
    in_real_time = [changed(m, received_us=NOW_US + i * 10 * SECOND) for i, m in enumerate(messages)]
    ends_s = [(window.info.end_us - START_US) / SECOND for window in assemble(in_real_time)]
    assert ends_s[-10:] == list(range(110, 201, 10))


@pytest.mark.parametrize(
    ("after", "claimed"),
    [(noise(20, seed=1), "p2"), (noise(20, 500, 1), "p1"), (noise(20, seed=1, leads=("I",)), "p1")],
    ids=["claim", "rate", "leads"],
)
def test_no_window_straddles_a_change(after, claimed):
    windows = assemble(chunks(noise(13), 1) + chunks(after, 1, at_s=13, claimed=claimed))
    assert [(w.info.end_s, w.info.claimed) for w in windows] == [(10, "p1"), (23, claimed), (33, claimed)]
    np.testing.assert_array_equal(np.hstack([window.samples for window in windows[1:]]), after.samples)


def test_leads_in_another_order_are_no_change():
    rec = noise(20)
    messages = chunks(rec, 1)
    messages[5] = changed(messages[5], leads=("V1", "II"), samples=messages[5].samples[::-1])
    assert_cut_like_monitor(assemble(messages), rec)


def test_a_claim_that_never_holds_for_a_window_still_gets_verdicts():
    messages = [changed(message, claimed=f"p{i % 2}") for i, message in enumerate(chunks(noise(60), 2))]
    assert len(assemble(messages)) >= 6


def test_a_stream_far_ahead_of_its_gap_is_not_held_without_bound():
    assembler = Assembler()
    for message in chunks(noise(1000), 1)[::2]:
        assembler.feed(message)
        assert len(assembler.held) <= 100


class Stored:
    """A journal that is read back from its fields before every message, as after a crash."""

    def __init__(self):
        self.fields, self.written_bytes = {}, 0

    def feed(self, offset, message):
        journal = JournaledAssembler.restore(self.fields)
        record = Record(topics.CHUNKS, b"s", pack(message), partition=0, offset=offset)
        windows = journal.feed(record, message).windows
        if change := journal.take_change():
            self.fields = {**({} if change.replace else self.fields), **change.fields}
            self.written_bytes += sum(map(len, change.fields.values()))
        return windows


def test_the_journal_restores_the_partial_window_without_rewriting_it():
    rec, stored = noise(40), Stored()
    messages = under_way(chunks(rec, 0.5))
    assert_cut_like_monitor([w for entry in enumerate(messages) for w in stored.feed(*entry)], rec)
    assert stored.written_bytes < 2 * rec.samples.nbytes


def test_a_replayed_topic_gives_no_window_twice_even_across_a_clock_jump():
    stored = Stored()
    messages = under_way(chunks(noise(60), 5)) + chunks(noise(30, seed=1), 5, at_s=-3600)
    assert sum(len(stored.feed(*entry)) for entry in enumerate(messages)) == 9
    before = stored.fields
    assert not any(stored.feed(*entry) for entry in enumerate(messages))
    assert stored.fields == before


def test_a_new_kafka_whose_offsets_start_again_is_not_a_replay():
    stored, messages = Stored(), under_way(chunks(noise(20), 10))
    for offset, message in enumerate(messages[:2], 500):
        stored.feed(offset, message)
    assert len(stored.feed(0, changed(messages[2], received_us=NOW_US + 60 * SECOND))) == 1
