"""What `screen` does."""

import argparse
import sys
from dataclasses import astuple, dataclass, fields

from whosebeat.errors import InputError
from whosebeat.formats.archives import Entry, open_archive
from whosebeat.formats.channels import Given
from whosebeat.matching.archive import LISTED_FROM, Finding, compare_all, find_misfiled
from whosebeat.matching.offline import recording_features
from whosebeat.methods.default import Features
from whosebeat.signal.quality import describe_faults
from whosebeat_services.base.terminal import note, print_json, say, tracking
from whosebeat_services.operations.spreadsheets import check_writable, sheet, unicode_text


@dataclass(frozen=True)
class Row:
    file: str
    filed_under: str | None
    probability: float | None
    """That it is misfiled; None if it was not screened."""
    likelier_owner: str | None
    reason: str


_HEADER = [field.name for field in fields(Row)]


def screen(args: argparse.Namespace) -> int:
    piped = str(args.csv) == "-"
    if piped and args.json:
        raise InputError("--json and --csv - both print; give --csv a file")
    if args.csv and not piped:
        check_writable(args.csv, _HEADER)
    archive = open_archive(args.source, Given.checked(args.fs, args.leads, args.unit))
    entries = [e for e in archive.entries if not (args.csv and e.path.resolve() == args.csv.resolve())]
    ranked, unscreened = _rank(entries)
    lowest = LISTED_FROM if args.from_probability is None else args.from_probability
    listed = [row for row in ranked if (row.probability or 0) >= lowest]
    table = sheet(_HEADER, map(astuple, listed + unscreened))
    if args.csv and not piped:
        args.csv.write_bytes(table)
    if args.json:
        print_json({"screened": len(ranked), "suspects": listed, "not_screened": unscreened})
    elif piped:
        sys.stdout.buffer.write(table)
    else:
        for row in listed:
            say(f"{row.probability:6.1%}  {row.file}, filed under {row.filed_under}: {row.reason}")
        for row in unscreened:
            note(f"not screened: {'' if row.reason.startswith(row.file) else f'{row.file}: '}{row.reason}")
    patients = len({row.filed_under for row in ranked})
    note(
        f"Screened {len(ranked)} ECGs of {patients} patients; {len(listed)} listed, {len(unscreened)} not "
        f"screened, {len(archive.skipped)} other files skipped. Have a person check before refiling any."
    )
    return 1 if listed else 3 if unscreened else 0


def _rank(entries: list[Entry]) -> tuple[list[Row], list[Row]]:
    """Return the ECGs that were screened, most suspicious first, and those that could not be."""
    files: list[str] = []
    patients: list[str] = []
    features: list[Features] = []
    unscreened = []
    with tracking() as track:
        for entry in track(entries, "Reading"):
            file, patient_id = unicode_text(str(entry.path)), entry.patient_id
            try:
                rec, patient_id = entry.read()
                if not (found := recording_features(rec)).leads:
                    raise InputError(describe_faults(found.faults))
            except InputError as error:
                filed_under = patient_id and unicode_text(patient_id)
                unscreened.append(Row(file, filed_under, None, None, unicode_text(str(error))))
                continue
            files.append(file)
            patients.append(unicode_text(patient_id))
            features.append(found)
        findings = find_misfiled(patients, compare_all(features, track(features, "Comparing")))
    for alone in sorted(set(range(len(files))) - {finding.index for finding in findings}):
        reason = f"no other ECG has any of its leads ({', '.join(features[alone].leads)})"
        unscreened.append(Row(files[alone], patients[alone], None, None, reason))
    return [_row(finding, files[finding.index], patients[finding.index]) for finding in findings], unscreened


def _row(finding: Finding, file: str, patient_id: str) -> Row:
    others = "the 1 other ECG" if finding.own_ecgs == 1 else f"the {finding.own_ecgs} other ECGs"
    if finding.probability < LISTED_FROM:
        own = f"compared with {others} there" if finding.own_ecgs else "the only ECG there"
    else:
        own = f"not borne out by {others} there" if finding.own_ecgs else "the only ECG there"
    owner = finding.likelier_owner
    reason = f"{own}; resembles {owner}" if owner else f"{own}; resembles nobody else clearly"
    likelier = owner if finding.probability >= LISTED_FROM else None
    return Row(file, patient_id, round(finding.probability, 4), likelier, reason)
