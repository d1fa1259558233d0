"""What `token`, `audit`, `erase` and `key` do."""

import argparse
import asyncio
import sys
from collections.abc import Awaitable, Callable
from typing import Any
from urllib.parse import urlencode

from whosebeat_services.base import sealing
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings, default_data_dir
from whosebeat_services.base.terminal import note, print_json, say
from whosebeat_services.client.api_client import Client, find_connection, path_segment
from whosebeat_services.contracts.access import WARD_ROLES
from whosebeat_services.operations.spreadsheets import Cell, sheet
from whosebeat_services.stores import encryption_keys, redis_client

_COLUMNS = ("position", "time", "who", "role", "credential", "action", "patient_id", "patient_ref", "details")


def run(command: Callable[[Client, argparse.Namespace], Awaitable[None]], args: argparse.Namespace) -> int:
    connection = find_connection(args.url, None, args.data_dir)
    args.url = connection.url

    async def connected() -> None:
        async with Client(connection) as client:
            await command(client, args)

    asyncio.run(connected())
    return 0


async def create_token(client: Client, args: argparse.Namespace) -> None:
    if args.role in WARD_ROLES and not (args.ward or args.all_wards):
        raise OperationError(f"a {args.role} needs --ward WARD, or --all-wards")
    asked = {"name": args.name, "role": args.role, "wards": args.ward}
    issued = await client.call("POST", "/v1/tokens", asked | {"expires_in_s": round(args.days * 24 * 3600)})
    if args.json:
        print_json(issued)
    else:
        note(f"{_token_line(issued)}; it is shown only now")
        say(issued["token"])


async def list_tokens(client: Client, args: argparse.Namespace) -> None:
    tokens = await client.call("GET", "/v1/tokens")
    if args.json:
        print_json(tokens)
        return
    for token in tokens:
        say(_token_line(token))
    if not tokens:
        note("There are none. `whosebeat token create` issues one.")


async def revoke_token(client: Client, args: argparse.Namespace) -> None:
    await client.call("DELETE", f"/v1/tokens/{path_segment(args.id)}")
    _report(args, {"revoked": args.id}, f"Revoked {args.id}")


async def sign_in_link(client: Client, args: argparse.Namespace) -> None:
    link = f"{args.url}/#code={await client.sign_in_code()}"
    _report(args, {"link": link}, link)


async def erase(client: Client, args: argparse.Namespace) -> None:
    await client.call("DELETE", f"/v1/patients/{path_segment(args.patient)}")
    _report(args, {"erased": args.patient}, f"Erased {args.patient}")


async def export_audit(client: Client, args: argparse.Namespace) -> None:
    after, heading = args.after or "0-0", sheet(_COLUMNS, [])
    unwritten = heading
    while after:
        query = {"after": after} | ({"patient_id": args.patient} if args.patient else {})
        page = await client.call("GET", f"/v1/audit?{urlencode(query)}")
        if args.json:
            for entry in page["entries"]:
                print_json(entry)
        else:
            sys.stdout.buffer.write(unwritten + sheet(_COLUMNS, map(_row, page["entries"]))[len(heading) :])
        after, unwritten = page["next"], b""


def new_key(_: argparse.Namespace) -> int:
    say(encryption_keys.new_key())
    return 0


def reseal(args: argparse.Namespace) -> int:
    settings = Settings.from_environment()
    if not (url := args.redis or settings.redis):
        raise OperationError("name Redis with --redis or WHOSEBEAT_REDIS; for `up`, use --rotate-key")
    sealing.use_keys(encryption_keys.read_keys(settings, args.data_dir or default_data_dir()))

    async def connected() -> tuple[int, int]:
        async with await redis_client.connect(url, settings) as redis:
            return await encryption_keys.reseal(redis)

    moved, damaged = asyncio.run(connected())
    say(f"Moved {moved} values to key {sealing.key_ids()[0]}; Redis needs no other now")
    if damaged:
        note(f"{damaged} values are damaged, and were left as they are", "yellow")
    return 1 if damaged else 0


def _report(args: argparse.Namespace, content: object, line: str) -> None:
    if args.json:
        print_json(content)
    else:
        say(line)


def _token_line(token: dict[str, Any]) -> str:
    wards = ", ".join(token["wards"]) if token["wards"] else "every ward"
    until = token["expires_at"][:16].replace("T", " ")
    return f"{token['id']}  {token['role']:<9}  until {until} UTC  {token['name']} ({wards})"


def _row(entry: dict[str, Any]) -> list[Cell]:
    details = ", ".join(f"{name}: {text}" for name, text in entry["details"].items())
    return [*(entry[name] for name in _COLUMNS[:-1]), details]
