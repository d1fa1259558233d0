"""What a paper's method supplies.

`whosebeat.matching.hosted` does the rest: screening for poor signal, describing the enrollments, fitting
again when the gallery changes, and turning scores into verdicts over time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from whosebeat.recording import Recording


@dataclass(frozen=True, eq=False)
class Scores:
    """One probe against each person whom a scorer was fitted on, in their order. Both are finite."""

    rank: np.ndarray
    """The paper's own classifier: the highest is its answer. Only the order counts, though error rates
    are taken from it too, so it should mean the same from one probe to the next."""
    fit: np.ndarray
    """Whether it can be this person at all: +1 or more is yes, -1 or less is no, between is undecided.

    A classifier always names somebody; this is how a method says that nobody fits. It must hold with one
    person enrolled, so take it from a distance on a fixed scale (see `fit_from`), not from the rivals.
    """


Scorer: TypeAlias = Callable[[np.ndarray], Scores]
"""Scores all the rows of one probe together. It changes nothing, and may be called from any thread."""


class PublishedMethod(Protocol):
    """A paper's method, with no state of its own. `whosebeat.methods.registry` says where each is."""

    def choose_leads(self, usable: tuple[str, ...]) -> tuple[str, ...]:
        """Pick the leads to work on from one or more that passed screening, given in standard order.

        Raises `SignalError` naming the leads that are lacking. Probe and enrollments are then all
        described on these leads, and each set of leads gets a scorer of its own.
        """

    def describe(self, rec: Recording) -> np.ndarray:
        """Return finite float32 rows of shape (one or more, ...): a row per beat, image or recording.

        `rec` is raw, without gaps, at any rate from 100 Hz, and has exactly the chosen leads, in their
        order. It is a window or a piece of an enrollment: about 10 s, at times as little as 2 s. The shape
        of a row depends on the leads alone. Raises `SignalError` saying which beats or waves are lacking;
        the staff read it as the reason for `poor_signal`.
        """

    def fit(self, people: Sequence[np.ndarray]) -> Scorer:
        """Train on one or more people, each given as the rows of all their pieces, concatenated.

        It runs again after each enrollment or erasure, and must give the same result for the same input.
        """


def fit_from(distance: np.ndarray, accept: float, reject: float) -> np.ndarray:
    """Map distances to `Scores.fit`.

    Few strangers come closer than `accept`, and few of a patient's own windows lie beyond `reject`.
    """
    return 1 - 2 * (distance - accept) / (reject - accept)
