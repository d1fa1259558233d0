"""All that is known of one patient's heart: the enrollments, and the stay."""

from dataclasses import dataclass

from whosebeat.matching.comparing import Comparer, Fit
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.stays import Stay
from whosebeat.methods.default import Features
from whosebeat.methods.default.pairing import pairings


@dataclass(frozen=True, eq=False)
class Known:
    comparer: Comparer
    enrolled: list[Features]
    """The enrollments that have a lead in common with the window."""
    revision: int | None
    """Of their template, if there are any."""
    stay: Stay | None

    @classmethod
    def of(cls, patient_id: str, stay: Stay | None, gallery: Gallery, leads: tuple[str, ...]) -> "Known":
        template = gallery.get(patient_id)
        enrollments = template.enrollments if template else ()
        enrolled = [one.features for one in enrollments if pairings(leads, one.leads)]
        revision = template.revision if template and enrolled else None
        overruled = stay is not None and revision not in (None, stay.enrollment)
        return cls(gallery.comparer(patient_id), enrolled, revision, None if overruled else stay)

    def fit(self, window: Features, *, variants: bool = True) -> Fit | None:
        """None if nothing can be compared with the window."""
        stay, comparer = self.stay or Stay(), self.comparer
        shapes = stay.joined_shapes if variants else stay.joined_references
        ratios = (comparer.moved(window, self.enrolled), comparer.moved(window, stay.joined_references))
        if not (moved := [ratio for ratio in ratios if ratio is not None]):
            return None
        return Fit(comparer.same(window, shapes + self.enrolled) or 0.0, sum(moved) / len(moved))
