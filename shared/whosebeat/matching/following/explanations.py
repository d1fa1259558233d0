"""The follower's model: what may explain a window, and how likely each explanation is.

    probability of an explanation  =  its weight x its likelihood ratio / the sum of these over all

The ratios are fitted (`methods.default.placement`, `methods.default.calibration`). The weights depend on what
came before the window, and are set by hand, since no recording of real swaps exists to fit them on. Only
their proportions within a row count.
"""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from whosebeat.matching.comparing import Fit

SURE = 0.8
"""The one threshold: for an alarm, for recognising the patient, and for advice about electrodes."""
SURE_ODDS = SURE / (1 - SURE)


class Before(StrEnum):
    RAN_ON = "ran on"
    BREAK = "break"
    """The leads were off or the stream stopped; or it is a new stream, and the patient has a stay."""
    NOTHING = "nothing"
    """Only an enrollment is known."""


@dataclass(frozen=True)
class Weights:
    same: float
    """The patient, on the same electrodes."""
    moved: float
    """The patient, on other electrodes."""
    altered: float
    """The patient, whose heart has changed beyond recognition. Its ratio is 1."""
    stranger: float
    """Somebody of whom nothing is known. Its ratio is 1."""
    other_same: float
    other_moved: float
    """One other patient who is not on their own stream, on their last known electrodes and on others."""
    reversed: float
    """The patient, with electrodes exchanged; times `of`."""
    windows_for_other: int
    """How many windows in a row must point to another patient for an alarm."""

    def of(self, fit: Fit) -> float:
        return self.same * fit.same + self.moved * fit.moved

    def odds(self, fit: Fit) -> float:
        """For the patient, when no other patient is thought of."""
        return self.of(fit) / (self.altered + self.stranger)

    def of_other(self, fit: Fit) -> float:
        return self.other_same * fit.same + self.other_moved * fit.moved


# fmt: off
WEIGHTS = {
    #                       same  moved altered stranger  other: same, moved  reversed windows
    Before.RAN_ON:  Weights(3.0,  0.03, 1.0,     0.0,            0.5,  0.005, 0.002,   2),
    Before.BREAK:   Weights(2.0,  4.0,  0.5,    10.0,            0.35, 0.35,  0.01,    2),
    Before.NOTHING: Weights(0.3,  5.0,  0.05,    0.5,            0.01, 0.024, 0.02,    1),
}
# fmt: on

WINDOWS_FOR_STRANGER = 3
STRANGER_WITHIN_S = 120.0
"""Of signal since the break. A misfit that begins later began under electrodes that stayed on."""
ONE_LEAD = 4.0
"""Times the patient's weight against an alarm after a break: new electrodes can change a lead outright."""
EXCHANGE = 1.0
"""What it adds, for each unit of odds, that the other patient's stream shows our patient."""
BEYOND_DOUBT = 500.0
"""Odds for the patient at which no other patient is compared."""
STAYS_UNDER_ELECTRODES = 20.0
"""The odds that a patient is on their own stream, while it runs on and cannot be judged."""
SECOND_MONITOR = 10.0
"""The odds that it gives when the beats come with those of the same patient's other stream."""
TWIN = 1e7
"""The weighted ratio of the same signal on another patient's stream."""


class Probabilities(NamedTuple):
    patient: float
    other: float
    """Another patient who is recognised."""
    somebody_else: float
    """That one, or anybody."""
    reversed: float


def probabilities(
    patient: float, other: float, anybody: float, reversed_: float, altered: float
) -> Probabilities:
    """From weighted ratios."""
    total = patient + other + anybody + reversed_ + altered
    return Probabilities(patient / total, other / total, (other + anybody) / total, reversed_ / total)
