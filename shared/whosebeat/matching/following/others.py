"""Who else a window may be from: a patient of the ward, or anybody who is enrolled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from whosebeat.matching.comparing import Fit
from whosebeat.matching.evidence import FEWEST_CANDIDATES
from whosebeat.matching.following import twins
from whosebeat.matching.following.explanations import EXCHANGE, Weights
from whosebeat.matching.following.patients import Known
from whosebeat.matching.following.twins import Course
from whosebeat.matching.following.ward import Bed, Sighting
from whosebeat.matching.gallery import Gallery, Matches
from whosebeat.methods.default import Features

_STOPPED_S = 70.0  # A stream that has sent nothing for this long no longer shows where its patient is.
_CLOCK_SLACK_S = 0.5
_MOST_STREAMS = 64
_MOST_ENROLLED = 3
_WORTH_A_LOOK = 0.3


class Other(NamedTuple):
    patient_id: str | None
    """The likeliest."""
    weight: float
    """Their weighted ratio."""
    share: float = 1.0
    """Of all who were compared one by one. It is low where another looks just like them."""
    rest: float = 0.0
    """Of all other patients together."""


NOBODY = Other(None, 0.0)


@dataclass
class Surroundings:
    """The other streams and patients, as they were when a window began."""

    gallery: Gallery
    bed: Bed | None
    start_s: float
    """On the ward's clock."""

    @cached_property
    def streams(self) -> list[Sequence[Sighting]]:
        """Those that changed last come first."""
        if self.bed is None:
            return []
        found = self.bed.ward.streams(self.start_s + _CLOCK_SLACK_S)
        others = [seen for seen in found if seen[-1].stream_id != self.bed.stream_id]
        return sorted(others, key=lambda seen: (-seen[-1].changed_s, seen[-1].stream_id))

    def twin(self, courses: Sequence[Course], patient_id: str | None) -> Sighting | None:
        """A stream of another patient that carries the same signal."""
        named = [seen for seen in self.streams if seen[-1].patient_id not in (None, patient_id)]
        return twins.find_twin(courses, named)

    def is_second_monitor(self, courses: Sequence[Course], patient_id: str) -> bool:
        """Whether the patient is recognised on another stream, whose beats come with ours."""
        own = [seen for seen in self.streams if seen[-1].patient_id == patient_id and seen[-1].recognised]
        return bool(own) and twins.same_beats(courses, own)

    def is_elsewhere(self, patient_id: str | None) -> bool:
        return patient_id is not None and any(one.recognised for one in self._running(patient_id))

    def likeliest(
        self,
        window: Features,
        own: Known,
        weights: Weights,
        claimed: str,
        matches: Matches | None,
        former: str | None,
    ) -> Other:
        latest = (seen[-1] for seen in self.streams)
        on_ward = [one.patient_id for one in latest if not (one.steady and self._is_running(one))]
        near = dict.fromkeys([former, *on_ward[:_MOST_STREAMS]])
        enrolled, rest = matches.best(_MOST_ENROLLED, but=claimed) if matches else ([], 0.0)
        if self.bed:
            self.bed.ward.seek(self.bed.stream_id, enrolled)
        # However many are enrolled, together they are no likelier than a ward of them.
        dilution = FEWEST_CANDIDATES / max(FEWEST_CANDIDATES, len(self.gallery))
        found = {
            name: (1.0 if name in near else dilution) * self._weight(name, window, own, weights)
            for name in near | dict.fromkeys(enrolled)
            if name is not None and name != claimed
        }
        best, total = max(found, key=found.__getitem__, default=None), sum(found.values())
        anybody = dilution * weights.of_other(Fit(moved=rest))
        return (
            Other(best, found[best], found[best] / total, total - found[best] + anybody)
            if best and total
            else NOBODY._replace(rest=anybody)
        )

    def _weight(self, patient_id: str, window: Features, own: Known, weights: Weights) -> float:
        sightings = self._running(patient_id)
        if any(one.steady for one in sightings):
            return 0.0
        stay = self.bed.ward.stay(patient_id) if self.bed else None
        # Ectopic beats are too alike between people to name anybody.
        fit = Known.of(patient_id, stay, self.gallery, window.leads).fit(window, variants=False)
        weight = weights.of_other(fit) if fit else 0.0
        if sightings and weight < _WORTH_A_LOOK:
            return 0.0
        return weight * min((_absence(one, own, weights) for one in sightings), default=1.0)

    def _running(self, patient_id: str) -> list[Sighting]:
        if self.bed is None:
            return []
        found = self.bed.ward.whereabouts(patient_id, self.start_s + _CLOCK_SLACK_S)
        return [one for one in found if one.stream_id != self.bed.stream_id and self._is_running(one)]

    def _is_running(self, sighting: Sighting) -> bool:
        return self.start_s - sighting.end_s < _STOPPED_S


def _absence(there: Sighting, own: Known, weights: Weights) -> float:
    """How much a patient's own stream says that they have left it: most, if it shows our patient."""
    fit = own.fit(there.features, variants=False) if there.features else None
    exchanged = weights.odds(fit) if fit else 0.0
    if there.recognised and exchanged <= there.odds:
        return 0.0
    return (1 + EXCHANGE * exchanged) / (1 + there.odds)
