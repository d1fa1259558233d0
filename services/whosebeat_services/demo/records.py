"""Which records of a folder the demo plays, and what their headers say of emergencies."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import whosebeat as wb

ALARM_AT_S = 300
"""In the PhysioNet/CinC Challenge 2015, the monitor's alarm sounds at this time of every record."""
ALARM_WARD_BEDS = 24

_EMERGENCIES = {  # The gravest first.
    "Ventricular_Flutter_Fib": "ventricular flutter or fibrillation",
    "Asystole": "asystole",
    "Ventricular_Tachycardia": "ventricular tachycardia",
}
_MOST_HEADER_CHARACTERS = 2**16
_APART = 2  # Records left out between two runs, since neighbouring numbers may be one person.


@dataclass(frozen=True)
class Header:
    path: Path
    has_alarm: bool
    """It ends at a monitor's arrhythmia alarm, true or false."""
    emergency: str | None
    """The rhythm, if that alarm was true and one of the gravest."""
    sample_count: int


def read_headers(folder: Path) -> list[Header]:
    if not folder.is_dir():
        raise wb.InputError(f"--records: {folder} is not a folder")
    paths = sorted(folder.glob("*.hea"))
    if len(paths) < 2:
        raise wb.InputError(
            f"--records: {folder} has {len(paths)} WFDB records (.hea files); a swap takes two"
        )
    return [_header(path) for path in paths]


def choose(headers: list[Header], beds: int | None) -> tuple[list[Header], int]:
    """Return the records in the order to try them, and how many beds to fill.

    Records of alarms are sorted by number and cut into a run for each bed. Every other run gives its
    gravest emergency, and of those the longest; the rest give their middle record. No signal is looked at.
    """
    if not any(header.has_alarm for header in headers):
        return headers, beds or len(headers)
    by_number = sorted(headers, key=lambda header: int(re.sub("[^0-9]", "", header.path.stem) or 0))
    count, chosen = min(beds or ALARM_WARD_BEDS, len(headers)), []
    for number, places in enumerate(np.array_split(range(len(headers)), count)):
        run = [by_number[place] for place in places[min(_APART, len(places) - 1) :]]
        emergencies = [header for header in run if header.emergency] if number % 2 == 0 else []
        chosen.append(min(emergencies, key=_gravest_first, default=run[len(run) // 2]))
    return [*chosen, *(spare for spare in by_number if spare not in chosen)], count


def _gravest_first(header: Header) -> tuple[int, int]:
    return list(_EMERGENCIES.values()).index(header.emergency or ""), -header.sample_count


def _header(path: Path) -> Header:
    """What is wrong with a header is said when its record is read."""
    try:
        with path.open(errors="replace") as file:
            lines = [line.strip() for line in file.read(_MOST_HEADER_CHARACTERS).splitlines()]
    except OSError:
        lines = []
    comments = {line.lstrip("# ") for line in lines if line.startswith("#")}
    is_true = "True alarm" in comments
    emergency = next((words for name, words in _EMERGENCIES.items() if is_true and name in comments), None)
    length = re.match(r"\S+\s+\S+\s+\S+\s+([0-9]{1,15})", next((one for one in lines if one[:1] != "#"), ""))
    return Header(path, is_true or "False alarm" in comments, emergency, int(length[1]) if length else 0)
