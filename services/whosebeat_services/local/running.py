"""Runs the whole system, or one service, until a signal stops it."""

import argparse
import asyncio
import logging
import os
import signal
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NoReturn, TypeVar

import uvloop

from whosebeat.progress import COMPILER_LISTENERS
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.logs import configure_logging
from whosebeat_services.base.reminder import Reminder
from whosebeat_services.base.settings import DEFAULT_PORTS, Settings
from whosebeat_services.base.terminal import print_json, say
from whosebeat_services.base.tuning import collect_less, interrupt_less, reuse_memory
from whosebeat_services.local.serve import hosted_service
from whosebeat_services.local.system import System, run_system

T = TypeVar("T")


def run_until_stopped(
    settings: Settings,
    folder: Path,
    port: int | None,
    ingest_port: int | None,
    rotate_key: bool,
    on_note: Callable[[str], None],
    on_ready: Callable[[System], None],
) -> None:
    configure_logging(logging.WARNING)
    ports = _port("api", port), _port("ingest", ingest_port)

    async def run() -> None:
        async with run_system(settings, folder, *ports, on_note, rotate_key) as system:
            on_ready(system)
            on_note("Ready. Ctrl-C stops it.")
            await asyncio.shield(system.failure)

    asyncio.run(until_stopped(run()))


def serve_and_exit(
    service: str, port: int | None, settings: Settings, on_note: Callable[[str], None]
) -> NoReturn:
    configure_logging()
    # A service writes only its log.
    COMPILER_LISTENERS[:] = [Reminder(logging.getLogger(__name__).info, "still compiling", "compiling")]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))  # While it starts there is nothing to finish.

    async def run() -> None:
        interrupt_less()
        collect_less()  # Also for a gallery, which is a million objects.
        async with hosted_service(service, _port(service, port), settings) as failure:
            collect_less()
            reuse_memory()
            await until_stopped(failure)

    code = 0
    try:
        uvloop.new_event_loop().run_until_complete(run())
    except OperationError as error:
        on_note(f"whosebeat: {error}")
        code = 2
    except Exception:
        logging.getLogger(__name__).exception("%s ends; unfinished messages will come again", service)
        code = 1
    # An orderly exit would cancel Faust's tasks, which may commit as they go, and wait for its thread.
    os._exit(code)


def _port(service: str, chosen: int | None) -> int:
    return DEFAULT_PORTS[service] if chosen is None else chosen


def settings_from(args: argparse.Namespace) -> Settings:
    names = ("kafka", "redis", "host", "method", "mllp_port", "mllp_allow", "silent", "silent_wards")
    flags = {name: value for name in names if (value := getattr(args, name, None)) not in (None, "")}
    return Settings.from_environment(**flags)


def announce(system: System, settings: Settings, folder: Path, as_json: bool) -> None:
    token = None if settings.admin_token else system.connection.token  # One that was given is not echoed.
    if as_json:
        print_json(
            {"services": system.services, "kafka": system.kafka, "data_dir": str(folder), "token": token}
            | {"mllp_port": system.mllp_port}
        )
        return
    rows = {**system.services, "kafka": system.kafka or "none (embedded)", "data": str(folder)}
    rows["method"] = settings.method
    if settings.silent or settings.silent_wards:
        rows["silent trial"] = "every ward" if settings.silent else str(settings.silent_wards)
    if system.mllp_port:
        rows["mllp"] = f"{settings.host}, port {system.mllp_port}"
    for name, value in rows.items():
        say(f"  {name:<14}{value}")
    if token:
        say(f"  {'token':<14}WHOSEBEAT_ADMIN_TOKEN={token}")


async def until_stopped(work: Awaitable[T]) -> T | None:
    """Run `work`, and cancel it on Ctrl-C or a request to end. More signals do not cut its clean-up short."""
    task = asyncio.ensure_future(work)
    stopped = False

    def stop() -> None:
        nonlocal stopped
        if not stopped:
            task.cancel()
        stopped = True

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # Under nohup it is.
        numbers.append(signal.SIGHUP)
    for number in numbers:
        asyncio.get_running_loop().add_signal_handler(number, stop)
    try:
        return await task
    except asyncio.CancelledError:
        if not stopped:
            raise
        return None
