"""Downloads a data set from PhysioNet. A file gets its name only once its checksum is right."""

import asyncio
import fcntl
import hashlib
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from urllib.parse import quote, urlsplit

import aiohttp

from whosebeat.errors import InputError
from whosebeat.progress import Track, silent
from whosebeat_services.base.errors import OperationError

_SUMS = "SHA256SUMS.txt"
_SUM_LINE = re.compile(r"([0-9a-fA-F]{64}) [ *]?(.+)")
_MOST_SUMS_BYTES = 2**26
_MOST_FILE_BYTES = 2**32
_CONNECTIONS = 4
_PAUSES_S = (0.2, 1, 4)
_TIMEOUT = aiohttp.ClientTimeout(sock_connect=15, sock_read=60)


def fetch_data_set(mirror: str, name: str, version: str, target: Path, track: Track = silent) -> Counter[str]:
    """Return how many files were `downloaded`, and how many `kept`."""
    if not re.fullmatch(r"https?://[^\s\[\]/]\S*|https?://\[[\da-fA-F:]+\]\S*", mirror):
        raise InputError(f"--mirror must be an http or https address, not {mirror!r}")
    return asyncio.run(_fetch_set(f"{mirror.rstrip('/')}/{name}/{version}", target, track))


async def _fetch_set(base: str, target: Path, track: Track) -> Counter[str]:
    counts = Counter({"downloaded": 0, "kept": 0})
    # Ranges count bytes as they are stored, so nothing may be compressed on the way.
    headers = {"Accept-Encoding": "identity"}
    async with aiohttp.ClientSession(timeout=_TIMEOUT, headers=headers, trust_env=True) as session:
        listing = await _listing(session, f"{base}/{_SUMS}")
        sums = _parse_sums(listing)

        async def work(queue: Iterator[tuple[str, str]]) -> None:
            for name, digest in queue:
                kept = await _has_digest(target / name, digest)
                if not kept:
                    await _download(session, f"{base}/{quote(name)}", target / name, digest)
                counts["kept" if kept else "downloaded"] += 1

        target.mkdir(parents=True, exist_ok=True)
        with (target / _SUMS).open("ab") as own_sums:
            try:
                fcntl.flock(own_sums, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OperationError(f"another `datasets fetch` is writing to {target}") from None
            own_sums.truncate(0)
            own_sums.write(listing)
            queue = iter(track(list(sums.items()), target.name))
            try:
                async with asyncio.TaskGroup() as workers:
                    for _ in range(_CONNECTIONS):
                        workers.create_task(work(queue))
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None
    return counts


async def _listing(session: aiohttp.ClientSession, url: str) -> bytes:
    listing = bytearray()
    try:
        async with session.get(url, raise_for_status=True) as response:
            async for block in response.content.iter_any():
                listing += block
                if len(listing) > _MOST_SUMS_BYTES:
                    raise OperationError(f"{url} is too long to be a list of checksums")
    except (aiohttp.ClientError, TimeoutError) as error:
        raise OperationError(
            f"cannot get {url}: {_cause(error, url)}; check the network or --mirror"
        ) from None
    return bytes(listing)


def _parse_sums(listing: bytes) -> dict[str, str]:
    sums = {}
    for line in filter(str.strip, listing.decode(errors="replace").splitlines()):
        if not (found := _SUM_LINE.fullmatch(line)):
            raise OperationError(f"the server's {_SUMS} is not a list of checksums: it has {line[:60]!r}")
        name = PurePosixPath(found[2])
        if name.is_absolute() or ".." in name.parts or not name.parts or "\0" in found[2]:
            raise OperationError(f"the server's {_SUMS} names {found[2][:80]!r}, outside the data set")
        sums[str(name)] = found[1].lower()
    sums.pop(_SUMS, None)
    if not sums:
        raise OperationError(f"the server's {_SUMS} is empty")
    return sums


async def _has_digest(file: Path, digest: str) -> bool:
    def actual() -> str:
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    return file.is_file() and await asyncio.to_thread(actual) == digest


async def _download(session: aiohttp.ClientSession, url: str, file: Path, digest: str) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    part = file.with_name(f".{file.name}.part")
    for pause_s in (0, *_PAUSES_S):
        await asyncio.sleep(pause_s)
        try:
            await _complete(session, url, part)
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = _cause(error, url)
            if isinstance(error, aiohttp.ClientResponseError) and error.status in (401, 403, 404):
                break
            continue
        if await _has_digest(part, digest):
            part.replace(file)
            return
        part.unlink(missing_ok=True)
        cause = "its checksum is wrong"
    raise OperationError(f"cannot get {url}: {cause}. What arrived is kept; run this again to resume")


async def _complete(session: aiohttp.ClientSession, url: str, part: Path) -> None:
    held = part.stat().st_size if part.exists() else 0
    async with session.get(url, headers={"Range": f"bytes={held}-"} if held else {}) as response:
        if response.status == 416:  # Nothing is left to send; the checksum will tell.
            return
        response.raise_for_status()
        with part.open("ab" if response.status == 206 else "wb") as stream:
            async for block in response.content.iter_any():
                stream.write(block)
                if stream.tell() > _MOST_FILE_BYTES:
                    part.unlink()
                    raise OperationError(f"{url} is larger than any file of these data sets")


def _cause(error: Exception, url: str) -> str:
    if isinstance(error, aiohttp.ClientResponseError):
        return f"the server answered {error.status}"
    return f"no complete answer from {urlsplit(url).hostname} ({type(error).__name__})"
