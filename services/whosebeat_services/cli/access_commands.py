"""Commands for an admin: `token`, `audit`, `erase` and `key`."""

import argparse
from pathlib import Path

from whosebeat_services.base.settings import ROLES
from whosebeat_services.cli.arguments import (
    Commands,
    Handler,
    add_command,
    add_json_flag,
    line_of_text,
    number_from,
)

_TOKEN = """\
A gateway may only publish. A viewer sees its wards, and a clinician also enrolls and
resolves there. An admin may do everything. A token is shown once, when it is made."""
_KEY = """\
To rotate the key of `up`, start it with --rotate-key. For services of your own: add the
new key to every service, then move it to the front, then run `whosebeat key reseal`."""
_ERASE = "It removes the enrollments, and the name from verdicts and alarms. It cannot be undone."


def register(commands: Commands) -> None:
    token = _group(commands, "token", "issue, list and revoke tokens", _TOKEN)
    create = _client(token, "create", "create_token", "issue a token, and print it", _TOKEN)
    create.add_argument("name", type=line_of_text, metavar="NAME", help="whose it is, for the audit trail")
    create.add_argument("--role", choices=ROLES, required=True)
    wards = create.add_mutually_exclusive_group()
    wards.add_argument("--ward", type=line_of_text, action="append", help="may be repeated")
    wards.add_argument("--all-wards", action="store_true", help="every ward, and streams without one")
    create.add_argument("--days", type=number_from(0.0001, 3650), default=90, help="until it expires (90)")
    _client(token, "list", "list_tokens", "list the tokens that hold")
    revoke = _client(token, "revoke", "revoke_token", "end a token, its sessions and its event streams")
    revoke.add_argument("id", type=line_of_text, metavar="ID", help="as `token list` shows it")
    _client(token, "link", "sign_in_link", "print a link that signs one browser in, within an hour")

    audit = _client(commands, "audit", "export_audit", "export the audit trail, as CSV or JSON lines")
    audit.add_argument("--patient", type=line_of_text, metavar="ID", help="only this one's, erased or not")
    audit.add_argument("--after", metavar="POSITION", help="carry on after this entry")

    erase = _client(commands, "erase", "erase", "erase a patient", _ERASE)
    erase.add_argument("patient", type=line_of_text, metavar="PATIENT")

    key = _group(commands, "key", "make and rotate encryption keys", _KEY)
    add_command(key, "new", _handler("new_key"), "print a new key")
    reseal = add_command(key, "reseal", _handler("reseal"), "move all in Redis to the first key", _KEY)
    reseal.add_argument("--redis", metavar="URL", help="or WHOSEBEAT_REDIS")
    reseal.add_argument("--data-dir", type=Path, metavar="D", help="where the key file is, if `up` made it")


def _group(commands: Commands, name: str, summary: str, details: str) -> Commands:
    parser = add_command(commands, name, lambda _: 2, summary, details)
    return parser.add_subparsers(title="actions", required=True, metavar="ACTION")


def _handler(function: str) -> Handler:
    def run(args: argparse.Namespace) -> int:
        from whosebeat_services.cli import administering

        return getattr(administering, function)(args)

    return run


def _client(
    commands: Commands, name: str, function: str, summary: str, details: str = ""
) -> argparse.ArgumentParser:
    def run(args: argparse.Namespace) -> int:
        from whosebeat_services.cli import administering

        return administering.run(getattr(administering, function), args)

    parser = add_command(commands, name, run, summary, details)
    parser.add_argument("--url", help="the api's address, or WHOSEBEAT_URL; it needs WHOSEBEAT_ADMIN_TOKEN")
    parser.add_argument("--data-dir", type=Path, metavar="D", help="the one given to `up`, if any")
    add_json_flag(parser)
    return parser
