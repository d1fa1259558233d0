"""A simulated ward on which nobody is enrolled, and things go wrong after two minutes."""

from datetime import datetime
from functools import cache

import numpy as np

import whosebeat as wb
from harness import START, bodies, eventually
from whosebeat.matching.verdicts import Verdict
from whosebeat.signal.synthetic import simulate_ecg

CHANGE_S, LENGTH_S = 120, 200


@cache
def heart(number):
    return simulate_ecg(number, 400)


def spliced(*parts):
    """Each part is a heart's number, or None for leads off, and from when to when it plays."""
    pieces = [heart(number or 0).slice(*span).samples * (1 if number else np.nan) for number, *span in parts]
    return wb.Recording(np.hstack(pieces), heart(0).fs, heart(0).leads)


@cache
def beds():
    back_s = CHANGE_S + 30
    return {
        "a": spliced((11, 0, CHANGE_S), (None, CHANGE_S, back_s), (12, back_s, LENGTH_S)),
        "b": spliced((12, 0, CHANGE_S), (None, CHANGE_S, back_s), (11, back_s, LENGTH_S)),
        "c": spliced((13, 0, CHANGE_S), (14, CHANGE_S, LENGTH_S)),
        "d": spliced((14, 0, CHANGE_S), (13, CHANGE_S, LENGTH_S)),
        "e": spliced((15, 0, CHANGE_S), (16, CHANGE_S - 1.2, LENGTH_S - 1.2)),
        "f": spliced((16, 0, LENGTH_S)),
    }


LAST = {"a": "b", "b": "a", "c": "d", "d": "c", "e": "f", "f": None}
"""Whose patient each bed ends with, in place of its own."""


def in_full(verdicts):
    """As `harness.findings`, with what a stay adds."""

    def from_service(one):
        since = one["same_heart_since"] and (datetime.fromisoformat(one["same_heart_since"]) - START)
        return Verdict(
            *(
                one[name]
                for name in ("time_s", "status", "patient_id", "claimed_patient_id", "reason", "cause")
            ),
            doubt_s=one["doubt_s"],
            same_heart_since_s=None if since is None else since.total_seconds(),
            needs_check=one["needs_check"],
        )

    return [from_service(one) if isinstance(one, dict) else one for one in verdicts]


def assert_ward_is_judged_as_in_the_library(system, ward):
    """As on a live ward, no bed is a whole window ahead of another."""
    recordings = {f"{ward} {name}": rec for name, rec in beds().items()}
    claims = {bed: f"patient of {bed}" for bed in recordings}
    for at_s in range(0, LENGTH_S, 10):
        for bed, rec in recordings.items():
            system.send(bed, bodies(rec.slice(at_s, at_s + 10), 5, at_s, patient_id=claims[bed], ward=ward))
        for bed in recordings:
            eventually(lambda bed=bed, at_s=at_s: (system.status(bed) or {}).get("time_s") == at_s + 10)
    expected = wb.monitor_ward(recordings, {}, claims)
    assert {bed: in_full(system.verdicts(bed, LENGTH_S)) for bed in recordings} == expected
    assert [own[-1].patient_id for own in expected.values()] == [
        claims.get(f"{ward} {other}") for other in LAST.values()
    ]
