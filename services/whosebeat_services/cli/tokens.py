"""`token`: who may call the system."""

import argparse
from typing import TYPE_CHECKING, Any

from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import ROLES
from whosebeat_services.base.terminal import note, print_json, print_result, say
from whosebeat_services.cli.arguments import Commands, add_group, line_of_text, number_from
from whosebeat_services.cli.connections import add_admin_command

if TYPE_CHECKING:
    from whosebeat_services.client.api_client import Client

_TOKEN = """\
A gateway may only publish. A viewer sees its wards, and a clinician also enrolls and
resolves there. An admin may do everything. A token is shown once, when it is made."""


def register(commands: Commands) -> None:
    token = add_group(commands, "token", "issue, list and revoke tokens", _TOKEN)
    create = add_admin_command(token, "create", _create, "issue a token, and print it", _TOKEN)
    create.add_argument("name", type=line_of_text, metavar="NAME", help="whose it is, for the audit trail")
    create.add_argument("--role", choices=ROLES, required=True)
    wards = create.add_mutually_exclusive_group()
    wards.add_argument("--ward", type=line_of_text, action="append", help="may be repeated")
    wards.add_argument("--all-wards", action="store_true", help="every ward, and streams without one")
    create.add_argument("--days", type=number_from(0.0001, 3650), default=90, help="until it expires (90)")
    add_admin_command(token, "list", _list, "list the tokens that hold")
    revoke = add_admin_command(token, "revoke", _revoke, "end a token, its sessions and its event streams")
    revoke.add_argument("id", type=line_of_text, metavar="ID", help="as `token list` shows it")
    add_admin_command(token, "link", _link, "print a link that signs one browser in, within an hour")


async def _create(client: "Client", args: argparse.Namespace) -> None:
    from whosebeat_services.contracts.access import WARD_ROLES

    if args.role in WARD_ROLES and not (args.ward or args.all_wards):
        raise OperationError(f"a {args.role} needs --ward WARD, or --all-wards")
    issued = await client.create_token(args.name, args.role, args.ward, args.days)
    if args.json:
        print_json(issued)
    else:
        note(f"{_token_line(issued)}; it is shown only now")
        say(issued["token"])


async def _list(client: "Client", args: argparse.Namespace) -> None:
    tokens = await client.tokens()
    if args.json:
        print_json(tokens)
        return
    for token in tokens:
        say(_token_line(token))
    if not tokens:
        note("There are none. `whosebeat token create` issues one.")


async def _revoke(client: "Client", args: argparse.Namespace) -> None:
    await client.revoke_token(args.id)
    print_result(args.json, {"revoked": args.id}, f"Revoked {args.id}")


async def _link(client: "Client", args: argparse.Namespace) -> None:
    link = f"{client.connection.url}/#code={await client.sign_in_code()}"
    print_result(args.json, {"link": link}, link)


def _token_line(token: dict[str, Any]) -> str:
    wards = ", ".join(token["wards"]) if token["wards"] else "every ward"
    until = token["expires_at"][:16].replace("T", " ")
    return f"{token['id']}  {token['role']:<9}  until {until} UTC  {token['name']} ({wards})"
