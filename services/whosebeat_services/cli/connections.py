"""How commands reach a system: clients and admins by its api, operators by its Redis and Kafka."""

import argparse
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from whosebeat_services.base.errors import OperationError, UnavailableError
from whosebeat_services.base.settings import Settings, default_data_dir
from whosebeat_services.cli.arguments import Commands, Handler, add_command, add_data_dir_flag, add_json_flag

if TYPE_CHECKING:
    from whosebeat_services.client.api_client import Client
    from whosebeat_services.local.locating import Located

ClientHandler: TypeAlias = Callable[["Client", argparse.Namespace], Awaitable[int | None]]
OperatorHandler: TypeAlias = Callable[[argparse.Namespace], Coroutine[Any, Any, int | None]]

_FINDING = """\
The system is the one that `whosebeat up` runs on this machine, unless --url or
WHOSEBEAT_URL names another. That one needs WHOSEBEAT_ADMIN_TOKEN."""


def connected(handler: ClientHandler) -> Handler:
    """Give the handler a client of the system that the flags name."""

    def run(args: argparse.Namespace) -> int | None:
        import asyncio

        from whosebeat_services.client.api_client import Client, find_connection

        connection = find_connection(args.url, getattr(args, "ingest_url", None), args.data_dir)

        async def with_client() -> int | None:
            async with Client(connection) as client:
                return await handler(client, args)

        return asyncio.run(with_client())

    return run


def add_client_command(
    commands: Commands, name: str, run: Handler, summary: str, details: str
) -> argparse.ArgumentParser:
    parser = add_command(commands, name, run, summary, f"{details}\n\n{_FINDING}")
    parser.add_argument("--url", help="the api's address")
    add_data_dir_flag(parser)
    add_json_flag(parser)
    return parser


def add_admin_command(
    commands: Commands, name: str, handler: ClientHandler, summary: str, details: str = ""
) -> argparse.ArgumentParser:
    parser = add_command(commands, name, connected(handler), summary, details)
    parser.add_argument("--url", help="the api's address, or WHOSEBEAT_URL; it needs WHOSEBEAT_ADMIN_TOKEN")
    add_data_dir_flag(parser)
    add_json_flag(parser)
    return parser


def add_operator_command(
    commands: Commands, name: str, handler: OperatorHandler, summary: str, details: str, *servers: str
) -> argparse.ArgumentParser:
    remedy = "run it again with --merge" if name == "restore" else "run it again"
    parser = add_command(commands, name, partial(_operate, handler, remedy), summary, details)
    if "kafka" in servers:
        parser.add_argument("--kafka", metavar="HOST:PORT", help="or WHOSEBEAT_KAFKA; else that of `up`")
    if "redis" in servers:
        parser.add_argument("--redis", metavar="URL", help="or WHOSEBEAT_REDIS; else that of `up`")
    add_data_dir_flag(parser)
    add_json_flag(parser)
    return parser


def server_flags(args: argparse.Namespace) -> dict[str, str | None]:
    return {name: getattr(args, name, None) or None for name in ("kafka", "redis")}


def located(args: argparse.Namespace) -> "Located":
    from whosebeat_services.local.locating import locate

    return locate(Settings.from_environment(**server_flags(args)), args.data_dir or default_data_dir())


def _operate(handler: OperatorHandler, remedy: str, args: argparse.Namespace) -> int | None:
    import asyncio
    import logging
    import signal

    from redis.exceptions import RedisError

    logging.disable()  # Kafka's clients log each attempt to connect; what comes of them is raised.
    # So that it too takes away a half-written file, and stops a Redis that was started.
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return asyncio.run(handler(args))
    except (RedisError, UnavailableError) as error:
        raise OperationError(f"Redis failed on the way ({error}); once it is well, {remedy}") from None
