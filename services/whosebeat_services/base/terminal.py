"""Printing. Results go to standard output and everything else to standard error.

Ids and names come from other people's systems, so they are never read as markup or as escape sequences.
"""

import sys
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import msgspec
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.text import Text

from whosebeat.progress import Track

results = Console(markup=False, highlight=False, emoji=False)
notes = Console(markup=False, highlight=False, emoji=False, stderr=True)

_DIRECTION_OVERRIDES = frozenset("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069")


def printable(text: str) -> str:
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _DIRECTION_OVERRIDES
        else character
        for character in text
    )


def say(line: str, style: str = "") -> None:
    results.print(Text(_encodable(line, results), style), soft_wrap=True)


def note(line: str, style: str = "") -> None:
    notes.print(Text(_encodable(line, notes), style), soft_wrap=True)


def print_json(content: object) -> None:
    """One line per call, flushed, so that a script can read along."""
    sys.stdout.buffer.write(msgspec.json.encode(content) + b"\n")
    sys.stdout.buffer.flush()


def progress_bar(console: Console = notes) -> Progress:
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    )


def _encodable(line: str, console: Console) -> str:
    return printable(line).encode(console.encoding, "backslashreplace").decode(console.encoding)


T = TypeVar("T")


@contextmanager
def tracking() -> Iterator[Track]:
    """Show the library's long loops as progress bars."""

    with progress_bar() as progress:

        def track(items: Sequence[T], description: str, /) -> Iterator[T]:
            task = progress.add_task(description)
            yield from progress.track(items, task_id=task)
            progress.remove_task(task)

        yield track
