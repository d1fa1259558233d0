import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import whosebeat as wb
from whosebeat.matching.stored_templates import dump_template, load_template
from whosebeat.matching.templates import Excerpt
from whosebeat.packing import pack, unpack
from whosebeat.signal.synthetic import simulate_ecg

PROBE = simulate_ecg(1, 10, visit=1)


@pytest.fixture(scope="module")
def stored():
    return dump_template(wb.enroll(simulate_ecg(1, 30)))


def test_template_scores_the_same_after_storage(stored):
    before, after = wb.score([PROBE], [wb.enroll(simulate_ecg(1, 30)), load_template(stored)])[0]
    assert after == pytest.approx(before, abs=1e-4)


def test_template_of_another_model_is_derived_again_from_its_signal(stored):
    fields = msgspec.msgpack.decode(stored)
    fields["enrollments"][0] |= {"encoder": "an older one", "features": b"a layout that is gone"}
    before, after = wb.score([PROBE], [load_template(stored), load_template(msgspec.msgpack.encode(fields))])[
        0
    ]
    assert after == pytest.approx(before, abs=0.05)


def test_template_of_a_later_release_is_refused_by_its_version():
    with pytest.raises(wb.InputError, match="format version 2"):
        load_template(msgspec.msgpack.encode({"version": 2, "other": "fields"}))


def test_excerpt_keeps_the_signal_to_the_microvolt_and_its_gaps():
    samples = np.array([[0.0004, -5.1234, np.nan, 300.0, np.nan], [np.nan, 1, -1, 0, 2.5]])
    pieces = Excerpt.of(
        [wb.Recording(part, 250, ["II", "V1"]) for part in (samples[:, :2], samples[:, 2:])]
    ).pieces()
    assert np.hstack([piece.samples for piece in pieces]) == pytest.approx(samples, abs=6e-4, nan_ok=True)


@settings(max_examples=150)
@given(st.data())
def test_damaged_template_opens_or_is_an_input_error(stored, data):
    damaged = bytearray(stored)
    position = data.draw(st.integers(0, 120) | st.integers(0, len(stored) - 1))
    damaged[position] ^= data.draw(st.integers(1, 255))
    try:
        template = load_template(bytes(damaged))
    except wb.InputError:
        return
    assert len(template.enrollments) == 1


def test_arrays_of_objects_are_neither_packed_nor_unpacked():
    with pytest.raises(NotImplementedError):
        pack(np.array([object()]))
    with pytest.raises(wb.InputError, match="not allowed"):
        unpack(msgspec.msgpack.encode(["|O", [1], bytes(8)]), np.ndarray)
