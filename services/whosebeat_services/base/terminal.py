"""Printing. Results go to standard output and everything else to standard error.

Ids and names come from other people's systems, so they are never read as markup or as escape sequences.
`--help` imports this, so rich and msgspec are imported on first use.
"""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from whosebeat.progress import Track
from whosebeat_services.base.escaping import printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import Progress

T = TypeVar("T")


def say(line: str, style: str = "") -> None:
    from whosebeat_services.base.consoles import results

    _print(results, line, style)


def note(line: str, style: str = "") -> None:
    from whosebeat_services.base.consoles import notes

    _print(notes, line, style)


def _print(console: "Console", line: str, style: str) -> None:
    from rich.text import Text

    encodable = printable(line).encode(console.encoding, "backslashreplace").decode(console.encoding)
    console.print(Text(encodable, style), soft_wrap=True)


def print_json(content: object) -> None:
    """One line per call, flushed, so that a script can read along."""
    import msgspec

    sys.stdout.buffer.write(msgspec.json.encode(content) + b"\n")
    sys.stdout.buffer.flush()


def print_result(as_json: bool, content: object, line: str, style: str = "") -> None:
    if as_json:
        print_json(content)
    else:
        say(line, style)


def listed(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{label.replace('_', ' ')} {count}" for label, count in counts.items())


def progress_bar() -> "Progress":
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    from whosebeat_services.base.consoles import notes

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=notes,
        transient=True,
        redirect_stdout=False,
        disable=not notes.is_terminal,
    )


@contextmanager
def tracking() -> Iterator[Track]:
    """Show the library's long loops as progress bars."""

    with progress_bar() as progress:

        def track(items: Sequence[T], description: str, /) -> Iterator[T]:
            task = progress.add_task(description)
            yield from progress.track(items, task_id=task)
            progress.remove_task(task)

        yield track
