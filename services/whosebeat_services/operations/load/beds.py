"""The wards: who lies in each bed, which beds are exchanged, and what each sends."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import chain, islice, zip_longest

import numpy as np

from whosebeat_services.operations.load.patients import ENROLLED_S, Patient, encode_bodies
from whosebeat_services.operations.load.variation import MISSING

LEADS_OFF_S = 30
_BEDS_IN_A_WARD = 40
_APART_S = 97  # Between the places at which the patients of one record start.
_BLOCK_S = 10  # Chunks are made for so long at once, while their samples are in the CPU's cache.
_OFFSETS = [timedelta(seconds=second) for second in range(_BLOCK_S)]


class Bed:
    def __init__(self, stream_id: str, ward: str, claimed: Patient, duration_s: int) -> None:
        self.stream_id, self.ward, self.claimed = stream_id, ward, claimed
        self.other, self.swap_at_s = claimed, math.inf
        """Whose signal it carries in the end, and from when."""
        self.off_at_s = math.inf
        """When its leads come off, for `LEADS_OFF_S`."""
        self._duration_s, self._fs = duration_s, claimed.record.fs
        self._header = claimed.record.header(patient_id=claimed.id, ward=ward, bed=stream_id)

    def name_stream_in_chunks(self) -> None:
        self._header["stream_id"] = self.stream_id

    def chunks(self, chunk_s: int, start: datetime, as_json: bool) -> Iterator[bytes]:
        """All that it sends, in order."""

        def block(from_s: int) -> list[bytes]:
            block_start = start + timedelta(0, from_s)
            starts = [block_start + offset for offset in _OFFSETS[::chunk_s]]
            return encode_bodies(self._signal(from_s), starts, self._header, as_json)

        return chain.from_iterable(map(block, range(0, self._duration_s, _BLOCK_S)))

    def _signal(self, from_s: int) -> np.ndarray:
        if self.off_at_s <= from_s < self.off_at_s + LEADS_OFF_S:
            return np.full((_BLOCK_S * self._fs, len(self.claimed.record.leads)), MISSING, "<i2")
        patient = self.other if from_s >= self.swap_at_s else self.claimed
        # Where it can, a bed ends before its record does: going round is a jump in the signal.
        offset_s = patient.variant * _APART_S % max(1, patient.streamed_s - self._duration_s) // 10 * 10
        return patient.microvolts(ENROLLED_S + (offset_s + from_s) % patient.streamed_s, _BLOCK_S)


def lay_out(
    patients: Sequence[Patient],
    swaps: int,
    duration_s: int,
    run_id: str,
    leads_off: int = 0,
    ramp_s: int = 10,
) -> list[Bed]:
    """Give each patient a bed. `swaps` beds, rounded up to pairs, exchange their signals halfway.

    `leads_off` others, spread over the wards, lose their leads together after three quarters.
    The beds start one after another within `ramp_s`.
    """
    patients[-1].microvolts(0, 1)  # Compiles the variations now, and not while chunks are due.
    beds = [
        Bed(f"load-{run_id}-bed-{n + 1}", f"load-{run_id}-{n // _BEDS_IN_A_WARD + 1}", one, duration_s)
        for n, one in enumerate(patients)
    ]
    wards = (beds[first : first + _BEDS_IN_A_WARD] for first in range(0, len(beds), _BEDS_IN_A_WARD))
    ward_by_ward = filter(None, chain.from_iterable(zip_longest(*map(_pairs, wards))))
    for first, second in islice(ward_by_ward, math.ceil(swaps / 2)):
        first.other, second.other = second.claimed, first.claimed
        first.swap_at_s = second.swap_at_s = duration_s // 20 * 10
    steady = [row for row, bed in enumerate(beds) if bed.other is bed.claimed]
    for number in range(count := min(leads_off, len(steady))):
        row = steady[number * len(steady) // count]
        beds[row].off_at_s = max(0, duration_s * 3 // 40 - row * ramp_s // (10 * len(beds))) * 10
    return beds


def _pairs(ward: Sequence[Bed]) -> Iterator[tuple[Bed, Bed]]:
    """Beds with the same leads, and none twice."""
    waiting: dict[tuple[str, ...], Bed] = {}
    for bed in ward:
        if partner := waiting.pop(bed.claimed.record.leads, None):
            yield partner, bed
        else:
            waiting[bed.claimed.record.leads] = bed
