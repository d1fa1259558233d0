"""The folder in which `up` keeps its data, and leaves word for the clients on the same machine."""

import fcntl
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path

from whosebeat_services.base.errors import OperationError

_CONNECTION = "connection.json"
_CONNECTION_VERSION = 1


@dataclass(frozen=True)
class Connection:
    url: str
    ingest_url: str
    token: str


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Make the folder ours alone: two servers writing one Redis log would destroy it."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "lock").open("a")
    except OSError as error:
        raise OperationError(
            f"cannot keep data in {folder}: {error.strerror}; choose with --data-dir"
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OperationError(
                f"another whosebeat is running on {folder}; stop it, or choose another --data-dir"
            ) from None
        for name in ("redis", "kafka"):  # Health data, whatever the folder's own permissions are.
            (folder / name).mkdir(mode=0o700, exist_ok=True)
        try:
            yield
        finally:
            (folder / _CONNECTION).unlink(missing_ok=True)


def generated_token(folder: Path) -> str:
    """The folder's own admin token. It is kept, so gateways go on working after a restart."""
    path = folder / "admin-token"
    if not (path.exists() and path.read_text().strip()):
        write_private(path, secrets.token_hex(24).encode())
    return path.read_text().strip()


def write_connection(folder: Path, connection: Connection) -> None:
    write_private(
        folder / _CONNECTION, json.dumps({"version": _CONNECTION_VERSION, **asdict(connection)}).encode()
    )


def read_connection(folder: Path) -> Connection | None:
    try:
        fields = json.loads((folder / _CONNECTION).read_bytes())
        return Connection(**fields) if fields.pop("version") == _CONNECTION_VERSION else None
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        return None


def write_private(path: Path, data: bytes) -> None:
    """Write a file, whole or not at all, that only its owner can read."""
    draft = path.with_name(f"{path.name}.new")
    with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())  # A key that a power cut loses takes every template with it.
    draft.replace(path)
