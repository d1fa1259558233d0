"""Judges a window of a stream that claims a patient, by the model in `explanations`."""

import math
from dataclasses import replace
from functools import cached_property

from whosebeat.matching import evidence, reasons
from whosebeat.matching.comparing import NEAR_COPY, Fit
from whosebeat.matching.evidence import Average
from whosebeat.matching.explanations import (
    STRANGER_WITHIN_S,
    SURE,
    TWIN,
    WEIGHTS,
    WINDOWS_FOR_STRANGER,
    Before,
    Probabilities,
    probabilities,
)
from whosebeat.matching.gallery import Matches
from whosebeat.matching.judgement import CHECK_AFTER_DOUBT_S, Judgement
from whosebeat.matching.others import Other
from whosebeat.matching.patients import Known
from whosebeat.matching.reversal import likeliest_reversal
from whosebeat.matching.rhythm import Rhythm
from whosebeat.matching.stays import Stay
from whosebeat.matching.verdicts import Status, Verdict
from whosebeat.signal.leads import in_standard_order
from whosebeat.signal.quality import Fault

_DROP = 2.5  # In the log of `Fit.same`: a fall that makes a stream look across the ward.
_WINDOWS_TO_LEARN = 3  # The other streams' evidence comes a window late.
_TINY = 1e-9


class ClaimJudgement(Judgement):
    def verdict(self) -> Verdict:
        state, window = self.state, self.window
        assert state.claimed is not None
        self.claimed = state.claimed
        self.stay = self.bed.ward.stay(self.claimed) if self.bed else state.stay
        if state.vouched:
            self._take_answer()
        if self.whole:
            state.since_break_s += self.length_s
        self.known = Known.of(self.claimed, self.stay, self.gallery, window.leads)
        if not window.leads:
            return self._without_beats()
        fit = self._fit()
        return self._weigh(fit) if fit else self._without_reference()

    @cached_property
    def _matches(self) -> Matches:
        return self.gallery.search(self.window)

    @cached_property
    def _support(self) -> float | None:
        """What the enrollment alone says."""
        if not self.known.enrolled:
            return None
        return evidence.support(self._matches.of(self.claimed), self._matches.rivals(self.claimed))

    def _fit(self) -> Fit | None:
        state, known = self.state, self.known
        unbroken = state.before is Before.RAN_ON and not state.doubt_s
        if unbroken and known.stay:
            same = known.comparer.same(self.window, known.stay.joined_shapes)
            if same is not None and same >= NEAR_COPY:
                return Fit(same)
        # Ectopic beats are too alike between people to end an alarm.
        fit = known.fit(self.window, variants=not state.alarm)
        if unbroken and known.stay and state.last and state.last.leads != self.window.leads:
            # A lead has joined or left, and the leads that stayed on decide. With none, nothing has changed.
            likeness = self.likeness_to_last()
            return Fit(max(fit.same if fit else 0.0, NEAR_COPY / 10 if likeness is None else likeness))
        if fit is None and known.stay and not self._lost_leads():
            return Fit()._replace(moved=1.0 * (state.before is not Before.RAN_ON))
        return fit

    def _weigh(self, fit: Fit) -> Verdict:
        state, known = self.state, self.known
        before = state.before if known.stay else Before.NOTHING
        weights, same = WEIGHTS[before], math.log(fit.same + _TINY)
        self.odds = weights.odds(fit)
        fell = fit.same < NEAR_COPY and same < state.usual.value - _DROP
        if not state.doubt_s and (fell or self.odds < SURE / (1 - SURE)):
            state.changed_s = self.start_s
        if self.settled and before is Before.RAN_ON and not state.doubt_s:
            state.patient = state.other = Average()
            return self._recognise(fit, before)

        likeness = self.likeness_to_last() if state.patient.windows else None
        if (
            likeness is None
            or likeness < 1
            or (before is Before.RAN_ON and not state.doubt_s and not state.other_id)
        ):
            state.patient = state.other = Average()
        own = weights.of(fit)
        if not self.odds > NEAR_COPY and self.around.is_second_monitor(state.courses, self.claimed):
            own = max(own, 10 * (weights.altered + weights.stranger))
        other = self._twin() or self.around.likeliest(
            self.window, known, self._matches, weights, self.claimed, state.former
        )
        state.patient = state.patient.including(math.log(own + _TINY))
        self._note_other(other)
        reversal = None
        if own < 4 * (weights.altered + weights.stranger) * 10:
            reversal = likeliest_reversal(
                self.window, known.enrolled + list(known.stay.references[-1:] if known.stay else ())
            )
        undone = known.fit(reversal.corrected, variants=False) if reversal else None

        # Only just after a break can a misfit be somebody's of whom nothing is known.
        may_be_stranger = (
            state.patient.windows >= WINDOWS_FOR_STRANGER
            and (state.alarm or state.since_break_s <= STRANGER_WITHIN_S)
            and (state.emergency_s is None or state.emergency_s < state.changed_s - 60)
            and self.rhythm is Rhythm.ORDINARY
            and before is not Before.RAN_ON
        )
        anybody = weights.stranger + other.rest
        weighed = [
            math.exp(state.other.value),
            anybody * may_be_stranger,
            weights.reversed * weights.of(undone) if undone else 0.0,
            weights.altered + anybody * (not may_be_stranger),
        ]
        # One good window does not outweigh its stretch, and good ones are no credit for a bad one.
        average = math.exp(state.patient.value)
        least, most = probabilities(min(average, math.e * own), *weighed), probabilities(average, *weighed)
        needed = SURE if not state.alarm else 0.9
        if least.patient >= needed and not (
            state.alarm and self.rhythm is Rhythm.ALARMING and fit.same < NEAR_COPY
        ):
            if known.stay or self._confirms(fit):
                return self._recognise(fit, before)
        if reversal and most.reversed >= SURE and self.rhythm is Rhythm.ORDINARY:
            self._doubt(alarm=False)
            return self.poor(Fault.REVERSED, reasons.reversed_electrodes(reversal.description, self.claimed))
        return self._not_recognised(most, may_be_stranger, weights.windows_for_other, before)

    def _not_recognised(
        self, chances: Probabilities, may_be_stranger: bool, windows: int, before: Before
    ) -> Verdict:
        state = self.state
        named = chances.other >= SURE
        refuted = (named and state.other.windows >= windows) or (
            may_be_stranger and chances.somebody_else >= SURE
        )
        if (
            not named
            and self.rhythm is not Rhythm.ORDINARY
            and not (state.alarm and self.rhythm is Rhythm.NOISY)
        ):
            state.patient = state.other = Average()
            return self.unjudged()
        # One swap is one alarm: it stands, unless a break has brought a signal that may be the patient's.
        lifted = before is not Before.RAN_ON and state.since_break_s <= self.length_s and self.odds > 0.5
        self._doubt(alarm=refuted or (state.alarm and not lifted))
        if state.alarm:
            likelier = state.other_id if named else None
            return self.say(
                Status.MISMATCH,
                likelier,
                reasons.mismatch(self.claimed, likelier, state.doubt_s),
                self._support,
            )
        reason = reasons.undecided(self.claimed, state.doubt_s, changed=self.known.stay is not None)
        return self.say(Status.PENDING, None, reason, self._support)

    def _without_reference(self) -> Verdict:
        """Nothing is known of the patient on these leads. What is there is taken for them, if it may be."""
        state, claimed = self.state, self.claimed
        if lost := self._lost_leads():
            return self.unjudged(lost)
        likeness = self.likeness_to_last()
        if likeness is not None and likeness < 1:
            state.patient, state.former = Average(), None
        state.patient = state.patient.including(0.0)
        if self._twin_alarm(likeness is None or likeness >= 1):
            return self._say_twin()
        rivals = self._matches.rivals(claimed)
        match = rivals.best_id if evidence.naming_odds(rivals) >= evidence.NAME else None
        match = None if match is None or self.around.is_elsewhere(match) else match
        if (
            match is None
            and self.rhythm is not Rhythm.ORDINARY
            and state.patient.windows < 2 * _WINDOWS_TO_LEARN
        ):
            return self.unjudged()
        if match is not None or (state.former is not None and self.learns_unenrolled):
            self._doubt(alarm=False)
            reason = reasons.not_enrolled(claimed, match) if match else reasons.new_name(claimed)
            return self.say(Status.UNKNOWN, match, reason)
        if not self.learns_unenrolled and claimed not in self.gallery:
            state.doubt_s, state.check = 0.0, False
            return self.say(Status.UNKNOWN, None, reasons.not_enrolled(claimed, None))
        self._clear_doubt()
        if state.patient.windows == 1:
            state.same_heart_since_s = self.start_s
        if state.patient.windows >= _WINDOWS_TO_LEARN and self.whole and not state.other_id:
            assert state.last is not None
            time_s = self.on_ward_clock(self.end_s)
            self._keep(Stay().with_reference(state.last, time_s).with_reference(self.window, time_s))
            state.before = Before.RAN_ON
        return self.say(Status.UNKNOWN, None, self._same_heart_reason(), followed=True)

    def _without_beats(self) -> Verdict:
        if self.whole and (self.state.alarm or not self.settled or self.state.unjudged_s < 60):
            if self._twin_alarm(False):
                return self._say_twin()
        return self.unjudged()

    def _twin(self) -> Other | None:
        """The same signal under two names is held against the stream that has less to show for its own."""
        state = self.state
        looks = state.alarm or self.start_s - state.changed_s < 120 or not self.window.leads
        twin = self.around.twin(state.courses, self.claimed) if looks else None
        if twin is None:
            return None
        recognised = self.odds >= SURE / (1 - SURE)
        changed_first = self.on_ward_clock(state.changed_s) < twin.changed_s - self.length_s
        spared = recognised > twin.recognised or (recognised == twin.recognised and changed_first)
        return None if spared else Other(twin.patient_id, TWIN, 0.0)

    def _twin_alarm(self, same_stretch: bool) -> bool:
        """For windows in which only the same signal on another stream can be evidence."""
        state, twin = self.state, self._twin()
        if twin is None:
            stands = state.alarm and same_stretch and state.since_break_s > self.length_s
            if self.window.leads and not stands:
                state.alarm, state.other_id = False, None
            return stands
        self._note_other(twin)
        return state.alarm or state.other.windows >= 2

    def _say_twin(self) -> Verdict:
        self._doubt(alarm=True)
        other_id = self.state.other_id
        return self.say(
            Status.MISMATCH, other_id, reasons.mismatch(self.claimed, other_id, self.state.doubt_s)
        )

    def _note_other(self, other: Other) -> None:
        state = self.state
        patient_id = other.patient_id if other.weight > 0.1 else None
        average = state.other if patient_id == state.other_id else Average()
        state.other, state.other_id = average.including(math.log(other.weight + _TINY)), patient_id

    def _lost_leads(self) -> dict[str, Fault]:
        """Leads on which the patient is known, and that are there but unusable."""
        template = self.gallery.get(self.claimed)
        known = [*(template.enrollments if template else ()), *(self.stay.references if self.stay else ())]
        leads = {lead for one in known for lead in one.leads}
        return {lead: fault for lead, fault in self.window.faults.items() if lead in leads}

    def _confirms(self, fit: Fit) -> bool:
        if self._support is None:
            return False
        if self._support >= evidence.CONFIRM:
            return True
        return (self.known.comparer.same(self.window, self.known.enrolled) or 0.0) >= NEAR_COPY

    def _recognise(self, fit: Fit, before: Before) -> Verdict:
        """Say that the patient is there, and learn what this window can safely teach."""
        state, stay = self.state, self.known.stay
        self.recognised = True
        self._clear_doubt()
        unmoved = before is Before.RAN_ON or fit.same >= NEAR_COPY
        by_stay = stay is not None and stay.confirmed and stay.enrollment == self._revision and unmoved
        state.confirmed = by_stay or (state.confirmed and unmoved) or self._confirms(fit)
        settles = unmoved or state.patient.windows >= _WINDOWS_TO_LEARN
        if stay is None and state.since_break_s <= self.length_s:
            settles = True
        if settles and self.whole:
            state.before, state.former = Before.RAN_ON, None
            state.usual = state.usual.including(min(math.log(fit.same + _TINY), 8.0), memory=8)
            self._learn(fit, moved=not unmoved)
        if state.confirmed:
            return self.say(
                Status.CONFIRMED, self.claimed, reasons.matches(self.claimed), self._support, followed=True
            )
        return self.say(Status.UNKNOWN, None, self._same_heart_reason(), self._support, followed=True)

    @property
    def _revision(self) -> int | None:
        template = self.gallery.get(self.claimed)
        return template.revision if template else None

    def _learn(self, fit: Fit, moved: bool) -> None:
        known, time_s = self.known, self.on_ward_clock(self.end_s)
        stay = known.stay or Stay(enrollment=known.revision)
        if known.stay is None or (moved and self.rhythm is not Rhythm.ALARMING):
            stay = stay.with_reference(self.window, time_s)
        elif self.rhythm is Rhythm.ORDINARY:
            last = self.state.last
            new_leads = last is not None and last.leads != self.window.leads and fit.same < 1e9
            if new_leads and (known.comparer.same(self.window, stay.joined_shapes) or 0.0) < 1:
                stay = stay.with_reference(self.window, time_s)
            stay = stay.taught(self.window, fit.same, known.comparer, time_s)
        if stay.confirmed != self.state.confirmed and known.enrolled:
            stay = replace(stay, confirmed=self.state.confirmed)
        if stay is not known.stay:
            self._keep(stay)

    def _take_answer(self) -> None:
        """Staff vouch for the heart that was there when they looked, or else for the next that is seen."""
        state = self.state
        seen = state.last if state.doubt_s and state.last else self.window
        known = Known.of(self.claimed, self.stay, self.gallery, seen.leads)
        about, state.vouched = state.vouched, None
        if about == "alarm" and known.enrolled:
            return  # An enrollment that refutes the claim is put right by enrolling again.
        self._clear_doubt()
        state.former, state.other_id, state.same_heart_since_s = None, None, None
        state.patient = state.other = state.usual = Average()
        if state.since_break_s > 0:
            state.before, state.changed_s = Before.RAN_ON, self.start_s - 120
        if not seen.leads:
            state.vouched = about if state.since_break_s > 0 else None
        elif self.learns_unenrolled or self.claimed in self.gallery:
            stay = known.stay if known.stay and about == "check" else Stay(enrollment=known.revision)
            self._keep(replace(stay.with_reference(seen, self.on_ward_clock(self.start_s)), confirmed=False))
            state.confirmed = False

    def _keep(self, stay: Stay) -> None:
        self.stay = stay
        if self.bed:
            self.bed.ward.keep(self.claimed, stay)
        else:
            self.state.stay = stay

    def _doubt(self, alarm: bool) -> None:
        state = self.state
        state.doubt_s, state.unjudged_s, state.confirmed = state.doubt_s + self.length_s, 0.0, False
        state.alarm, state.check = alarm, not alarm and (state.check or state.doubt_s >= CHECK_AFTER_DOUBT_S)
        if state.alarm or state.check:
            state.same_heart_since_s = None

    def _clear_doubt(self) -> None:
        state = self.state
        state.doubt_s, state.unjudged_s, state.alarm, state.check = 0.0, 0.0, False, False
        if state.same_heart_since_s is None:
            state.same_heart_since_s = self.start_s

    def _same_heart_reason(self) -> str:
        template = self.gallery.get(self.claimed)
        if template is None or self.known.enrolled:
            return reasons.same_heart(self.claimed, enrolled=template is not None)
        enrolled = in_standard_order(lead for one in template.enrollments for lead in one.leads)
        return reasons.no_common_lead(self.claimed, enrolled, self.window.leads)
