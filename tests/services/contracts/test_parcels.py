"""Whatever goes into a parcel comes out the same, and ECG comes out of it much smaller."""

import numpy as np
import pytest

import whosebeat as wb
import wire
from whosebeat.errors import InputError
from whosebeat.packing import pack, pack_in_steps, unpack
from whosebeat.signal.bundles import BeatBundles, bundle_beats
from whosebeat.signal.steps import as_steps
from whosebeat.signal.windows import Window, prepare_window
from whosebeat_services.contracts import parcels
from whosebeat_services.contracts.bodies import parse_signal
from whosebeat_services.contracts.stage import Record
from whosebeat_services.ingest.chunks import chunk_records
from whosebeat_services.preprocessing.journal import read_message


@pytest.mark.parametrize("seed", range(20))
def test_any_bytes_come_back_in_order(seed):
    random, records = np.random.default_rng(seed), []
    for number in range(random.integers(1, 40)):
        value = random.bytes(random.choice([0, 9, 5000, 100_000]))
        start = int(random.integers(len(value) + 1))
        span = slice(start, start + 2 * int(random.integers((len(value) - start) // 2 + 1)))
        records.append(Record("t", b"%d" % number, value, samples_at=span if number % 3 else None))
    packed = [parcels.pack_parcel(part) for part in parcels.in_parcels(records)]
    assert max(map(len, packed)) < 2**19
    unpacked = [message for parcel in packed for message in parcels.unpack_parcel(parcel)]
    assert unpacked == [(record.key, record.value) for record in records]


def test_a_broken_parcel_is_refused():
    with pytest.raises(InputError, match="not a valid parcel"):
        parcels.unpack_parcel(parcels.pack_parcel([Record("t", b"k", bytes(100))])[:-3])


@pytest.mark.parametrize("interleaved", [False, True])
def test_counts_reach_preprocessing_exactly_and_take_under_six_bits_each(data_dir, interleaved):
    rec = wb.read(data_dir / "mitdb" / "101").slice(0, 30)
    rec.samples[0, 100:200] = np.nan
    bodies = (wire.binary(rec.slice(at, at + 1), at, interleaved=interleaved) for at in range(30))
    records = [record for body in bodies for record in chunk_records("s", parse_signal(body))]
    parcel = parcels.pack_parcel(records)
    chunks = [read_message(value) for _, value in parcels.unpack_parcel(parcel)]
    expected = np.where(np.isnan(rec.samples), np.nan, wire.counts(rec) * (wire.STEP_UV / 1000))
    np.testing.assert_allclose(np.hstack([chunk.in_millivolts().samples for chunk in chunks]), expected, 1e-6)
    assert 8 * len(parcel) < 6 * rec.samples.size


def test_windows_and_beats_lose_nothing_in_16_bits(data_dir):
    rec = wb.read(data_dir / "mitdb" / "101").slice(0, 10)
    rec.samples[1, 500:700] = np.nan
    beats = bundle_beats(window := prepare_window(rec))
    for content, kind, name in ((window, Window, "samples"), (beats, BeatBundles, "beats")):
        samples = getattr(content, name)
        data, span = pack_in_steps(content, samples, as_steps(samples))
        assert np.isnan(samples).any() and len(data[span]) == 2 * samples.size
        np.testing.assert_array_equal(getattr(unpack(data, kind), name), samples, strict=True)


@pytest.mark.parametrize("value", [0.3, 64, -64, 1e30, np.inf])
def test_samples_that_16_bits_cannot_hold_stay_as_they_are(value):
    window = Window(np.array([[0, value]], np.float32), ("II",), {}, {})
    assert pack_in_steps(window, window.samples, as_steps(window.samples)) == (pack(window), None)
