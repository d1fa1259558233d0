"""What came back, and whether that is a load held."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from whosebeat.signal.windows import WINDOW_S
from whosebeat_services.contracts.events import Identity
from whosebeat_services.operations.load.beds import LEADS_OFF_S, Bed

_CAUGHT_WITHIN_S = 60
_LEARNT_WITHIN_S = 60
_ENOUGH_RIGHT = 0.8  # Hard records have pending and poor windows. A broken system is far below this.
_MOST_GROWTH_S = 0.5


@dataclass(frozen=True)
class Findings:
    windows: int
    missing: int
    twice: int
    delay_s: dict[str, float | None]
    """From when a window's last chunk was due to be sent. None where the share falls among the missing."""
    late_by_minute: list[int]
    """Verdicts that came too late or never, by the minute of the run in which their window ended."""
    steady_verdicts: dict[str, int]
    """By status, of windows that carry the claimed patient."""
    steady_followed: int
    """Those of them that are confirmed or have the same heart as before, with no alarm and no check."""
    steady_beds_alarmed: int
    steady_beds_checked: int
    checks: int
    """How often a bed came to need one, swapped or not."""
    swaps: int
    swaps_caught: int
    problems: list[str]


class Tally:
    def __init__(self, beds: Sequence[Bed], duration_s: int, ramp_s: int = 10) -> None:
        self._beds = {bed.stream_id: (row, bed) for row, bed in enumerate(beds)}
        self._claiming = {bed.claimed: bed.stream_id for bed in beds}
        self._duration_s, self._ramp_s = duration_s, ramp_s
        self._delays_s = np.full((len(beds), int(duration_s // WINDOW_S)), np.inf)
        self._steady: Counter[str] = Counter()
        self._alarmed: set[str] = set()
        self._caught: set[str] = set()
        self._checked: set[str] = set()
        self._in_check: set[str] = set()
        self._twice = self._stray = self._followed = self._learning = self._checks = 0
        self.missing = self._delays_s.size

    def phase_s(self, row: int) -> float:
        """How much later than the first a bed starts. The windows of real beds do not end together."""
        return row * self._ramp_s / len(self._beds)

    def take(self, verdict: Identity, elapsed_s: float) -> None:
        if verdict.stream_id not in self._beds:
            return
        row, bed = self._beds[verdict.stream_id]
        window, rest_s = divmod(verdict.time_s - WINDOW_S, WINDOW_S)
        if (
            rest_s
            or not 0 <= window < self._delays_s.shape[1]
            or verdict.claimed_patient_id != bed.claimed.id
        ):
            self._stray += 1
        elif math.isfinite(self._delays_s[row, int(window)]):
            self._twice += 1
        else:
            self._delays_s[row, int(window)] = elapsed_s - self.phase_s(row) - verdict.time_s
            self.missing -= 1
            self._judge(bed, verdict)

    def findings(self, within_s: float) -> Findings:
        delays_s, third = self._delays_s, max(1, self._delays_s.shape[1] // 3)
        shown = {
            "median": _quantile(delays_s, 0.5),
            "p99": _quantile(delays_s, 0.99),
            "longest": _quantile(delays_s, 1),
            "median_of_first_third": _quantile(delays_s[:, :third], 0.5),
            "median_of_last_third": _quantile(delays_s[:, -third:], 0.5),
        }
        swapped = [bed for _, bed in self._beds.values() if bed.other is not bed.claimed]
        had_time = [bed for bed in swapped if bed.swap_at_s + _CAUGHT_WITHIN_S <= self._duration_s]
        checks = {
            f"{self.missing} windows got no verdict": self.missing,
            f"{self._twice} windows got a second verdict": self._twice,
            f"{self._stray} verdicts fit no window that was sent": self._stray,
            f"over 1% of the verdicts took more than {within_s:g} s": shown["p99"] > within_s,
            "the delay grew": shown["median_of_last_third"] > shown["median_of_first_third"] + _MOST_GROWTH_S,
            "too few true claims were confirmed or followed": self._followed
            < _ENOUGH_RIGHT * (self._steady.total() - self._learning),
            "too few swaps were caught": len(self._caught) < int(_ENOUGH_RIGHT * len(had_time) + 0.5),
        }
        return Findings(
            delays_s.size,
            self.missing,
            self._twice,
            {name: round(value, 3) if np.isfinite(value) else None for name, value in shown.items()},
            self._late_by_minute(within_s),
            dict(self._steady.most_common()),
            self._followed,
            len(self._alarmed),
            len(self._checked),
            self._checks,
            len(swapped),
            len(self._caught),
            [problem for problem, found in checks.items() if found],
        )

    def _late_by_minute(self, within_s: float) -> list[int]:
        rows, windows = np.nonzero(self._delays_s > within_s)
        ends_s = rows * self.phase_s(1) + (windows + 1) * WINDOW_S
        minutes = (self._duration_s + self._ramp_s - 1) // 60 + 1
        return np.bincount((ends_s // 60).astype(int), minlength=minutes).tolist()

    def _judge(self, bed: Bed, verdict: Identity) -> None:
        self._checks += verdict.needs_check and bed.stream_id not in self._in_check
        (self._in_check.add if verdict.needs_check else self._in_check.discard)(bed.stream_id)
        if bed.off_at_s < verdict.time_s <= bed.off_at_s + LEADS_OFF_S:
            return
        if verdict.time_s <= bed.swap_at_s:
            self._steady[verdict.status] += 1
            if verdict.status == "mismatch":
                self._alarmed.add(bed.stream_id)
            elif verdict.needs_check:
                self._checked.add(bed.stream_id)
            elif verdict.status == "confirmed" or verdict.same_heart_since:
                self._followed += 1
            elif verdict.status == "unknown" and verdict.time_s <= _LEARNT_WITHIN_S:
                self._learning += 1  # Neither right nor wrong: the patient is not enrolled, nor learnt yet.
        elif verdict.status == "mismatch" and verdict.time_s <= bed.swap_at_s + _CAUGHT_WITHIN_S:
            # An alarm on either bed of a pair brings staff to both.
            self._caught |= {bed.stream_id, self._claiming[bed.other]}


def _quantile(delays_s: np.ndarray, share: float) -> float:
    return float(np.quantile(delays_s, share, method="higher"))
