"""The public data sets, in PhysioNet's folder layout."""

import csv
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from whosebeat.errors import InputError
from whosebeat.formats.reading import read
from whosebeat.leads import STANDARD_LEADS
from whosebeat.recording import Recording

# The training half of de Chazal et al. (2004), with 201's twin and two of the four paced records.
_MITDB_DEVELOPMENT = frozenset(
    {101, 102, 106, 107, 108, 109, 112, 114, 115, 116, 118, 119, 122, 124}
    | {201, 202, 203, 205, 207, 208, 209, 215, 220, 223, 230}
)
# Records in which most beats, or long runs of them, are annotated so.
_MITDB_DIAGNOSES = dict.fromkeys(("102", "104", "107", "217"), "paced") | dict.fromkeys(
    ("109", "111", "118", "124", "207", "212", "214", "231", "232"), "bundle branch block"
)


@dataclass(frozen=True)
class Visit:
    """One recording of one person. `person` is unique across the data sets."""

    person: str
    path: Path
    time: datetime | None = None
    age: float | None = None
    sex: str | None = None
    diagnosis: str | None = None
    start_s: float = 0.0
    """Into the stay."""

    def read_all(self) -> Recording:
        return read(self.path)

    def read(self, leads: Sequence[str] | None = None) -> Recording:
        """Return the given leads, or else the standard ones, or all where there is no standard one."""
        rec = read(self.path, leads=leads)
        standard = [lead for lead in rec.leads if lead in STANDARD_LEADS]
        return rec.pick(standard) if standard else rec

    def groups(self) -> list[str]:
        """The groups by which errors are broken down."""
        names = [f"sex {self.sex}"] if self.sex in ("female", "male") else []
        if self.age is not None:
            names.append("age " + ("0-49" if self.age < 50 else "50-74" if self.age < 75 else "75 and over"))
        return names + (
            [f"diagnosis {self.diagnosis.lower()}"] if self.diagnosis and self.diagnosis != "n/a" else []
        )


def data_folder(given: Path | None = None) -> Path:
    """Return the folder that was given, or else the one in `WHOSEBEAT_DATA`."""
    name = given or os.environ.get("WHOSEBEAT_DATA")
    if not name:
        raise InputError("no data folder; give --data or set WHOSEBEAT_DATA")
    if not Path(name).is_dir():
        raise InputError(f"the data folder {name} does not exist; give --data or set WHOSEBEAT_DATA")
    return Path(name)


def by_person(visits: list[Visit]) -> dict[str, list[Visit]]:
    people = defaultdict(list)
    for visit in visits:
        people[visit.person].append(visit)
    return dict(people)


def ptbxl(data: Path) -> list[Visit]:
    """PTB-XL at 100 Hz, oldest first."""
    index = _existing(data / "ptb-xl" / "ptbxl_database.csv")
    return [
        Visit(
            f"ptb-xl/{int(float(row['patient_id']))}",
            index.parent / row["filename_lr"],
            datetime.fromisoformat(row["recording_date"]) if row["recording_date"] else None,
            _number(row["age"]),
            {"0": "male", "1": "female"}.get(row["sex"]),
        )
        for row in sorted(_rows(index), key=lambda row: int(row["ecg_id"]))
    ]


def mimic(data: Path) -> list[Visit]:
    """The MIMIC-IV-ECG demo, oldest first."""
    index = _existing(data / "mimic-iv-ecg-demo" / "record_list.csv")
    return [
        Visit(
            f"mimic/{row['subject_id']}", index.parent / row["path"], datetime.fromisoformat(row["ecg_time"])
        )
        for row in sorted(_rows(index), key=lambda row: (row["subject_id"], row["ecg_time"]))
    ]


def ecgid(data: Path) -> list[Visit]:
    """ECG-ID, with each person's `rec_1` first."""
    headers = sorted(
        _existing(data / "ecgiddb").glob("Person_*/rec_*.hea"),
        key=lambda header: (header.parent.name, int(header.stem.removeprefix("rec_"))),
    )
    return [_described(f"ecgid/{header.parent.name}", header, "%d.%m.%Y") for header in headers]


def ptbdb(data: Path) -> list[Visit]:
    headers = sorted(_existing(data / "ptbdb").glob("patient*/*.hea"))
    return [_described(f"ptbdb/{header.parent.name}", header, "%d/%m/%Y") for header in headers]


def ludb(data: Path) -> list[Visit]:
    headers = sorted(_existing(data / "ludb" / "data").glob("*.hea"), key=lambda header: int(header.stem))
    return [Visit(f"ludb/{header.stem}", header.with_suffix("")) for header in headers]


def holter(data: Path, name: str) -> list[Visit]:
    """`mitdb` or `svdb`. Records 201 and 202 of `mitdb` are one person."""
    return [_holter_visit(name, header) for header in sorted(_existing(data / name).glob("*.hea"))]


def intensive_care(data: Path) -> list[Visit]:
    """The records of `challenge-2015`, by number."""
    headers = _existing(data / "challenge-2015" / "training").glob("*.hea")
    ordered = sorted(headers, key=lambda header: header.stem[1:])
    return [Visit(f"challenge-2015/{header.stem}", header.with_suffix("")) for header in ordered]


def vfdb(data: Path) -> list[Visit]:
    headers = sorted(_existing(data / "vfdb").glob("*.hea"))
    return [Visit(f"vfdb/{header.stem}", header.with_suffix("")) for header in headers]


def afpdb(data: Path) -> list[Visit]:
    """The half-hour records. Numbers 2k-1 and 2k are one person."""
    headers = sorted(_existing(data / "afpdb").glob("[np][0-9][0-9].hea"))
    return [
        Visit(f"afpdb/{one.stem[0]}{(int(one.stem[1:]) + 1) // 2}", one.with_suffix("")) for one in headers
    ]


def bedside(data: Path) -> list[Visit]:
    """Stretches of stays, in order. A name such as p10079700 is that subject of MIMIC-IV."""
    visits = []
    for header in sorted(_existing(data / "bedside").glob("*.hea")):
        subject = header.stem.partition("_")[0]
        starts = re.search(r"starts ([\d.]+) s into", header.read_text("latin-1"))
        person = f"mimic/{subject[1:]}" if subject[0] == "p" else f"bedside/{subject}"
        visits.append(Visit(person, header.with_suffix(""), start_s=float(starts[1]) if starts else 0.0))
    return visits


def is_development(visit: Visit) -> bool:
    """Whether a Holter record is among those on which constants may be set. The others are held out."""
    number = int(visit.path.name)
    return number in _MITDB_DEVELOPMENT or (
        number >= 800 and number % 2 == (number > 812)
    )  # Every other one.


def _holter_visit(name: str, header: Path) -> Visit:
    person = f"{name}/{header.stem}".replace("mitdb/202", "mitdb/201")
    stated = re.search(r"^# *(\d+) ([MF]) ", header.read_text("latin-1"), re.MULTILINE)
    age, sex = (float(stated[1]), {"M": "male", "F": "female"}[stated[2]]) if stated else (None, None)
    diagnosis = _MITDB_DIAGNOSES.get(header.stem, "other") if name == "mitdb" else None
    return Visit(person, header.with_suffix(""), None, age, sex, diagnosis)


def _described(person: str, header: Path, date_format: str) -> Visit:
    """Take what is known of a visit from the `# key: value` comments of its header."""
    comments = (
        line[1:].partition(":") for line in header.read_text("latin-1").splitlines() if line[:1] == "#"
    )
    facts = {key.strip().lower(): value.strip() for key, _, value in comments}
    try:
        time = datetime.strptime(facts.get("ecg date", ""), date_format)
    except ValueError:
        time = None
    age, diagnosis = _number(facts.get("age", "")), facts.get("reason for admission")
    return Visit(person, header.with_suffix(""), time, age, facts.get("sex"), diagnosis)


def _rows(index: Path) -> Iterator[dict[str, str]]:
    with index.open(newline="", encoding="utf-8-sig") as file:
        yield from csv.DictReader(file)


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _existing(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} is missing; download that data set from PhysioNet into the data folder")
    return path
