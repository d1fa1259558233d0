"""Verdicts over time from a published method's scores.

The method says who fits and who is first. The papers never met a stranger, so the default method's
likelihood ratio stands guard: it can withhold a name, refute a claim that the method leaves undecided,
and tell noise or reversed electrodes from a swap. It never confirms or names anybody by itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

from whosebeat.matching.evidence import CONFIRM, NAME, naming_odds, support
from whosebeat.matching.following import follower, reasons
from whosebeat.matching.following.follower import SHORTEST_BREAK_S
from whosebeat.matching.following.judgement import CHECK_AFTER_DOUBT_S
from whosebeat.matching.following.ward import Bed
from whosebeat.matching.gallery import Matches
from whosebeat.matching.hosted.describing import Described
from whosebeat.matching.hosted.gallery import Candidate, FittedGallery
from whosebeat.matching.verdicts import Status, Verdict
from whosebeat.signal.quality import describe_faults

_WINDOWS_WITH_RIVAL, _WINDOWS_ALONE = 2, 3
_PENDING_WINDOWS = 3
_LIKELIER, _REJECT = 1.0, -3.0  # Log odds.
_MEMORY_S = 3600.0


@dataclass(frozen=True)
class Tally:
    """What is known of a stream since it last matched. It names a patient, so it is health data."""

    claimed: str | None = None
    revision: int | None = None
    """Of the claimed patient's template."""
    end_s: float = 0.0
    unmatched: int = 0
    against: int = 0
    """Windows that spoke against the claim since the method last accepted it."""
    doubt_s: float = 0.0
    alarm: bool = False
    vouched: bool = False
    """Staff have answered the check, and there has been no break since."""

    @property
    def needs_check(self) -> bool:
        return self.doubt_s >= CHECK_AFTER_DOUBT_S and not (self.alarm or self.vouched)

    def answered(self, about: str) -> "Tally":
        return replace(self, vouched=about == "check")

    def renamed(self, old_id: str, new_id: str) -> "Tally":
        return self

    def without(self, is_erased: Callable[[str | None], bool]) -> "Tally | None":
        return None if is_erased(self.claimed) else self


def follow(
    state: Tally | None,
    window: Described,
    gallery: FittedGallery,
    claimed: str | None,
    start_s: float,
    end_s: float,
    bed: Bed | None = None,
) -> tuple[Tally, Verdict]:
    """A published method judges each bed alone, and learns nothing during the stay."""
    template = gallery.get(claimed) if claimed is not None else None
    fresh = Tally(claimed, template.revision if template else None, end_s)
    if (
        state is None
        or (state.claimed, state.revision) != (fresh.claimed, fresh.revision)
        or abs(start_s - state.end_s) > _MEMORY_S
    ):
        state = fresh
    outline = window.screened.outline
    if (
        state.vouched
        and max(abs(start_s - state.end_s), outline.off_s[1] if outline else 0) >= SHORTEST_BREAK_S
    ):
        state = replace(state, vouched=False, doubt_s=0.0)

    after = state
    if window.lack:
        status, patient_id, reason = Status.POOR_SIGNAL, None, window.lack.reason
    elif claimed is not None and template is not None:
        after, status, patient_id, reason = _check(state, window, gallery, claimed, end_s - start_s)
    else:
        after, status, patient_id, reason = _search(state, window, gallery)

    if patient_id is None or status is Status.MISMATCH:
        _, guard = follower.follow(None, window.screened, gallery, claimed, start_s, end_s)
        if guard.status is Status.POOR_SIGNAL:
            return state, replace(guard, doubt_s=state.doubt_s, needs_check=state.needs_check)
    reason = f"{reason} {describe_faults(window.screened.faults)}".rstrip()
    cause = window.lack.cause.value if window.lack else None
    return replace(after, end_s=end_s), Verdict(
        end_s, status, patient_id, claimed, reason, cause, after.doubt_s, needs_check=after.needs_check
    )


def _check(
    state: Tally, window: Described, gallery: FittedGallery, claimed: str, length_s: float
) -> tuple[Tally, Status, str | None, str]:
    scored = map(gallery.candidates, window.descriptions)
    candidates = next((found for found in scored if claimed in found), None)
    if candidates is None:
        leads = " or ".join(", ".join(description.leads) for description in window.descriptions)
        reason = f"This method compares {leads}, and cannot use {claimed}'s enrollment there. Enroll again."
        return state, Status.UNKNOWN, None, reason

    guard, own = gallery.search(window.screened), candidates[claimed]
    plausibility = support(guard.of(claimed), guard.rivals(claimed))
    best = _named(candidates, guard, _LIKELIER)
    rival = best if best not in (None, claimed) and _beats(candidates[best], own) else None
    if rival is None and own.fit >= 1 and plausibility >= CONFIRM:
        return Tally(claimed, state.revision), Status.CONFIRMED, claimed, reasons.matches(claimed)

    refuted = rival is not None or own.fit <= -1 or (own.fit < 1 and plausibility <= _REJECT)
    against = state.against + 1 if refuted else 0 if own.fit >= 1 else state.against
    # An alarm stands until the patient is confirmed: one swap is one alarm.
    alarm = state.alarm or against >= (_WINDOWS_WITH_RIVAL if rival else _WINDOWS_ALONE)
    state = replace(state, against=against, doubt_s=state.doubt_s + length_s, alarm=alarm)
    if alarm:
        return state, Status.MISMATCH, rival, reasons.mismatch(claimed, rival, state.doubt_s)
    return state, Status.PENDING, None, reasons.undecided(claimed, state.doubt_s, changed=False)


def _search(state: Tally, window: Described, gallery: FittedGallery) -> tuple[Tally, Status, str | None, str]:
    """Each patient is compared once, on the best leads that they were enrolled with."""
    seen: dict[str, Candidate] = {}
    match, guard = None, gallery.search(window.screened)
    for description in window.descriptions:
        if match is None and len(seen) < len(gallery):
            found = {name: one for name, one in gallery.candidates(description).items() if name not in seen}
            match, seen = _named(found, guard, NAME), seen | found
    state = replace(state, unmatched=0 if match else state.unmatched + 1)
    if state.claimed is not None:
        return state, Status.UNKNOWN, match, reasons.not_enrolled(state.claimed, match)
    if match is not None:
        return state, Status.IDENTIFIED, match, reasons.matches(match)
    if state.unmatched < _PENDING_WINDOWS and any(one.fit > -1 for one in seen.values()):
        return state, Status.PENDING, None, reasons.TOO_EARLY
    return state, Status.UNKNOWN, None, reasons.NOBODY


def _named(candidates: dict[str, Candidate], guard: Matches, least_odds: float) -> str | None:
    """The method's first choice among those who fit, unless the guard withholds the name."""
    fitting = [name for name, candidate in candidates.items() if candidate.fit >= 1]
    best = max(fitting, key=lambda name: candidates[name].rank, default=None)
    everyone = guard.rivals()
    return best if best == everyone.best_id and naming_odds(everyone) >= least_odds else None


def _beats(rival: Candidate, own: Candidate) -> bool:
    return own.fit < 1 or (rival.rank > own.rank and rival.fit > own.fit)
