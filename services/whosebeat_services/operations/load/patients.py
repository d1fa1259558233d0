"""The load's patients: recorded ones, others made from those records, and simulated ones for the gallery."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import replace
from scipy.signal import resample_poly

import whosebeat as wb
from whosebeat.leads import STANDARD_LEADS
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat_services.contracts.bodies import BinaryBody, SignalBody
from whosebeat_services.operations.load.variation import MISSING, Variation

ENROLLED_S = 60
SHORTEST_STREAMED_S = 180

_LONGEST_READ_S = 1860
_ENCODER = msgspec.msgpack.Encoder()


@dataclass(frozen=True, eq=False)
class Record:
    fs: int
    leads: tuple[str, ...]
    microvolts: np.ndarray
    """(n, leads) int16, so that a chunk is one run of bytes."""

    @classmethod
    def of(cls, rec: wb.Recording, fs: int) -> "Record":
        ratio = Fraction(fs / rec.fs).limit_denominator(1000)
        samples = resample_poly(rec.samples, ratio.numerator, ratio.denominator, axis=1, padtype="edge")
        microvolts = np.nan_to_num(np.rint(1000 * samples.T).clip(MISSING + 1, -MISSING - 1), nan=MISSING)
        return cls(fs, rec.leads, np.ascontiguousarray(microvolts, "<i2"))

    @property
    def is_long(self) -> bool:
        return len(self.microvolts) >= SHORTEST_STREAMED_S * self.fs

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.microvolts.tobytes() + repr((self.fs, self.leads)).encode()).hexdigest()

    def header(self, **labels: str) -> dict[str, Any]:
        return {"fs": self.fs, "leads": self.leads, "unit": "uV", **labels}


def encode_bodies(
    microvolts: np.ndarray, starts: Sequence[datetime], header: dict[str, Any], as_json: bool
) -> list[bytes]:
    """Cut the samples into equal parts, one for each start."""
    if as_json:
        parts = np.split(np.where(microvolts == MISSING, np.nan, microvolts), len(starts))
        return [
            msgspec.json.encode(SignalBody(samples=part.T.tolist(), start=start, **header))
            for part, start in zip(parts, starts, strict=True)
        ]
    samples, size = microvolts.tobytes(), microvolts.nbytes // len(starts)
    body = BinaryBody(
        samples=b"", start=starts[0], version=1, dtype="int16", interleaved=True, missing=MISSING, **header
    )
    return [
        _ENCODER.encode(replace(body, samples=samples[at : at + size], start=start))
        for at, start in zip(range(0, len(samples), size), starts, strict=True)
    ]


class Patient:
    """Patients of one record share its memory. The first has it as recorded, and each other a variation."""

    def __init__(self, number: int, record: Record, variant: int = 0) -> None:
        self.record, self.variant = record, variant
        # The system remembers an id's heart for days, so no run may give an earlier run's id to another.
        self.id = f"load-{number}-{record.digest[:8]}-{variant}"
        self._variation = Variation(variant, record.fs, len(record.leads)) if variant else None
        duration_s = len(record.microvolts) / record.fs / (self._variation.speed if self._variation else 1)
        self.streamed_s = max(0, int(duration_s) - ENROLLED_S) // 10 * 10
        """How much follows the enrollment, in whole windows."""

    def microvolts(self, from_s: int, length_s: int) -> np.ndarray:
        first, count = from_s * self.record.fs, length_s * self.record.fs
        if self._variation:
            return self._variation.apply(self.record.microvolts, first, count)
        return self.record.microvolts[first : first + count]

    def enrollment(self, start: datetime) -> bytes:
        return encode_bodies(self.microvolts(0, ENROLLED_S), [start], self.record.header(), as_json=False)[0]


def record_paths(folders: Sequence[Path]) -> list[Path]:
    for folder in folders:
        if not folder.is_dir():
            raise wb.InputError(f"--records: {folder} is not a folder")
    return list(dict.fromkeys(path for folder in folders for path in sorted(folder.rglob("*.hea"))))


def read_records(paths: Iterable[Path], count: int, fs: int, skipped: list[str]) -> list[Record]:
    """Those that are too short to stream keep only the leads of the first that is not, if they have them."""
    records: list[Record] = []
    leads: tuple[str, ...] = ()
    for path in paths:
        try:
            rec = wb.read(path).slice(0, _LONGEST_READ_S)
            if rec.duration_s >= SHORTEST_STREAMED_S:
                wb.enroll(rec.slice(0, ENROLLED_S))  # Or many beds might be made of what is no ECG.
                leads = leads or rec.leads
            else:
                rec = rec.slice(0, ENROLLED_S)
                rec = rec.pick(leads) if leads and set(leads) <= set(rec.leads) else rec
        except (wb.InputError, wb.SignalError) as error:
            skipped.append(f"{path.name}: {error}")
            continue
        records.append(Record.of(rec, fs))
        if len(records) == count:
            break
    if not any(record.is_long for record in records):
        raise wb.InputError(
            f"--records: none of the first {count} WFDB records (.hea files) lasts {SHORTEST_STREAMED_S} s "
            "and has a first minute that can be enrolled; name a folder of long ones first, such as "
            "PhysioNet's mitdb"
        )
    return records


def patients_in_beds(records: Sequence[Record], count: int) -> list[Patient]:
    """Every long record is used before any is used again."""
    long = [record for record in records if record.is_long]
    return [Patient(index + 1, long[index % len(long)], index // len(long)) for index in range(count)]


def patients_without_beds(records: Sequence[Record], in_beds: Sequence[Patient]) -> list[Patient]:
    streamed = {patient.record for patient in in_beds}
    rest = (record for record in records if record not in streamed)
    return [Patient(number, record) for number, record in enumerate(rest, len(in_beds) + 1)]


def simulated_patients(numbers: range, like: Record) -> Iterator[Patient]:
    leads = [lead for lead in like.leads if lead in STANDARD_LEADS] or ["II", "V1"]
    for number in numbers:
        yield Patient(number, Record.of(simulate_ecg(number, 10, fs=like.fs, leads=leads), like.fs))
