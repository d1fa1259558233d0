"""Turns `ecg.features` into `ecg.identities`.

A verdict depends on the gallery and on other beds, so working it out twice could give two answers.
It is therefore stored in one step with the evidence and with what the window taught, and waits in the
stream's outbox until the broker has it. A replayed window is skipped, and the outbox is sent again.
"""

import asyncio
from collections.abc import Sequence

from whosebeat.errors import InputError
from whosebeat.matching.verdicts import Status
from whosebeat_services.base import metrics
from whosebeat_services.base.clock import SECOND_US, now_us
from whosebeat_services.base.settings import Settings
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.active_method import method, unpack_window, warm_up_matching
from whosebeat_services.contracts.events import Identity, as_record
from whosebeat_services.contracts.stage import Outcome, Record, Stage
from whosebeat_services.hosting.service import Service
from whosebeat_services.hosting.stages import dead_letter
from whosebeat_services.matcher.alarms import AlarmKeeper
from whosebeat_services.matcher.caches import Caches
from whosebeat_services.matcher.following import Following, Streams, Window
from whosebeat_services.matcher.redis_ward import Interrupted, Wards
from whosebeat_services.matcher.state import OUTBOX, Followed
from whosebeat_services.stores.erasures import Erased
from whosebeat_services.stores.held_ecgs import questioned_since_us
from whosebeat_services.stores.patients import LiveGallery
from whosebeat_services.stores.redis_client import Command, Redis, write_if_unchanged
from whosebeat_services.stores.report_tallies import tally_signal
from whosebeat_services.stores.staff_answers import staff_answers
from whosebeat_services.stores.stream_states import Change, StreamStates
from whosebeat_services.stores.swaps import Suspicions, next_suspicion, suspected_pair
from whosebeat_services.stores.verdict_log import STREAM_EXPIRY_S, record_verdict


async def build(redis: Redis, settings: Settings) -> Service:
    warm_up_matching()
    metrics.start_at_zero(metrics.VERDICTS, (status.value for status in Status))
    matcher = Matcher(redis, settings)
    await matcher.start()
    return Service("matcher", matcher)


class Matcher(Stage):
    name = "matcher"
    source = topics.FEATURES

    def __init__(self, redis: Redis, settings: Settings | None = None) -> None:
        self._redis, self._settings = redis, settings or Settings()
        self._caches = Caches()
        self._gallery = LiveGallery(redis, indexes_in_steps=True)
        self._alarms = AlarmKeeper(redis)
        self._states = StreamStates(redis, "evidence", Followed.restore, STREAM_EXPIRY_S)

    async def start(self) -> None:
        await self._gallery.load()
        await self.tick()

    async def process(self, batch: Sequence[Record]) -> Outcome:
        windows, refused = [], []
        for record in batch:
            try:
                windows.append((record, unpack_window(record.value, method().features_type)))
            except InputError as error:
                refused.append(dead_letter(record, error))
        if not windows:
            return Outcome(refused)
        streams = await self._states.load(window.info.stream_id for _, window in windows)
        for stream in streams.values():
            stream.state.forget(stream.erased)
        done = await self._follow(windows, streams)
        decided = done.decided
        commands = await self._file([identity for _, identity in decided], streams)
        commands += tally_signal((info.end_s - info.start_s, identity) for info, identity in decided)
        changes = {name: streams[name].state.as_change() for name in {info.stream_id for info, _ in decided}}
        await self._states.save(streams, changes, commands + done.commands, done.revisions)
        done.wards.note_written()

        for info, identity in decided:
            metrics.VERDICTS.labels(identity.status).inc()
            metrics.VERDICT_DELAY_SECONDS.observe(max(0, now_us() - info.received_us) / SECOND_US)
        verdicts = [as_record(identity) for stream in streams.values() for identity in stream.state.outbox]
        return Outcome([*refused, *done.failed, *verdicts], lambda: self._empty_outboxes(streams))

    async def tick(self) -> Sequence[Record]:
        self._states.forget_idle()
        await self._states.sweep(_cleaned)
        await self._alarms.catch_up()
        async with self._gallery.current():  # An erased patient leaves memory even when no stream is running.
            self._caches.tidy(self._states.erased)
        return ()

    async def _follow(self, windows: Sequence[Window], streams: Streams) -> Following:
        erased, answers = next(iter(streams.values())).erased, await staff_answers(self._redis, streams)
        claims = {window.info.claimed for _, window in windows if window.info.claimed}
        questioned = await questioned_since_us(self._redis, claims)
        async with self._gallery.current() as gallery:
            self._caches.tidy(erased)
            wards = Wards(self._redis, self._caches, erased)
            following = Following(self._redis, streams, gallery, wards, answers, self._settings, questioned)
            try:
                await asyncio.to_thread(following.run, windows)
            except Interrupted as interrupted:
                raise interrupted.error from None
        return following

    async def _file(self, identities: Sequence[Identity], streams: Streams) -> list[Command]:
        """Mark swaps, fill the outboxes, and return the commands that store the verdicts."""
        suspicions = await Suspicions.about(self._redis, filter(None, map(suspected_pair, identities)))
        commands = []
        for identity in identities:
            stream = streams[identity.stream_id].state
            suspicion = next_suspicion(stream.progress.suspicion, identity)
            suspicions.replace(stream.progress.suspicion, suspicion)
            stream.progress.suspicion = suspicion
            stream.outbox.append(suspicions.with_swap(identity))
            commands += record_verdict(stream.outbox[-1])
        return commands + suspicions.commands

    async def _empty_outboxes(self, streams: Streams) -> None:
        sent = [stream for stream in streams.values() if stream.state.outbox]
        revisions = {stream.key: stream.revision for stream in sent}
        await write_if_unchanged(self._redis, revisions, [("HDEL", stream.key, OUTBOX) for stream in sent])
        for stream in sent:
            stream.state.outbox = []


def _cleaned(stream: Followed, erased: Erased) -> Change | None:
    return stream.as_change() if stream.forget(erased) else None
