"""How to read a file, and which part of it to use."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from whosebeat.errors import InputError

if TYPE_CHECKING:
    from whosebeat.recording import Recording


@dataclass(frozen=True)
class Excerpt:
    fs: float | None = None
    leads: list[str] | None = None
    unit: str | None = None
    start_s: float = 0
    duration_s: float | None = None

    def of(self, rec: "Recording", file: Path) -> "Recording":
        part = rec.slice(self.start_s, None if self.duration_s is None else self.start_s + self.duration_s)
        if not part.duration_s:
            raise InputError(f"--start is {self.start_s:g} s, but {file} lasts {rec.duration_s:g} s")
        return part
