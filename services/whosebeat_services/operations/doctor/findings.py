"""What the doctor finds, and the part of it that concerns certificates."""

import asyncio
import ssl
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from cryptography import x509

_RENEW_WITHIN = timedelta(days=30)
_HANDSHAKE_S = 5


@dataclass(frozen=True)
class Finding:
    check: str
    status: Literal["ok", "warning", "failed"]
    message: str
    """Unless it is `ok`, it ends in the remedy."""


def expiry(what: str, certificates: Sequence[x509.Certificate], *, any_will_do: bool = False) -> Finding:
    """Of a chain, all of which must hold; or of a bundle of authorities, where an old one does no harm."""
    deciding = (max if any_will_do else min)(certificates, key=lambda one: one.not_valid_after_utc)
    begins, ends, now = deciding.not_valid_before_utc, deciding.not_valid_after_utc, datetime.now(UTC)
    if now < begins:
        message = f"{what} is not valid before {begins:%Y-%m-%d %H:%M} UTC; check this machine's clock"
        return Finding("certificate", "failed", message)
    if ends < now:
        return Finding("certificate", "failed", f"{what} expired on {ends:%Y-%m-%d}; renew it")
    if ends - now < min(_RENEW_WITHIN, (ends - begins) / 3):  # A short-lived one is renewed as late as that.
        return Finding("certificate", "warning", f"{what} expires on {ends:%Y-%m-%d}; renew it")
    return Finding("certificate", "ok", f"{what} is valid until {ends:%Y-%m-%d}")


async def served_expiry(what: str, host: str, port: int, context: ssl.SSLContext) -> list[Finding]:
    """Of the certificate that a server shows. Whether it can be reached is another check's concern."""
    with suppress(OSError):
        async with asyncio.timeout(_HANDSHAKE_S):
            _, writer = await asyncio.open_connection(host, port, ssl=context)
        shown = x509.load_der_x509_certificate(writer.get_extra_info("ssl_object").getpeercert(True))
        writer.transport.abort()
        return [expiry(f"that of {what} at {host}:{port}", [shown])]
    return []


def is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or (host.startswith("127.") and host.replace(".", "").isdigit())
