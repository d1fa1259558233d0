"""What one stream's follower may know of the other streams, and of patients' stays.

All times here are on the ward's clock, which streams share. A window is judged only by the windows of other
streams that had ended when it began. Stays are used as they stand.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from whosebeat.matching.following.stays import Stay
from whosebeat.methods.default import Features

SIGHTINGS_KEPT = 6
"""Of each stream. Three are used; the rest let it be ahead of the stream that looks at it."""
MEMORY_S = 3600.0
"""For how long after a stream's last window its patient may still turn up in another bed of the ward."""


@dataclass(frozen=True, eq=False)
class Sighting:
    """What a stream showed in one window. It names a patient and holds signal, so it is health data."""

    stream_id: str
    patient_id: str | None
    """Who was claimed, or else identified."""
    start_s: float
    end_s: float
    waves: np.ndarray | None
    """`Outline.waves`"""
    rr_s: float | None
    odds: float
    """That the patient was there, by this stream's own evidence."""
    recognised: bool
    """Whether that was enough."""
    changed_s: float
    """When the stream last began, came back from a break, or changed its beats."""
    features: Features | None
    """Only while the stream is not steady, and has beats that can be compared."""
    steady: bool
    """The patient is recognised and nothing has changed lately, so they are in no other bed."""


class Ward(Protocol):
    """A stream's view of its ward. What it returns is not changed by the caller."""

    learns_unenrolled: bool

    def stay(self, patient_id: str) -> Stay | None: ...

    def keep(self, patient_id: str, stay: Stay) -> None:
        """Replace a patient's stay. It is called only when there is something new."""

    def report(self, sighting: Sighting) -> None:
        """Called once for every window."""

    def streams(self, until_s: float) -> Iterable[Sequence[Sighting]]:
        """For each stream of this ward, its sightings that ended by then, oldest first and at least one.

        It is asked only for a window that is not steady.
        """

    def seek(self, stream_id: str, patient_ids: Sequence[str]) -> None:
        """The stream will ask their `whereabouts`. A ward that is kept elsewhere fetches all at once."""

    def whereabouts(self, patient_id: str, until_s: float) -> Iterable[Sighting]:
        """The latest sighting, by then, of each stream on any ward that is taken to be this patient's."""


class Bed(NamedTuple):
    """A stream's place on a ward."""

    ward: Ward
    stream_id: str
    origin_s: float = 0.0
    """What the ward's clock read when the stream's own time was 0."""


class LocalWard:
    """One ward, in memory."""

    def __init__(self, *, learns_unenrolled: bool = True) -> None:
        self.learns_unenrolled = learns_unenrolled
        self._stays: dict[str, Stay] = {}
        self._sightings: dict[str, deque[Sighting]] = defaultdict(lambda: deque(maxlen=SIGHTINGS_KEPT))
        self._stream_ids: dict[str | None, dict[str, None]] = defaultdict(dict)

    def stay(self, patient_id: str) -> Stay | None:
        return self._stays.get(patient_id)

    def keep(self, patient_id: str, stay: Stay) -> None:
        self._stays[patient_id] = stay

    def report(self, sighting: Sighting) -> None:
        self._sightings[sighting.stream_id].append(sighting)
        self._stream_ids[sighting.patient_id][sighting.stream_id] = None

    def streams(self, until_s: float) -> Iterable[Sequence[Sighting]]:
        return filter(None, (ended_by(sightings, until_s) for sightings in self._sightings.values()))

    def seek(self, stream_id: str, patient_ids: Sequence[str]) -> None:
        """All are at hand."""

    def whereabouts(self, patient_id: str, until_s: float) -> Iterable[Sighting]:
        streams = (ended_by(self._sightings[name], until_s) for name in self._stream_ids.get(patient_id, ()))
        return (seen[-1] for seen in streams if seen and seen[-1].patient_id == patient_id)


def ended_by(sightings: Iterable[Sighting], until_s: float) -> list[Sighting]:
    return [one for one in sightings if until_s - MEMORY_S < one.end_s <= until_s]
