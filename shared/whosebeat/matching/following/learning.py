"""When a stream adds to its patient's stay. Nothing is learnt while in doubt."""

from dataclasses import dataclass, replace

from whosebeat.matching.comparing import Fit
from whosebeat.matching.evidence import Average
from whosebeat.matching.following.explanations import SURE_ODDS, Before
from whosebeat.matching.following.judgement import SETTLING_S, Judgement
from whosebeat.matching.following.patients import Known
from whosebeat.matching.following.rhythm import Rhythm
from whosebeat.matching.following.stays import Stay, clean_shapes
from whosebeat.methods.default import Features


@dataclass
class Learning:
    now: Judgement
    claimed: str

    @property
    def stay(self) -> Stay | None:
        return self.now.bed.ward.stay(self.claimed) if self.now.bed else self.now.state.stay

    @property
    def allowed(self) -> bool:
        return self.now.learns_unenrolled or self.claimed in self.now.gallery

    def known(self, window: Features) -> Known:
        return Known.of(self.claimed, self.stay if self.allowed else None, self.now.gallery, window.leads)

    def begin(self) -> None:
        """Take the last two windows, which are alike, for a patient of whom nothing was known."""
        now = self.now
        assert now.state.last is not None
        self._keep(
            Stay().with_reference(now.state.last, self._time_s).with_reference(now.window, self._time_s)
        )

    def from_window(self, known: Known, fit: Fit, *, moved: bool) -> None:
        """The window is the patient's; `moved` if on new electrodes."""
        state, window, rhythm = self.now.state, self.now.window, self.now.rhythm
        stay = known.stay or Stay(enrollment=known.revision)
        if known.stay is None or (moved and rhythm is not Rhythm.ALARMING):
            stay = stay.with_reference(window, self._time_s)
        elif rhythm is Rhythm.ORDINARY:
            # An electrode that fell off may have been put back elsewhere.
            joined = state.last is not None and not set(window.leads) <= set(state.last.leads)
            if (
                joined
                and clean_shapes(window)[0]
                and (known.comparer.same(window, stay.joined_shapes) or 0.0) < SURE_ODDS
            ):
                stay = stay.with_reference(window, self._time_s)
            stay = stay.taught(window, fit.same, known.comparer, self._time_s)
        if stay.confirmed != state.confirmed:
            stay = replace(stay, confirmed=state.confirmed)
        if stay is not known.stay:
            self._keep(stay)

    def from_staff(self) -> None:
        """Staff vouch for the heart that was there when they looked, or else for the next that is seen."""
        now, state = self.now, self.now.state
        seen = state.last if state.doubt_s and state.last else now.window
        known, about, state.vouched = self.known(seen), state.vouched, None
        if about == "alarm" and known.enrolled:
            return  # An enrollment that refutes the claim is put right by enrolling again.
        now.clear_doubt()
        state.former = state.other_id = state.same_heart_since_s = None
        state.patient = state.other = state.usual = Average()
        state.confirmed, unbroken = False, state.since_break_s > 0
        if unbroken:
            state.before, state.changed_s = Before.RAN_ON, now.start_s - SETTLING_S
        if seen is now.window and (not unbroken or now.rhythm in (Rhythm.ALARMING, Rhythm.NO_BEATS)):
            state.vouched = about if unbroken else None
        elif self.allowed:
            # After an alarm the stay was the wrong heart's.
            stay = known.stay if known.stay and about == "check" else Stay(enrollment=known.revision)
            self._keep(replace(stay.with_reference(seen, self._time_s), confirmed=False))

    @property
    def _time_s(self) -> float:
        return self.now.on_ward_clock(self.now.end_s)

    def _keep(self, stay: Stay) -> None:
        if self.now.bed:
            self.now.bed.ward.keep(self.claimed, stay)
        else:
            self.now.state.stay = stay
