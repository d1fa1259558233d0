"""Checks the settings, the files that they name, and the services. It changes nothing."""

import difflib
import os
import re
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import aiohttp
from redis.exceptions import RedisError
from yarl import URL

from whosebeat.errors import InputError
from whosebeat_services.base import sealing, tls
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings, read_setting, variable
from whosebeat_services.local import catalog
from whosebeat_services.local.data_folder import read_connection
from whosebeat_services.local.locating import Located, is_running, locate
from whosebeat_services.operations.doctor.findings import Finding, expiry, is_loopback, served_expiry
from whosebeat_services.operations.doctor.kafka_checks import check_kafka
from whosebeat_services.operations.doctor.redis_checks import check_redis
from whosebeat_services.stores import encryption_keys

_OTHER_VARIABLES = ("URL", "INGEST_URL", "DATA", "DATA_DIR", "MODEL")
# Kubernetes sets these in every pod for a Service whose name starts with `whosebeat`.
_SERVICE_LINK = re.compile(r"(\w+_)?(SERVICE_(HOST|PORT\w*)|PORT_\d+_(TCP|UDP)\w*)")
_SHORTEST_TOKEN = 16


async def examine(folder: Path, **flags: Any) -> AsyncIterator[Finding]:
    for finding in _names():
        yield finding
    values = [_failure("settings", partial(read_setting, one.name.upper())) for one in fields(Settings)]
    for finding in filter(None, values):
        yield finding
    if any(values):
        return  # What the others would check is not what a service would use.
    system = locate(Settings.from_environment(**flags), folder)
    for finding in (*_settings(system.settings), *_certificates(system.settings), _keys(system)):
        yield finding
    for name, check in (("redis", check_redis), ("kafka", check_kafka), ("services", _services)):
        try:
            async for finding in check(system):
                yield finding
        except OperationError as error:
            yield Finding(name, "failed", str(error))
        except (RedisError, InputError) as error:
            yield Finding(name, "failed", f"{error}; see Redis's log, and the rights of its user")


def _failure(name: str, check: Callable[[], object]) -> Finding | None:
    try:
        check()
    except OperationError as error:
        return Finding(name, "failed", str(error))
    return None


def _names() -> Iterator[Finding]:
    known = [*(one.name.upper() for one in fields(Settings)), *_OTHER_VARIABLES]
    for name, value in sorted(os.environ.items()):
        prefix, _, rest = name.partition("_")
        if not difflib.get_close_matches(prefix.upper(), ["WHOSEBEAT"], cutoff=0.85):
            continue
        if (
            (prefix == "WHOSEBEAT" and rest in known)
            or _SERVICE_LINK.fullmatch(rest)
            or value[:6] == "tcp://"
        ):
            continue
        if meant := difflib.get_close_matches(rest.upper(), known, 1, cutoff=0.8):
            yield Finding(
                "settings", "failed", f"{name} is not a setting; did you mean WHOSEBEAT_{meant[0]}?"
            )
        else:
            yield Finding("settings", "warning", f"{name} is not a setting, and has no effect; unset it")


def _settings(settings: Settings) -> list[Finding]:
    checks = (partial(catalog.check_connections, name, settings) for name in catalog.NEEDS_TOKEN)
    found = list(dict.fromkeys(filter(None, (_failure("settings", check) for check in checks))))
    if (model := variable("MODEL")) and not Path(model).is_file():
        found.append(Finding("settings", "failed", f"WHOSEBEAT_MODEL ({model}) is not a file; correct it"))
    if settings.admin_token and len(settings.admin_token) < _SHORTEST_TOKEN:
        message = "WHOSEBEAT_ADMIN_TOKEN is short enough to guess; make one with `openssl rand -hex 24`"
        found.append(Finding("settings", "warning", message))
    if not (settings.tls_cert or is_loopback(settings.host)):
        message = (
            f"HTTP on {settings.host} has no TLS; set WHOSEBEAT_TLS_CERT and _KEY, or put a proxy in front"
        )
        found.append(Finding("settings", "warning", message))
    return found or [Finding("settings", "ok", "the values are valid")]


def _certificates(settings: Settings) -> Iterator[Finding]:
    for prefix, authority, cert, key in (
        ("TLS_", None, settings.tls_cert, settings.tls_key),
        ("", settings.ca, None, None),
        ("KAFKA_", settings.kafka_ca, settings.kafka_cert, settings.kafka_key),
        ("REDIS_", settings.redis_ca, settings.redis_cert, settings.redis_key),
        ("MLLP_", None, settings.mllp_cert, settings.mllp_key),
        ("MLLP_CLIENT_", settings.mllp_client_ca, None, None),
    ):
        if not (authority or cert or key):
            continue
        if failure := _failure("certificate", partial(tls.client_context, prefix, authority, cert, key)):
            yield failure
            continue
        for name, path in (("CA", authority), ("CERT", cert)):
            if path:
                yield expiry(f"WHOSEBEAT_{prefix}{name}", tls.certificates(path), any_will_do=name == "CA")


def _keys(system: Located) -> Finding:
    settings, path = system.settings, encryption_keys.key_file(system.settings, system.folder)
    if system.own_redis and not (system.has_redis or settings.encryption_keys or settings.key_file):
        return Finding("keys", "ok", "`up` makes one when it first starts")
    if failure := _failure(
        "keys", lambda: sealing.use_keys(encryption_keys.read_keys(settings, system.folder))
    ):
        return failure
    if not settings.encryption_keys and path.stat().st_mode & 0o004:
        return Finding("keys", "warning", f"every user of this machine may read {path}; chmod o-r it")
    return Finding("keys", "ok", f"{len(sealing.key_ids())} loaded; {sealing.key_ids()[0]} encrypts")


async def _services(system: Located) -> AsyncIterator[Finding]:
    urls = {"api": variable("URL"), "ingest": variable("INGEST_URL")}
    if not any(urls.values()) and is_running(system.folder) and (local := read_connection(system.folder)):
        urls = {"api": local.url, "ingest": local.ingest_url}
    context = tls.client_context("", system.settings.ca)
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=8)) as session:
        for name, url in urls.items():
            if not url:
                continue
            try:
                place = URL(url).with_user(None)
                async with session.get(place / "readyz", ssl=context, allow_redirects=False) as response:
                    state = dict(await response.json())
            except (aiohttp.ClientError, TimeoutError, ValueError, TypeError) as error:
                cause = tls.explain(error, "") or f"{type(error).__name__}; start it, or correct its address"
                yield Finding(name, "failed", f"no answer from {name}: {cause}")
                continue
            if state.get("ready"):
                yield Finding(name, "ok", f"{place} is ready")
            else:
                away = ", ".join(part for part, fine in state.items() if fine is False and part != "ready")
                yield Finding(name, "failed", f"{place} is not ready ({away}); see its log")
            if place.scheme == "https":
                for finding in await served_expiry(name, place.raw_host or "", place.port or 0, context):
                    yield finding
