"""How every Kafka client of ours gets in: TLS and SASL, and why a broker will not have it."""

import asyncio
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from aiokafka import errors
from aiokafka.conn import collect_hosts, create_conn
from aiokafka.protocol.metadata import MetadataRequest

from whosebeat_services.base import tls
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import Settings

MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_PROBE_MS = 4000
_FAILURES = (OSError, errors.KafkaError)


def security_options(settings: Settings | None) -> dict[str, Any]:
    """Keywords for any client of aiokafka or kafka-python. Raises `OperationError` for a wrong setting."""
    settings = settings or Settings()
    options: dict[str, Any] = {"security_protocol": "PLAINTEXT"}
    files = (settings.kafka_ca, settings.kafka_cert, settings.kafka_key)
    if settings.kafka_tls:
        options = {"security_protocol": "SSL", "ssl_context": tls.client_context("KAFKA_", *files)}
    elif any(files):
        raise OperationError("WHOSEBEAT_KAFKA_CA, _CERT and _KEY are for TLS; set WHOSEBEAT_KAFKA_TLS=1")
    mechanism = (settings.kafka_sasl_mechanism or "").upper()
    if not (mechanism or settings.kafka_user or settings.kafka_password):
        return options
    if mechanism not in MECHANISMS:
        raise OperationError(f"WHOSEBEAT_KAFKA_SASL_MECHANISM must be one of {', '.join(MECHANISMS)}")
    if not (settings.kafka_user and settings.kafka_password):
        raise OperationError("SASL needs both WHOSEBEAT_KAFKA_USER and WHOSEBEAT_KAFKA_PASSWORD")
    return options | {
        "security_protocol": "SASL_SSL" if settings.kafka_tls else "SASL_PLAINTEXT",
        "sasl_mechanism": mechanism,
        "sasl_plain_username": settings.kafka_user,
        "sasl_plain_password": settings.kafka_password,
    }


def refusal(servers: Sequence[str], options: Mapping[str, Any]) -> str | None:
    """Why the brokers turn these options away. None if one takes them, or if they are merely away. Blocks.

    Kafka's clients retry a wrong password or certificate as they do an outage, and do not tell which it was.
    """

    async def ask_all() -> str | None:
        found = None
        attempts = [_attempt(host, port, options) for host, port, _ in collect_hosts(list(servers))]
        for attempt in asyncio.as_completed(attempts):
            accepted, reason = await attempt
            if accepted:
                return None
            found = found or reason
        return found

    with ThreadPoolExecutor(1) as thread:  # The caller's may have an event loop already.
        return thread.submit(asyncio.run, ask_all()).result()


async def _attempt(host: str, port: int, options: Mapping[str, Any]) -> tuple[bool, str | None]:
    try:
        connection = await create_conn(host, port, request_timeout_ms=_PROBE_MS, **options)
    except _FAILURES as error:
        return False, await _cause(error, host, port, options)
    try:
        await connection.send(MetadataRequest([]))
    except _FAILURES as error:
        if isinstance(error, TimeoutError) or "sasl_mechanism" in options:
            return False, None
        return False, "it hangs up without a login; set WHOSEBEAT_KAFKA_SASL_MECHANISM, _USER and _PASSWORD"
    finally:
        connection.close()
    return True, None


async def _cause(error: Exception, host: str, port: int, options: Mapping[str, Any]) -> str | None:
    mechanism = options.get("sasl_mechanism")
    if isinstance(error, errors.UnsupportedSaslMechanismError):
        return f"it does not offer {mechanism}; correct WHOSEBEAT_KAFKA_SASL_MECHANISM"
    if isinstance(error, errors.IllegalSaslStateError):
        return "this listener has no SASL; unset WHOSEBEAT_KAFKA_SASL_MECHANISM, _USER and _PASSWORD"
    if isinstance(error, errors.SaslAuthenticationFailed):
        return f"it refused the login with {mechanism}; correct WHOSEBEAT_KAFKA_USER and _PASSWORD"
    if isinstance(error, ConnectionRefusedError | TimeoutError):
        return None
    if "ssl_context" not in options:
        return "this port speaks TLS; set WHOSEBEAT_KAFKA_TLS=1" if await tls.speaks_tls(host, port) else None
    if of_tls := tls.explain(error, "KAFKA_"):
        return of_tls
    with suppress(*_FAILURES):
        (await create_conn(host, port, request_timeout_ms=_PROBE_MS)).close()  # It sends no login.
        return "this port has no TLS; name the broker's TLS listener, or unset WHOSEBEAT_KAFKA_TLS"
    if await tls.speaks_tls(host, port):
        return "it hangs up after the handshake; it may want WHOSEBEAT_KAFKA_CERT and _KEY, or other ones"
    return None
