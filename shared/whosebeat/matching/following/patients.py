"""All that is known of one patient's heart: the enrollments, and the stay."""

from dataclasses import dataclass

from whosebeat.matching.comparing import Comparer, Fit
from whosebeat.matching.following.stays import Stay
from whosebeat.matching.gallery import Gallery
from whosebeat.methods.default import Features
from whosebeat.methods.default.pairing import pairings

_VARIANT_WORTH = 0.2  # Ectopic beats are more alike between people than their usual ones are.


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
        ratios = (comparer.moved(window, self.enrolled), comparer.moved(window, stay.joined_references))
        if not (moved := [ratio for ratio in ratios if ratio is not None]):
            return None
        same = comparer.same(window, stay.joined_references + self.enrolled) or 0.0
        if variants and stay.variants:
            same = max(same, _VARIANT_WORTH * (comparer.same(window, stay.joined_shapes) or 0.0))
        return Fit(same, sum(moved) / len(moved))
