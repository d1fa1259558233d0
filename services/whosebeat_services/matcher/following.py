"""Judges the windows of one batch, in the order of their signal's time."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from heapq import merge
from typing import TypeAlias

from msgspec.structs import replace

from whosebeat.matching.following.judgement import SETTLING_S
from whosebeat.matching.following.stream_state import StreamState
from whosebeat.matching.following.ward import Bed
from whosebeat.matching.gallery import Gallery
from whosebeat.matching.verdicts import Status, Verdict
from whosebeat.methods.default import Features
from whosebeat.methods.default.space import place_ahead
from whosebeat.methods.registry import DEFAULT
from whosebeat.signal.windows import WINDOW_S
from whosebeat_services.base.clock import SECOND_US, now_us
from whosebeat_services.base.sealing import MissingKeyError
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts.active_method import method
from whosebeat_services.contracts.events import Identity
from whosebeat_services.contracts.messages import WindowInfo, WindowMessage
from whosebeat_services.contracts.redaction import ERASED
from whosebeat_services.contracts.stage import Record
from whosebeat_services.hosting.stages import dead_letter
from whosebeat_services.matcher.identities import next_identity, raises_notice
from whosebeat_services.matcher.redis_ward import Wards, WardView
from whosebeat_services.matcher.state import Followed
from whosebeat_services.stores import admissions
from whosebeat_services.stores.admissions import Survivor
from whosebeat_services.stores.beds import record_point
from whosebeat_services.stores.notice_beats import KeptBeat, KeptBeats, keep_beats
from whosebeat_services.stores.patient_wards import note_ward
from whosebeat_services.stores.redis_client import Command, Redis
from whosebeat_services.stores.staff_answers import StaffAnswer
from whosebeat_services.stores.stream_states import Loaded

Streams: TypeAlias = Mapping[str, Loaded[Followed]]
Window: TypeAlias = tuple[Record, WindowMessage]

# The monitor is seldom cleared at the moment of the discharge. One that goes on for longer has a patient.
_LEAVING_US = 15 * 60 * SECOND_US


@dataclass
class Following:
    redis: Redis
    streams: Streams
    gallery: Gallery
    wards: Wards
    answers: Mapping[str, StaffAnswer]
    settings: Settings
    questioned_us: Mapping[str, int]
    """Since when an ECG from the carts has contradicted the heart on these patients' monitors."""

    decided: list[tuple[WindowInfo, Identity]] = field(default_factory=list)
    failed: list[Record] = field(default_factory=list)
    commands: list[Command] = field(default_factory=list)
    revisions: dict[str, bytes] = field(default_factory=dict)
    """What must be unchanged when the commands are run."""

    def run(self, windows: Sequence[Window]) -> None:
        """It waits for the event loop, so call it in another thread. Raises `Interrupted`."""
        survivors = self._merged_ids([window.info for _, window in windows])
        with ExitStack() as batch:
            if method().name == DEFAULT:
                with suppress(Exception):  # The window that is to blame fails again by itself.
                    self._look_ahead([window for _, window in windows], batch)
            self._follow(windows, survivors)
        self.revisions, commands = self.wards.edit()
        self.commands += commands

    def _follow(self, windows: Sequence[Window], survivors: Mapping[str, Survivor]) -> None:
        for record, window in _by_signal_time(windows):
            info, progress = window.info, self.streams[window.info.stream_id].state.progress
            position = (info.epoch, info.sequence)
            if progress.epoch is not None and position <= (progress.epoch, progress.sequence):
                continue
            enrollment = self._enrollment_known(info)
            try:
                info, verdict = self._judge(info, window.content, survivors)
            except MissingKeyError:
                raise
            except Exception as error:
                self.failed.append(dead_letter(record, error))
                continue
            progress.epoch, progress.sequence = position
            progress.received_us, earlier_us = info.received_us, progress.received_us
            previous, was_enrolled = progress.latest, enrollment != self._enrollment_known(info)
            silent = self.settings.is_silent(info.ward)
            progress.latest = next_identity(info, verdict, previous, silent=silent, was_enrolled=was_enrolled)
            if raises_notice(progress.latest, previous):
                self.commands += keep_beats(progress.latest, self._beats(window.content, progress.latest))
            if _is_routine(info, earlier_us, progress.latest, previous):
                self.wards.skip_renewals(info.stream_id)
            else:
                self.commands += note_ward(info.claimed, info.ward) if info.claimed and info.ward else []
            self.decided.append((info, progress.latest))
            self.commands += record_point(info, verdict)

    def _look_ahead(self, windows: Sequence[WindowMessage], batch: ExitStack) -> None:
        """Do for the whole batch what its windows would do one by one. No verdict depends on it."""
        unsettled, searching, known = [], [], list[tuple[Features, Features]]()
        for window in windows:
            info, state = window.info, self.streams[window.info.stream_id].state.evidence
            if info.claimed is None or not _may_look(state, info):
                continue
            unsettled.append(info)
            template, stay = self.gallery.get(info.claimed), self.wards.stay(info.claimed)
            shapes = [one.features for one in template.enrollments] if template else []
            shapes += (*stay.references, *stay.variants) if stay else ()
            known += ((window.content, one) for one in shapes if not one.placed)
            if state is None or (state.rivalry is None if template else state.doubt_s or not stay):
                searching.append(window.content)
        self.wards.expect(unsettled)
        place_ahead(self.gallery.model, [window.content for window in windows], known)
        batch.enter_context(self.gallery.searched_ahead(searching))

    def _merged_ids(self, infos: Sequence[WindowInfo]) -> dict[str, Survivor]:
        """The admissions are asked only where a claim has changed, or its stay has ended."""
        claims = {info.claimed for info in infos if info.claimed is not None}
        self.wards.fetch_stays(claims)
        doubtful = {one for one in claims if self.wards.ended_us(one) is not None}
        for info in infos:
            if (before := self.streams[info.stream_id].state.progress.claimed) not in (None, info.claimed):
                doubtful.add(str(before))
        return self.wards.ask(admissions.survivors(self.redis, doubtful)) if doubtful else {}

    def _judge(
        self, info: WindowInfo, features: object, survivors: Mapping[str, Survivor]
    ) -> tuple[WindowInfo, Verdict]:
        loaded = self.streams[info.stream_id]
        stream, progress = loaded.state, loaded.state.progress
        if loaded.erased.since(info.claimed, info.received_us):  # Erased while it was on its way.
            stream.evidence = None
            return replace(info, claimed=None), Verdict(info.end_s, Status.UNKNOWN, None, None, ERASED)
        if info.claimed and info.claimed in survivors:  # Merged while it was on its way.
            info = replace(info, claimed=survivors[info.claimed].patient_id)

        evidence = stream.evidence if info.epoch == progress.epoch else None
        answer = self.answers.get(info.stream_id)
        if evidence and answer and answer.id != progress.answer_id and _confirms(answer, progress.claimed):
            evidence = evidence.answered(answer.about)
        if evidence and (survivor := survivors.get(progress.claimed or "")) and survivor.same_heart:
            evidence = evidence.renamed(progress.claimed, survivor.patient_id)

        learns = not self._is_leaving(info, stream)
        encoder = getattr(features, "encoder", None)
        view = WardView(
            self.wards, info.ward or None, encoder, self.gallery, self.settings.learn_stays and learns, learns
        )
        bed = Bed(view, info.stream_id, _origin_s(info))
        stream.evidence, verdict = method().follow(
            evidence, features, self.gallery, info.claimed, info.start_s, info.end_s, bed
        )
        if answer:
            progress.answer_id = answer.id
        if verdict.patient_id not in (None, info.claimed):
            self.wards.note_match(info.stream_id, str(verdict.patient_id))
        if since_us := self.questioned_us.get(info.claimed or ""):
            verdict = _questioned(verdict, since_us)
        return info, verdict

    def _enrollment_known(self, info: WindowInfo) -> int | None:
        return getattr(self.streams[info.stream_id].state.evidence, "enrollment", None)

    def _beats(self, window: object, verdict: Identity) -> KeptBeats:
        seen = KeptBeat.of(window) if isinstance(window, Features) else None
        claimed, likelier = map(self._known_beat, (verdict.claimed_patient_id, verdict.patient_id))
        return KeptBeats(seen=seen, claimed=claimed, likelier=likelier, likelier_id=verdict.patient_id)

    def _known_beat(self, patient_id: str | None) -> KeptBeat | None:
        """The stay's, which is on the monitor's leads, unless an enrollment has overruled it."""
        if patient_id is None:
            return None
        template, stay = self.gallery.get(patient_id), self.wards.stay(patient_id)
        if stay and stay.references and (template is None or stay.confirmed):
            return KeptBeat.of(stay.references[-1])
        return KeptBeat.of(template.enrollments[-1].features) if template else None

    def _is_leaving(self, info: WindowInfo, stream: Followed) -> bool:
        if info.claimed is None or (ended_us := self.wards.ended_us(info.claimed)) is None:
            return False
        # A patient's last, partial window is only sent on when the monitor's next patient arrives.
        goes_on = stream.progress.claimed == info.claimed
        return (stream.progress.received_us if goes_on else info.received_us) < ended_us + _LEAVING_US


def _by_signal_time(windows: Iterable[Window]) -> Iterable[Window]:
    """Each stream's own order stays, whatever its clock does."""
    by_stream: dict[str, list[Window]] = defaultdict(list)
    for window in windows:
        by_stream[window[1].info.stream_id].append(window)
    timelines = (by_stream[name] for name in sorted(by_stream))
    return merge(*timelines, key=lambda window: _origin_s(window[1].info) + window[1].info.start_s)


def _is_routine(info: WindowInfo, earlier_us: int, verdict: Identity, previous: Identity | None) -> bool:
    """Whether it changes nothing in what is noted under the patient's id. Every third window renews that."""

    def finding(one: Identity) -> tuple[str | None, ...]:
        return one.status, one.patient_id, one.claimed_patient_id, one.ward

    in_a_row = info.sequence % 3 and info.received_us - earlier_us < 1.5 * WINDOW_S * SECOND_US
    is_steady = info.claimed is not None and verdict.same_heart_since is not None and not verdict.doubt_since
    return bool(in_a_row and is_steady and previous and finding(previous) == finding(verdict))


def _may_look(state: StreamState | None, info: WindowInfo) -> bool:
    """Whether the window will probably be compared with its ward."""
    return state is None or bool(state.doubt_s) or info.start_s - state.changed_s < SETTLING_S


def _origin_s(info: WindowInfo) -> float:
    """The devices' clocks are the one clock that streams share."""
    return info.end_us / SECOND_US - info.end_s


def _questioned(verdict: Verdict, since_us: int) -> Verdict:
    if verdict.status is Status.MISMATCH or verdict.needs_check:
        return verdict
    doubt_s = max(verdict.doubt_s, WINDOW_S + (now_us() - since_us) / SECOND_US)
    reason = f"{verdict.reason} A new ECG from a cart, filed under this name, is unlike this heart."
    return dataclasses.replace(verdict, needs_check=True, doubt_s=doubt_s, reason=reason)


def _confirms(answer: StaffAnswer, claimed: str | None) -> bool:
    return answer.outcome == "identity_checked" and answer.claimed_patient_id == claimed
