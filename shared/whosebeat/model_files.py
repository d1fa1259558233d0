"""A trained model's file: plain arrays and a format version, in NumPy's `.npz`."""

import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from whosebeat.errors import InputError


def save_arrays(path: Path, version: int, arrays: Mapping[str, Any]) -> None:
    unfinished = path.with_name(path.name + ".part")
    with unfinished.open("wb") as file:
        np.savez_compressed(file, version=version, **arrays)
    unfinished.replace(path)


@contextmanager
def open_arrays(path: Path, version: int, kind: str, command: str) -> Iterator[Mapping[str, np.ndarray]]:
    """A missing or wrong array, also one that the caller finds, leaves as an `InputError`."""
    try:
        with np.load(path, allow_pickle=False) as file:
            if file["version"] != version:
                raise ValueError(f"it has format version {file['version']}, not {version}")
            yield file
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a usable {kind} ({error}); make one with `{command}`") from None
