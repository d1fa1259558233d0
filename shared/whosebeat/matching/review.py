"""A second look at an enrollment: filed under the wrong name, it would vouch for the wrong patient."""

from dataclasses import dataclass

from whosebeat.matching.evidence import NAME, naming_odds, support
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.templates import Template, foreign_shapes
from whosebeat.methods.default import extract_features
from whosebeat.signal.excerpts import beats_of

_UNLIKE = -1.0  # A warning costs a second look, not an alarm, so it comes sooner than a mismatch does.


@dataclass(frozen=True)
class EnrollmentWarning:
    kind: str
    """`contradicts_own`, `matches_other` or `changes_midway`."""
    message: str
    other_patient_id: str | None = None


def review_enrollment(gallery: Gallery, patient_id: str, template: Template) -> list[EnrollmentWarning]:
    """Compare a new template with the gallery, before it is stored."""
    warnings = []
    for enrollment in template.enrollments:
        if foreign_shapes(extract_features(beats_of(enrollment.excerpt.pieces()))).any():
            message = "The beats change partway; only the longer part is used. Check that it is one patient."
            warnings.append(EnrollmentWarning("changes_midway", message))
        matches = gallery.search(enrollment.features)
        rivals = matches.rivals(patient_id)
        if patient_id in gallery and support(matches.of(patient_id), rivals) <= _UNLIKE:
            message = (
                f"This ECG is unlike the earlier ones of {patient_id}. Check that it is the right patient."
            )
            warnings.append(EnrollmentWarning("contradicts_own", message))
        if naming_odds(rivals) >= NAME:
            message = (
                f"This ECG matches {rivals.best_id}. Check the wristband, and for a second registration."
            )
            warnings.append(EnrollmentWarning("matches_other", message, rivals.best_id))
    return list(dict.fromkeys(warnings))
