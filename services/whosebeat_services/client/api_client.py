"""The HTTP client that the commands and the demo use."""

import asyncio
import errno
import io
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

import aiohttp
import msgspec
import numpy as np
from yarl import URL

from whosebeat.recording import Recording
from whosebeat_services.base import tls
from whosebeat_services.base.errors import OperationError
from whosebeat_services.base.settings import (
    DEFAULT_PORTS,
    LOOPBACK,
    checked_token,
    default_data_dir,
    variable,
)
from whosebeat_services.contracts.dashboard_bodies import MergeList
from whosebeat_services.contracts.events import CloudEvent, Identity
from whosebeat_services.contracts.responses import Filed
from whosebeat_services.contracts.route_type import WAS_KNOWN
from whosebeat_services.local.data_folder import Connection, read_connection

_PATIENCE_S = 60
_TIMEOUT = aiohttp.ClientTimeout(sock_connect=5, sock_read=120)
_EVENTS_TIMEOUT = aiohttp.ClientTimeout(sock_connect=5, sock_read=20)  # Four missed keep-alives.
_EVENT_DECODER = msgspec.json.Decoder(CloudEvent)


class RefusedError(OperationError):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


def find_connection(url: str | None, ingest_url: str | None, folder: Path | None) -> Connection:
    """Flags come first, then variables, then what `up` left in its data folder."""
    url, ingest_url = _checked(url or variable("URL")), _checked(ingest_url or variable("INGEST_URL"))
    local = read_connection(folder or default_data_dir())
    if local and (url not in (None, local.url) or ingest_url not in (None, local.ingest_url)):
        local = None  # Its token is for its own addresses only.
    token = checked_token(variable("ADMIN_TOKEN")) or (local and local.token)
    if not token:
        raise OperationError(
            "set WHOSEBEAT_ADMIN_TOKEN to that system's token"
            if url or ingest_url
            else "found no running system. Start one with `whosebeat up` (and repeat its --data-dir here), "
            "or set WHOSEBEAT_URL and WHOSEBEAT_ADMIN_TOKEN"
        )
    if local:
        return Connection(local.url, local.ingest_url, token)
    url = url or f"http://{LOOPBACK}:{DEFAULT_PORTS['api']}"
    return Connection(url, ingest_url or str(URL(url).with_port(DEFAULT_PORTS["ingest"]).origin()), token)


def _checked(url: str | None) -> str | None:
    if url is None:
        return None
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username:
            return url.rstrip("/")
    raise OperationError(f"{url!r} is not an address such as http://127.0.0.1:8470")


def signal_body(rec: Recording, start: datetime, **labels: str | None) -> bytes:
    # A nanovolt is far below any ECG's resolution, and halves the length of the text. NaN becomes null.
    samples = np.round(rec.samples.astype(np.float64), 6).tolist()
    body = {"start": start, "fs": rec.fs, "leads": rec.leads, "unit": "mV", "samples": samples}
    return msgspec.json.encode(body | {name: text for name, text in labels.items() if text is not None})


class Client:
    """Use it with `async with`. Raises `OperationError` when the system is away or says no."""

    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._reached: set[str] = set()

    async def __aenter__(self) -> "Client":
        headers = {"Authorization": f"Bearer {self.connection.token}", "Content-Type": "application/json"}
        authority = variable("CA")
        connector = aiohttp.TCPConnector(ssl=tls.client_context("", authority) if authority else True)
        self._session = aiohttp.ClientSession(headers=headers, timeout=_TIMEOUT, connector=connector)
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def enroll(self, patient_id: str, body: bytes) -> dict[str, Any]:
        path = f"/v1/patients/{path_segment(patient_id)}/enrollments"
        return msgspec.json.decode(await self._request("POST", self.connection.url, path, body))

    async def file_ecg(self, patient_id: str, rec: Recording, acquired: datetime) -> Filed:
        """Enroll an ECG from a cart, unless it must be held for review. It is safe to repeat."""
        path = f"/v1/patients/{path_segment(patient_id)}/enrollments/feed"
        answer = await self._request("POST", self.connection.url, path, signal_body(rec, acquired))
        return msgspec.json.decode(answer, type=Filed)

    async def check(self, body: bytes) -> dict[str, Any]:
        return msgspec.json.decode(await self._request("POST", self.connection.url, "/v1/checks", body))

    async def call(self, method: str, path: str, content: object = None) -> Any:
        """Send JSON to the api, and return its answer, if any."""
        body = None if content is None else msgspec.json.encode(content)
        answer = await self._request(method, self.connection.url, path, body)
        return msgspec.json.decode(answer) if answer else None

    async def sign_in_code(self) -> str:
        """Return a code that signs one browser in, within an hour. It belongs in a link's fragment."""
        return (await self.call("POST", "/v1/session/codes"))["code"]

    async def create_token(
        self, name: str, role: str, wards: list[str] | None, days: float
    ) -> dict[str, Any]:
        asked = {"name": name, "role": role, "wards": wards, "expires_in_s": round(days * 24 * 3600)}
        return await self.call("POST", "/v1/tokens", asked)

    async def tokens(self) -> list[dict[str, Any]]:
        return await self.call("GET", "/v1/tokens")

    async def revoke_token(self, token_id: str) -> None:
        await self.call("DELETE", f"/v1/tokens/{path_segment(token_id)}")

    async def merges(self, patient_id: str) -> MergeList:
        """A former id gives those of its survivor."""
        path = f"/v1/patients/{path_segment(patient_id)}/merges"
        return msgspec.json.decode(await self._request("GET", self.connection.url, path), type=MergeList)

    async def undo_merge(self, former_id: str) -> str:
        """Return the id that it was merged into."""
        if (patient_id := (await self.merges(former_id)).patient_id) == former_id:
            raise OperationError(f"{former_id} is not a former id; `whosebeat merges list` shows them")
        path = f"/v1/patients/{path_segment(patient_id)}/merges/{path_segment(former_id)}"
        await self._request("DELETE", self.connection.url, path)
        return patient_id

    async def report(self, start: datetime | None, end: datetime | None, form: str) -> bytes:
        """The safety report, as `json` or `csv`."""
        period = {name: time.isoformat() for name, time in (("from", start), ("to", end)) if time}
        query = urlencode(period | {"format": form})
        return await self._request("GET", self.connection.url, f"/v1/report?{query}")

    async def erase(self, patient_id: str) -> bool:
        """Return whether the id was known."""
        path = f"/v1/patients/{path_segment(patient_id)}"
        headers, _ = await self._exchange("DELETE", self.connection.url, path, None)
        return headers.get(WAS_KNOWN) != "false"

    async def audit_pages(
        self, after: str | None, patient_id: str | None
    ) -> AsyncIterator[list[dict[str, Any]]]:
        after = after or "0-0"
        while after:
            query = {"after": after} | ({"patient_id": patient_id} if patient_id else {})
            page = await self.call("GET", f"/v1/audit?{urlencode(query)}")
            yield page["entries"]
            after = page["next"]

    async def send_chunk(self, stream_id: str, body: bytes) -> None:
        await self._request(
            "POST", self.connection.ingest_url, f"/v1/streams/{path_segment(stream_id)}/chunks", body
        )

    async def require_ingest(self) -> None:
        await self._request("GET", self.connection.ingest_url, "/readyz")

    async def status(self, stream_id: str) -> Identity | None:
        try:
            data = await self._request("GET", self.connection.url, f"/v1/streams/{path_segment(stream_id)}")
        except RefusedError as error:
            if error.status == 404:
                return None
            raise
        return msgspec.json.decode(data, type=Identity)

    async def events(
        self,
        stream_ids: Sequence[str],
        on_connection: Callable[[bool], None],
        on_gap: Callable[[], None] = lambda: None,
    ) -> AsyncIterator[Identity]:
        """Yield verdicts without end. After a lost connection it carries on where it was.

        `on_gap` is called where verdicts were missed that the system no longer has.
        """
        query = urlencode([("stream_id", stream_id) for stream_id in stream_ids])
        url = URL(f"{self.connection.url}/v1/events?{query}", encoded=True)
        headers: dict[str, str] = {}
        connected: bool | None = None
        while True:
            try:
                async with self._session.get(url, headers=headers, timeout=_EVENTS_TIMEOUT) as response:
                    if response.status != 503:
                        await _raise_if_refused(response)
                        on_connection(connected := True)
                        rest = b""
                        async for received in response.content.iter_any():
                            *whole, rest = (rest + received).split(b"\n\n")
                            for frame in map(_fields, whole):
                                if b"id" in frame:
                                    headers["Last-Event-ID"] = frame[b"id"].decode()
                                if frame.get(b"event") == b"gap":
                                    on_gap()
                                if b"data" in frame and b"event" not in frame:
                                    yield _EVENT_DECODER.decode(frame[b"data"]).data
            except (aiohttp.ClientError, TimeoutError) as error:
                if connected is None:
                    await _raise_if_tls_is_why(self.connection.url, error)
                    raise _unreachable(self.connection.url, error) from None
            if connected:
                on_connection(connected := False)
            await asyncio.sleep(1)

    async def _request(self, method: str, base: str, path: str, body: bytes | None = None) -> bytes:
        return (await self._exchange(method, base, path, body))[1]

    async def _exchange(
        self, method: str, base: str, path: str, body: bytes | None
    ) -> tuple[Mapping[str, str], bytes]:
        """Every request here is safe to repeat, so one that meets a busy or restarting service is."""
        deadline = time.monotonic() + _PATIENCE_S
        while True:
            try:
                url = URL(base + path, encoded=True)
                data = io.BytesIO(body) if body and len(body) > 2**20 else body  # Sent in pieces.
                async with self._session.request(method, url, data=data, allow_redirects=False) as response:
                    self._reached.add(base)
                    if response.status not in (429, 503) or time.monotonic() > deadline:
                        await _raise_if_refused(response)
                        return response.headers, await response.read()
            except (aiohttp.ClientError, TimeoutError) as error:
                if base not in self._reached:
                    await _raise_if_tls_is_why(base, error)
                # A port that accepts and then resets is a system that is handing it to its service.
                if isinstance(error, aiohttp.ClientOSError) and error.errno == errno.ECONNRESET:
                    self._reached.add(base)
                if base not in self._reached or time.monotonic() > deadline:
                    raise _unreachable(base, error) from None
            await asyncio.sleep(1)


def _fields(frame: bytes) -> dict[bytes, bytes]:
    """Those of one server-sent event."""
    return dict(line.strip().partition(b": ")[::2] for line in frame.split(b"\n"))


def path_segment(text: str) -> str:
    return quote(text, safe="").replace(".", "%2E")


async def _raise_if_tls_is_why(url: str, error: Exception) -> None:
    place = URL(url)
    if place.scheme == "https":
        reason = tls.explain(error, "")
    elif isinstance(error, aiohttp.ClientConnectorError | TimeoutError):
        reason = None
    else:
        secure = await tls.speaks_tls(place.raw_host or "", place.port or 0)
        reason = "that port speaks TLS; begin the address with https" if secure else None
    if reason:
        raise OperationError(f"cannot use {url}: {reason}") from None


def _unreachable(url: str, error: Exception) -> OperationError:
    return OperationError(
        f"no answer from {url} ({type(error).__name__}); start `whosebeat up`, or correct the address"
    )


async def _raise_if_refused(response: aiohttp.ClientResponse) -> None:
    if response.status < 300:
        return
    if response.status == 401:
        raise RefusedError(
            401, "the token was refused; it may have expired. Set WHOSEBEAT_ADMIN_TOKEN to one that holds"
        )
    try:
        message = msgspec.json.decode(await response.read())["error"]
    except (msgspec.DecodeError, KeyError, TypeError):
        message = f"{response.url.origin()} answered {response.status}; is that whosebeat?"
    raise RefusedError(response.status, str(message))
