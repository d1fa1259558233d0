"""`enroll` of a folder or a manifest."""

import argparse
from dataclasses import astuple, dataclass, fields
from datetime import UTC, datetime

from whosebeat.errors import InputError
from whosebeat.formats.archives import Archive, Entry, open_archive
from whosebeat.formats.channels import Given
from whosebeat_services.base.terminal import note, print_json, progress_bar, say
from whosebeat_services.client.api_client import Client, RefusedError, signal_body
from whosebeat_services.client.player import part_of
from whosebeat_services.operations.spreadsheets import check_writable, sheet, unicode_text

_ABOUT_ONE_FILE = (400, 409, 413, 414, 422)  # Any other refusal would meet every file.


@dataclass(frozen=True)
class Outcome:
    file: str
    patient_id: str | None
    status: str
    """`enrolled`, `readable` in a dry run, `refused` or `skipped`."""
    message: str = ""


_HEADER = [field.name for field in fields(Outcome)]


async def enroll_archive(client: Client | None, args: argparse.Namespace) -> int:
    """With no client, it only reads the files."""
    if args.report:
        check_writable(args.report, _HEADER)
    archive = open_archive(args.recording, Given.checked(args.fs, args.leads, args.unit), args.patient)
    entries = [e for e in archive.entries if not (args.report and e.path.resolve() == args.report.resolve())]
    outcomes: list[Outcome] = []
    try:
        with progress_bar() as progress:
            for entry in progress.track(entries, description="Enrolling" if client else "Reading"):
                outcomes.append(outcome := await _enroll(client, entry, args))
                if not args.json:
                    _tell(outcome)
    finally:  # Also after Ctrl-C, or when the system goes away.
        if len(outcomes) < len(entries):
            note(f"Stopped after {len(outcomes)} of {len(entries)} recordings. It is safe to run this again.")
        outcomes += [
            Outcome(unicode_text(str(path)), None, "skipped", "not a kind of ECG file")
            for path in archive.skipped
        ]
        if args.report:
            args.report.write_bytes(sheet(_HEADER, map(astuple, outcomes)))
    if args.json:
        print_json(outcomes)
    else:
        say(_summary(archive, outcomes, "Enrolled" if client else "Could read"))
    return int(any(outcome.status == "refused" for outcome in outcomes))


async def _enroll(client: Client | None, entry: Entry, args: argparse.Namespace) -> Outcome:
    file, patient_id = str(entry.path), entry.patient_id
    try:
        whole, patient_id = entry.read()
        rec = part_of(whole, entry.path, args.start, args.duration)
        patient_id.encode()
        if client is None:
            return Outcome(
                unicode_text(file), patient_id, "readable", f"{rec.fs:g} Hz, {', '.join(rec.leads)}"
            )
        answer = await client.enroll(patient_id, signal_body(rec, datetime.now(UTC)))
    except UnicodeEncodeError:
        return Outcome(unicode_text(file), None, "refused", "the patient's id is not UTF-8 text")
    except (InputError, RefusedError) as error:
        if isinstance(error, RefusedError) and error.status not in _ABOUT_ONE_FILE:
            raise
        return Outcome(
            unicode_text(file), patient_id and unicode_text(patient_id), "refused", unicode_text(str(error))
        )
    return Outcome(
        unicode_text(file), patient_id, "enrolled", " ".join(w["message"] for w in answer["warnings"])
    )


def _tell(outcome: Outcome) -> None:
    if outcome.status == "refused":
        named = outcome.message.startswith(outcome.file)
        note(f"refused: {outcome.message}" if named else f"refused: {outcome.file}: {outcome.message}", "red")
    elif outcome.status == "readable":
        say(f"{outcome.patient_id}: {outcome.file} ({outcome.message})")
    elif outcome.message:
        note(f"warning: {outcome.file}: {outcome.message}", "yellow")


def _summary(archive: Archive, outcomes: list[Outcome], verb: str) -> str:
    done = [outcome for outcome in outcomes if outcome.status in ("enrolled", "readable")]
    counts = {
        "refused": sum(outcome.status == "refused" for outcome in outcomes),
        "with a warning": sum(outcome.status == "enrolled" and bool(outcome.message) for outcome in done),
        "other files skipped": len(archive.skipped),
    }
    source = f" from {archive.manifest}" if archive.manifest else ""
    summary = (
        f"{verb} {len(done)} recordings of {len({outcome.patient_id for outcome in done})} patients{source}"
    )
    return "; ".join([summary, *(f"{count} {what}" for what, count in counts.items() if count)])
