"""Which visit holds which bed."""

import json
from dataclasses import replace

import pytest

from admitting import message, person, signal
from whosebeat.errors import InputError
from whosebeat.formats.hl7v2.message import UnsupportedError
from whosebeat_services.stores.redis_client import key

BED, OTHER = "ICU^3^A", "ICU^4^A"
ELSEWHERE = [
    [("A04", "CARD^2^1", "O"), ("A03", "CARD^2^1", "O")],
    [("A04", "RAD^XR1", "O"), ("A11", "RAD^XR1", "O")],
    [("A04", BED, "O"), ("A03", "RAD", "O")],
    [("A03", "ED^1", "E")],
    [("A04", "RAD^XR1", ""), ("A03", "RAD^XR1", "")],
    [("A04", "CATH^1", "X"), ("A11", "CATH", "X")],
    [("A01", "DAY^1", "O"), ("A02", "DAY^2", "O"), ("A03", "", "O")],
    [("A04", "DIALYSIS^1", "R"), ("A05", OTHER, "P"), ("A04", OTHER, "P"), ("A09", "RAD^CT", "I")],
]


async def store_as_first_release(redis, patient_id, ward, bed):
    name, common = key("census-bed", ward, bed), {"version": 1, "recorded_us": 1}
    await redis.set(name, json.dumps(common | {"patient_id": patient_id}))
    entry = common | {"bed_key": name, "merged_into": None, "former_ids": []}
    await redis.set(key("census-patient", patient_id), json.dumps(entry))


@pytest.mark.parametrize("events", ELSEWHERE)
@pytest.mark.parametrize("admission", ["numbered", "unnumbered", "first release"])
def test_another_visit_leaves_an_inpatient_in_bed(in_hospital, events, admission):
    stay, other = ("", "") if admission == "unnumbered" else ("V1", "V2")

    async def story(adt):
        if admission == "first release":
            await store_as_first_release(adt.redis, "ann", "ICU", "3-A")
        else:
            await adt.event("A01", "ann", BED, visit=stay)
        for event, place, kind in events:
            await adt.event(event, "ann", place, visit=other, kind=kind)
            assert (await adt.claim(BED), await adt.claim(OTHER)) == ("ann", None)
        await adt.event("A02", "ann", OTHER, visit=stay)
        assert (await adt.claim(BED), await adt.claim(OTHER)) == (None, "ann")
        await adt.event("A03", "ann", OTHER, visit=stay)
        assert await adt.claim(OTHER) is None

    in_hospital(story)


@pytest.mark.parametrize(
    ("first", "second", "merge"),
    [("V1", "V1", None), ("V1", "V2", "||||V1"), ("V1", "V2", None), ("", "", None)],
)
def test_an_observation_patient_holds_a_bed_and_takes_it_into_the_admission(
    in_hospital, first, second, merge
):
    async def story(adt):
        await adt.event("A04", "ann", BED, visit=first, kind="O")
        assert await adt.claim(BED) == "ann"
        await adt.event("A06", "ann", "", visit=second, merge=merge)
        assert await adt.claim(BED) == "ann"
        await adt.event("A03", "ann", visit=second)
        assert await adt.claim(BED) is None

    in_hospital(story)


@pytest.mark.parametrize("kind", ["", "U", "X"])
def test_a_visit_with_neither_a_number_nor_a_known_class_moves_and_ends(in_hospital, kind):
    async def story(adt):
        await adt.event("A04", "ann", BED, kind=kind)
        await adt.event("A02", "ann", OTHER, kind=kind)
        assert (await adt.claim(BED), await adt.claim(OTHER)) == (None, "ann")
        await adt.event("A03", "ann", OTHER, kind=kind)
        assert await adt.claim(OTHER) is None

    in_hospital(story)


def test_cancellations_and_a_swap_of_beds(in_hospital):
    async def story(adt):
        async def beds():
            return await adt.claim(BED), await adt.claim(OTHER)

        await adt.event("A01", "ann", BED, visit="V1")
        await adt.event("A02", "ann", OTHER, visit="V1")
        await adt.event("A12", "ann", BED, visit="V1")
        await adt.event("A01", "bob", OTHER, visit="V2")
        await adt.event("A17", "ann", OTHER, visit="V1", more=person("bob", BED, "V2"))
        assert await beds() == ("bob", "ann")
        await adt.event("A03", "ann", OTHER, visit="V1")
        assert await adt.event("A02", "ann", BED, visit="V1") == "visit ended"
        assert await beds() == ("bob", None)
        await adt.event("A13", "ann", OTHER, visit="V1")
        await adt.event("A29", "bob")
        assert await beds() == (None, "ann")

    in_hospital(story)


def test_a_bed_belongs_to_a_facility(in_hospital):
    async def story(adt):
        await store_as_first_release(adt.redis, "old", "ICU", "3-A")
        assert await adt.claim(f"{BED}^SOUTH") == "old"
        await adt.event("A01", "ann", f"{BED}^NORTH", visit="V1")
        assert [await adt.claim(BED + end) for end in ("^NORTH", "^SOUTH", "")] == ["ann", "old", "ann"]
        await adt.event("A01", "bob", f"{BED}^SOUTH", visit="V2")
        await adt.event("A03", "old", f"{BED}^SOUTH")
        assert [await adt.claim(BED + end) for end in ("^NORTH", "^SOUTH", "", "^EAST")] == [
            "ann",
            "bob",
            None,
            None,
        ]
        streams = [await adt.claims.stream_of_bed(signal(BED + end)) for end in ("^NORTH", "^SOUTH") * 2]
        assert streams == ["ICU/3-A", "SOUTH/ICU/3-A"] * 2

    in_hospital(story)


@pytest.mark.parametrize(
    ("first", "second", "is_stale"),
    [
        ("20251026024000", "20251026021000", False),  # Berlin's clocks went back in between.
        ("20251026024000+0200", "20251026021000", False),
        ("20251026024000+0100", "20251026021000", True),
        ("20251025024000", "20251025021000", True),
        ("20251025024030", "202510250240", False),
        ("20251025024030.5", "20251025024030", False),
        ("20251025024030", "20251025", False),
        ("20251025024030", "202510250239", True),
        ("20990101000000", "20990101000000", False),
    ],
)
def test_a_move_is_stale_only_if_it_is_older_however_it_is_read(in_hospital, first, second, is_stale):
    async def story(adt):
        await adt.send(admission := message("A01", "ann", BED, at=first))
        assert await adt.event("A02", "ann", OTHER, at=second) == ("stale" if is_stale else None)
        assert await adt.send(admission) == "repeat"
        assert await adt.claim(BED if is_stale else OTHER) == "ann"
        assert await adt.claim(OTHER if is_stale else BED) is None

    in_hospital(story)


@pytest.mark.parametrize(
    ("event", "merge", "patient", "visit"),
    [
        ("A45", "ann||||V1", "bob", "V1"),
        ("A44", "ann||K1", "bob", "V1"),
        ("A50", "ann||||V1", "ann", "V9"),
        ("A42", "||||V1", "ann", "V9"),
    ],
)
def test_a_visit_takes_its_bed_to_another_patient_or_number(in_hospital, event, merge, patient, visit):
    async def story(adt):
        await adt.event("A01", "ann", BED, visit="V1", account="K1")
        assert await adt.event(event, patient, visit=visit, merge=merge) is None
        assert await adt.claim(BED) == patient
        await adt.event("A03", patient, visit=visit)
        assert await adt.claim(BED) is None

    in_hospital(story)


@pytest.mark.parametrize(
    ("text", "error", "cause"),
    [
        (message("Z99", "ann", OTHER), UnsupportedError, "'Z99' is not understood"),
        (message("A08", "bob", merge="ann"), UnsupportedError, "send an A40 or A47"),
        (message("A39", "bob", merge="|||ann"), InputError, "MRG-1"),
        (message("A40", "bob"), InputError, "MRG-1"),
        (message("A45", "bob", merge="ann||||V1"), InputError, "without PV1-19"),
        (message("A02", "ann"), InputError, "PV1-3"),
        (message("A01", "", OTHER), InputError, "PID-3"),
        (message("A17", "ann", OTHER, more=person("b" * 201, BED)), InputError, "201 characters"),
    ],
    ids=range(8),
)
def test_what_is_not_understood_is_refused_whole(in_hospital, text, error, cause):
    async def story(adt):
        await adt.event("A01", "ann", BED, at="20250101120000")
        with pytest.raises(error, match=cause):
            await adt.send(text)
        assert await adt.claim(BED) == "ann"

    in_hospital(story)


def test_the_claims_of_a_whole_batch_take_two_round_trips(in_hospital, monkeypatch):
    async def story(adt):
        await adt.event("A01", "ann", BED)
        await adt.event("A01", "bea", OTHER)
        await adt.event("A40", "cleo", merge="bea")
        sent = [(BED, None), (OTHER, None), ("ICU^9", None), (BED, "bea"), ("", "dora"), ("", None)] * 50
        signals = [replace(signal(place), patient_id=patient_id) for place, patient_id in sent]
        execute, trips = adt.redis.execute_command, []
        monkeypatch.setattr(adt.redis, "execute_command", lambda *a, **k: trips.append(a) or execute(*a, **k))
        claims = [one.patient_id for one in await adt.claims.with_claims(signals)]
        assert (claims, len(trips)) == (["ann", "cleo", None, "cleo", "dora", None] * 50, 2)

    in_hospital(story)
