"""What is said about one window of a stream."""

from dataclasses import dataclass, field
from enum import StrEnum


class Status(StrEnum):
    CONFIRMED = "confirmed"
    """The claim holds."""
    MISMATCH = "mismatch"
    """The claim does not hold."""
    IDENTIFIED = "identified"
    """There is no claim, and one clear match."""
    UNKNOWN = "unknown"
    """Nobody matches, or no enrollment shows who the claimed patient is."""
    PENDING = "pending"
    """There is too little evidence."""
    POOR_SIGNAL = "poor_signal"
    """The signal cannot be judged; `cause` says why."""


@dataclass(frozen=True)
class Verdict:
    time_s: float
    """The end of the window, in the signal's own time."""
    status: Status
    patient_id: str | None
    """The patient whom the signal matches, if any."""
    claimed_patient_id: str | None
    reason: str
    """Why, in words for the staff. It may name patients."""
    cause: str | None = None
    """For `poor_signal`, a value of `whosebeat.signal.quality.Fault`."""
    doubt_s: float = 0.0
    """For how long the signal has failed to bear out the claim."""
    support: float | None = field(default=None, compare=False)
    """This window's natural-log likelihood ratio for the claim against anybody else, if there is one."""
    same_heart_since_s: float | None = None
    """The signal time from which the stream is known to have carried one heart."""
    needs_check: bool = False
    """Doubt has lasted, with no alarm: somebody should look at the wristband and the device."""
