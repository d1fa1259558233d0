"""Commands for an operator: `doctor`, `topics`, `backup`, `restore` and `dead-letters`."""

import argparse
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

from whosebeat_services.cli.arguments import Commands, add_command, add_json_flag, line_of_text

_DOCTOR = """\
Run it with the variables that the services have. It checks their names and values, the
certificates, the keys against the stored data, Redis, Kafka, the topics, and the services
of `up` or at WHOSEBEAT_URL. It changes nothing. The exit code is 1 if a check failed."""
_TOPICS = """\
New topics get WHOSEBEAT_PARTITIONS, WHOSEBEAT_REPLICATION and WHOSEBEAT_RETENTION_HOURS.
Those that exist stay as they are. Run it as a Kafka user who may create topics."""
_BACKUP = """\
It holds the templates, tokens, alarms, checks, audit trail and census, and may be made while the
system runs. It is encrypted with the system's first key and is useless without it, so keep
a copy of the keys elsewhere. The exit code is 1 if a damaged template had to be left out."""
_RESTORE = """\
It checks the whole file before it writes, and refuses a Redis that holds data unless told
to --merge. Patients erased and tokens revoked since stay gone, if this Redis knows of that.
Running services take the templates up at once."""
_LETTERS = "A dead letter is a message that a service refused. They are on the topic ecg.dead-letter."
_REPLAY = """\
Correct the cause first. A letter is held back if it was replayed before, was cut short,
would be refused again, is an erased patient's, or if its stream has moved on. The exit
code is 1 if any was. Past verdicts are never revised: with --late a window is skipped and
a chunk is dropped, but 20 s of old chunks in a row may be judged as if they were live."""
_AGES = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days"}


def register(commands: Commands) -> None:
    _command(commands, "doctor", "check the settings and connections", _DOCTOR, "kafka", "redis")
    _command(commands, "topics", "create the missing Kafka topics, and list all", _TOPICS, "kafka")

    backup = _command(commands, "backup", "copy what Redis must not lose to a file", _BACKUP, "redis")
    backup.add_argument("file", type=Path, metavar="FILE")
    backup.add_argument("--force", action="store_true", help="replace FILE if it exists")

    restore = _command(commands, "restore", "put a backup into Redis", _RESTORE, "redis")
    restore.add_argument("file", type=Path, metavar="FILE")
    restore.add_argument("--merge", action="store_true", help="add what Redis lacks, and leave what it has")
    restore.add_argument("--check", action="store_true", help="only check the file, and say what it holds")
    restore.add_argument("--key-file", type=Path, metavar="F", help="the backup's keys, if not the system's")

    letters = add_command(commands, "dead-letters", lambda _: 2, "list and replay refused messages", _LETTERS)
    actions = letters.add_subparsers(title="actions", required=True, metavar="ACTION")
    _add_selection(_command(actions, "list", "list dead letters", _LETTERS, "kafka", "redis"))
    replay = _command(actions, "replay", "send dead letters back to their topic", _REPLAY, "kafka", "redis")
    _add_selection(replay)
    replay.add_argument("--all", action="store_true", help="every letter")
    replay.add_argument("--again", action="store_true", help="also those that were replayed before")
    replay.add_argument("--late", action="store_true", help="also those whose stream has moved on")
    replay.add_argument("--dry-run", action="store_true", help="only say what would be done")


def _command(
    commands: Commands, name: str, summary: str, details: str, *servers: str
) -> argparse.ArgumentParser:
    def run(args: argparse.Namespace) -> int:
        from whosebeat_services.cli import maintaining as maintaining

        return maintaining.run(name, args)

    parser = add_command(commands, name, run, summary, details)
    if "kafka" in servers:
        parser.add_argument("--kafka", metavar="HOST:PORT", help="or WHOSEBEAT_KAFKA; else that of `up`")
    if "redis" in servers:
        parser.add_argument("--redis", metavar="URL", help="or WHOSEBEAT_REDIS; else that of `up`")
    parser.add_argument("--data-dir", type=Path, metavar="D", help="the one given to `up`, if any")
    add_json_flag(parser)
    return parser


def _add_selection(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ids", nargs="*", type=_letter_id, metavar="ID", help="as `list` shows it, like 3:17")
    parser.add_argument("--topic", help="the one that the message came from")
    parser.add_argument("--partition", type=int, metavar="N", help="on that topic, as the log gives it")
    parser.add_argument("--offset", type=int, metavar="N", help="likewise")
    parser.add_argument("--stream", type=line_of_text, metavar="ID")
    parser.add_argument("--since", type=_time, metavar="T", help="such as 2h, or 2026-01-05T10:00 (UTC)")
    parser.add_argument("--until", type=_time, metavar="T", help="likewise")


def _letter_id(text: str) -> str:
    if not re.fullmatch(r"[0-9]+:[0-9]+", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a letter's id, such as 3:17")
    return text


def _time(text: str) -> datetime:
    try:
        if age := re.fullmatch(r"([0-9]{1,5})([smhd])", text):
            return datetime.now(UTC) - timedelta(**{_AGES[age[2]]: int(age[1])})
        time = datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither an age such as 30m nor an ISO time") from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)
