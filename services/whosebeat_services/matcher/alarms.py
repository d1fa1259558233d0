"""Turns the log of verdicts into alarms: one for a mismatch however it is interrupted, and one for a swap.

The two beds of a swap may be on different matchers. The log puts all verdicts in one order, and whichever
matcher reads on first stores the alarms, the checks and its place in the log in one step.
"""

import time
from contextlib import suppress
from datetime import datetime, timedelta

from whosebeat_services.base import metrics
from whosebeat_services.base.clock import now_us, to_datetime
from whosebeat_services.contracts.alarms import Action, Alarm, AlarmedStream, Ending
from whosebeat_services.contracts.events import Identity, derive_id
from whosebeat_services.matcher.checks import CheckTracker
from whosebeat_services.stores.histories import ALARMS, CHECKS
from whosebeat_services.stores.open_alarms import OpenAlarms
from whosebeat_services.stores.open_notices import OPEN_NOTICES
from whosebeat_services.stores.redis_client import Command, ConflictError, Redis, write_if_unchanged
from whosebeat_services.stores.verdict_log import PAGE, STREAM_EXPIRY_S, verdicts_after

_SAME_MOMENT = timedelta(minutes=5)  # A bed that has been silent for longer is no half of a new swap.
_CORRECTION_SHOWS = timedelta(minutes=1)
_UNSETTLED_FOR = timedelta(minutes=15)
_CHECK_HOLDS = timedelta(hours=12)  # One shift.
_SWEEP_S = 60


class AlarmTracker(OpenAlarms):
    def take(self, verdict: Identity) -> list[Command]:
        """Move on by one verdict, and return the commands that store and announce what changed."""
        commands, at = [], verdict.decided_at
        alarm, stream = self._find(verdict.stream_id)
        if alarm and stream and (ending := _ending(stream, verdict)):
            commands += self._end(alarm, stream, ending, at)
            alarm = stream = None
        if alarm and stream:
            stream.last_verdict_at = at
            if verdict.doubt_since or verdict.status == "mismatch":
                stream.misfiled_from = stream.misfiled_from or stream.since  # The first release stored none.
                stream.misfiled_to = max(stream.misfiled_from, verdict.time)
        if verdict.status != "mismatch" or verdict.claimed_patient_id is None:
            return commands
        if alarm is None or stream is None:
            stream = AlarmedStream(
                stream_id=verdict.stream_id,
                ward=verdict.ward,
                bed=verdict.bed,
                claimed_patient_id=verdict.claimed_patient_id,
                likelier_patient_id=None,
                reason=verdict.reason,
                since=verdict.time,
                last_verdict_at=at,
                misfiled_from=verdict.doubt_since or verdict.time - timedelta(seconds=verdict.doubt_s),
                misfiled_to=verdict.time,
            )
            alarm = Alarm(
                id=derive_id("alarm", verdict.id),
                raised_at=at,
                updated_at=at,
                streams=[stream],
                silent=verdict.silent,
            )
            self.by_id[alarm.id], self.by_stream[stream.stream_id] = alarm, alarm.id
        if alarm.silent and not verdict.silent:  # The trial is over, or the monitor has left its ward.
            alarm.silent, stream.ward, stream.bed = False, verdict.ward, verdict.bed
            stream.actions += [Action(kind="reopened", at=at)] * bool(stream.actions)
            commands += self.announce(alarm, at, "raised")
        news = (verdict.patient_id or stream.likelier_patient_id, verdict.ward, verdict.bed)
        changed = not alarm.revision or news != (stream.likelier_patient_id, stream.ward, stream.bed)
        lapsed = _has_lapsed(stream, at, changed=changed)
        stream.last_mismatch_at = at
        if changed or lapsed:
            stream.likelier_patient_id, stream.ward, stream.bed = news
            stream.reason = verdict.reason
        if lapsed:
            stream.actions.append(Action(kind="reopened", at=at))
            commands += self.announce(alarm, at, "reopened")
        return commands + (self._join_or_announce(alarm, at) if changed else [])

    def end_silent(self, now: datetime) -> list[Command]:
        commands = []
        for stream_id in list(self.by_stream):
            alarm, stream = self._find(stream_id)
            if alarm and stream and (now - stream.last_verdict_at).total_seconds() > STREAM_EXPIRY_S:
                commands += self._end(alarm, stream, "silent", now)
        return commands

    def _find(self, stream_id: str) -> tuple[Alarm | None, AlarmedStream | None]:
        if stream_id not in self.by_stream:
            return None, None
        alarm = self.by_id[self.by_stream[stream_id]]
        return alarm, next(stream for stream in alarm.streams if stream.stream_id == stream_id)

    def _join_or_announce(self, alarm: Alarm, at: datetime) -> list[Command]:
        other = next((other for other in self.by_id.values() if _are_one_swap(alarm, other)), None)
        if other is None:
            return self.announce(alarm, at)
        first, second = sorted((other, alarm), key=lambda one: (not one.revision, one.raised_at))
        first.streams += second.streams
        self.by_stream[second.streams[0].stream_id] = first.id
        del self.by_id[second.id]
        second.state, second.merged_into = "merged", first.id
        return self.announce(first, at) + (self.announce(second, at) if second.revision else [])

    def _end(self, alarm: Alarm, stream: AlarmedStream, ending: Ending, at: datetime) -> list[Command]:
        self.end(alarm, stream, ending)
        return self.announce(alarm, at)


def _has_lapsed(stream: AlarmedStream, at: datetime, *, changed: bool) -> bool:
    """Whether a mismatch at this time is more than what staff have resolved."""
    if stream.resolution is None:
        return False
    resolved_at = stream.actions[-1].at
    if stream.resolution == "swap_corrected":
        return at - resolved_at > _CORRECTION_SHOWS
    if stream.resolution == "could_not_tell":
        return at - resolved_at > _UNSETTLED_FOR
    # After a long break the electrodes may be on somebody else.
    break_length = at - max(resolved_at, stream.last_mismatch_at or resolved_at)
    return changed or at - resolved_at > _CHECK_HOLDS or break_length > _SAME_MOMENT


def _ending(stream: AlarmedStream, verdict: Identity) -> Ending | None:
    """A window that decides nothing ends nothing."""
    if verdict.claimed_patient_id != stream.claimed_patient_id:
        return "claim_changed"
    if verdict.status == "confirmed":
        return "confirmed"
    if verdict.status != "unknown" or verdict.doubt_s or verdict.needs_check:
        return None
    return "same_heart" if verdict.same_heart_since else "not_enrolled"


def _are_one_swap(alarm: Alarm, other: Alarm) -> bool:
    """One bed carries the patient whom the other claims, and the other carries no third patient."""
    if len(alarm.streams) != 1 or len(other.streams) != 1 or alarm is other or alarm.silent != other.silent:
        return False
    a, b = alarm.streams[0], other.streams[0]
    return abs(a.last_verdict_at - b.last_verdict_at) <= _SAME_MOMENT and any(
        x.likelier_patient_id == y.claimed_patient_id
        and y.likelier_patient_id in (None, x.claimed_patient_id)
        for x, y in ((a, b), (b, a))
    )


class AlarmKeeper:
    """Keeps the alarms and the checks up to date with the log."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._swept_at = -float("inf")

    async def catch_up(self) -> None:
        sweep = time.monotonic() - self._swept_at > _SWEEP_S
        if sweep:
            self._swept_at = time.monotonic()
            for history in (ALARMS, CHECKS):
                await history.forget_old(self._redis, now_us())
        with suppress(ConflictError):  # Another matcher has read the same verdicts.
            while await self._read_on(sweep):
                pass

    async def _read_on(self, sweep: bool) -> bool:
        """Says whether there is more to do. The sweep waits until the log is read."""
        revision, position = await self._redis.hmget(OPEN_NOTICES, "revision", "position")
        verdicts = await verdicts_after(self._redis, (position or b"0-0").decode(), None)
        if not (verdicts or sweep):
            return False
        alarms, checks = await AlarmTracker.read(self._redis), await CheckTracker.read(self._redis)
        raised = 0
        if verdicts:
            commands: list[Command] = [("HSET", OPEN_NOTICES, "position", verdicts[-1][0])]
            for _, verdict in verdicts:
                changes = checks.take(verdict)
                raised += bool(changes) and checks.is_new(verdict.stream_id)
                commands += changes + alarms.take(verdict)
        else:
            now, count = to_datetime(now_us()), len(checks.by_stream)
            commands = alarms.end_silent(now) + checks.end_silent(now)
            if not commands and len(checks.by_stream) == count:
                return False
        commands += [alarms.store(), checks.store()]
        await write_if_unchanged(self._redis, {OPEN_NOTICES: revision or b""}, commands)
        metrics.CHECKS_RAISED.inc(raised)
        return len(verdicts) == PAGE or (sweep and bool(verdicts))
