"""Turns `ecg.chunks` into `ecg.windows`.

Windows are sent first and the state is saved afterwards, so Redis never runs ahead of the topic. A crash
in between sends the same windows again, and the matcher skips them.
"""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from whosebeat.errors import InputError
from whosebeat.packing import pack
from whosebeat.recording import Recording
from whosebeat_services.base import metrics
from whosebeat_services.base.clock import SECOND_US, now_us
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.active_method import method, warm_up, window_record
from whosebeat_services.contracts.messages import Timeout
from whosebeat_services.contracts.stage import Outcome, Record, Stage
from whosebeat_services.hosting.service import Service
from whosebeat_services.hosting.stages import dead_letter, each_or_error
from whosebeat_services.preprocessing.assembly import RawWindow
from whosebeat_services.preprocessing.gathering import Arrival, Due, Gathering
from whosebeat_services.preprocessing.journal import JournaledAssembler, read_message
from whosebeat_services.stores.beds import Pulse, record_wards, record_window
from whosebeat_services.stores.erasures import Erased
from whosebeat_services.stores.redis_client import Command, Redis, key
from whosebeat_services.stores.stream_states import Change, Loaded, StreamStates
from whosebeat_services.stores.verdict_log import STREAM_EXPIRY_S

_CutWindow: TypeAlias = tuple[Arrival, RawWindow]
"""With the message that completed it."""

# Streams that wait for a missing chunk, by deadline. In Redis, so that the wait outlives a replica.
_WAITING = key("waiting")
_TIMEOUT_REPEAT_US = 5 * SECOND_US
_MOST_NAMES = 1000  # In one command: Lua's stack is small.
_TAKE_DUE = """
local due = redis.call('ZRANGEBYSCORE', KEYS[1], '-inf', ARGV[1], 'LIMIT', 0, 1000)
for _, stream in ipairs(due) do redis.call('ZADD', KEYS[1], ARGV[2], stream) end
return due
"""


async def build(redis: Redis) -> Service:
    warm_up()
    metrics.start_at_zero(metrics.STREAM_IRREGULARITIES, ("late", "gap", "clock_jump"))
    return Service("preprocessing", Preprocessing(redis))


class Preprocessing(Stage):
    name = "preprocessing"
    source = topics.CHUNKS

    def __init__(self, redis: Redis) -> None:
        self._redis, self._pulse, self._gathering = redis, Pulse(redis), Gathering()
        self._states = StreamStates(redis, "assembly", JournaledAssembler.restore, STREAM_EXPIRY_S)

    async def process(self, batch: Sequence[Record]) -> Outcome:
        refused: list[Record] = []
        due = self._gathering.take(_readable(batch, refused), is_idle=not batch)
        if not due:
            self._gathering.settle({})
            return Outcome(refused)
        streams = await self._states.load(due)
        windows, shown = await asyncio.to_thread(_assemble, due, streams)

        assemblers = {name: stream.state.assembler for name, stream in streams.items()}
        changes = {name: change for name, stream in streams.items() if (change := stream.state.take_change())}
        waits = _wait_commands({name: assemblers[name].deadline_us() for name in changes})

        async def save() -> None:
            await self._states.save(streams, changes, waits + shown)
            self._gathering.settle(assemblers)

        return Outcome(refused + windows, save)

    def unfinished(self) -> Mapping[int, int]:
        return self._gathering.unfinished()

    def forget_unfinished(self) -> None:
        self._gathering.clear()

    async def tick(self) -> Sequence[Record]:
        self._states.forget_idle()
        await self._states.sweep(_cleaned)
        await self._pulse.beat()
        now = now_us()
        due = await self._redis.eval(_TAKE_DUE, 1, _WAITING, now, now + _TIMEOUT_REPEAT_US)
        return [
            Record(topics.CHUNKS, stream_id, pack(Timeout(stream_id=stream_id.decode(), received_us=now)))
            for stream_id in due
        ]


def _readable(batch: Sequence[Record], refused: list[Record]) -> Iterator[Arrival]:
    for record in batch:
        try:
            yield record, read_message(record.value)
        except InputError as error:
            refused.append(dead_letter(record, error))


def _cleaned(state: JournaledAssembler, erased: Erased) -> Change | None:
    state.forget(erased)
    return state.take_change()


def _wait_commands(deadlines_us: Mapping[str, int | None]) -> list[Command]:
    over = [name for name, deadline_us in deadlines_us.items() if deadline_us is None]
    return [
        *(("ZADD", _WAITING, at_us, name) for name, at_us in deadlines_us.items() if at_us is not None),
        *(
            ("ZREM", _WAITING, *over[first : first + _MOST_NAMES])
            for first in range(0, len(over), _MOST_NAMES)
        ),
    ]


def _assemble(
    due: Mapping[str, Due], streams: Mapping[str, Loaded[JournaledAssembler]]
) -> tuple[list[Record], list[Command]]:
    """Return the records to send, and the commands that keep their signal for the dashboard."""

    def finish(cut: Sequence[_CutWindow]) -> list[tuple[Record, list[Command]]]:
        recordings, finished = [Recording(raw.samples, raw.fs, raw.leads) for _, raw in cut], []
        for ((_, message), raw), rec, window in zip(
            cut, recordings, method().prepare_each(recordings), strict=True
        ):
            is_erased = streams[message.stream_id].erased.since(raw.info.claimed, raw.info.received_us)
            chunk_s = 0 if isinstance(message, Timeout) else message.count / message.fs
            commands = [] if is_erased else record_window(raw.info, rec, chunk_s)
            finished.append((window_record(topics.WINDOWS, raw.info, window), commands))
        return finished

    cut = [window for name, waiting in due.items() for window in _feed(streams[name], waiting)]
    outputs, shown = [], record_wards(raw.info.ward for _, raw in cut)
    for ((record, _), _), result in zip(cut, each_or_error(finish, cut), strict=True):
        if isinstance(result, Exception):
            outputs.append(dead_letter(record, result))
        else:
            outputs.append(result[0])
            shown += result[1]
    return outputs, shown


def _feed(stream: Loaded[JournaledAssembler], due: Due) -> list[_CutWindow]:
    state, erased, cut = stream.state, stream.erased, list[_CutWindow]()
    gathered, arrivals = due
    if gathered:
        if is_clear := erased.latest_us <= min(gathered.received_us):
            state.forget(erased)
        last = gathered.completing or read_message(gathered.records[-1].value)
        assert not isinstance(last, Timeout)
        if is_clear and (at_once := state.feed_gathered(gathered, last)):
            cut += [((gathered.records[-1], last), raw) for raw in at_once.windows]
        else:
            arrivals = [(record, read_message(record.value)) for record in gathered.records] + arrivals
    for record, message in arrivals:
        if not (isinstance(message, Timeout) or erased.since(message.claimed, message.received_us)):
            state.forget(erased)  # Or this chunk could pass the old ones on as new.
        assembled = state.feed(record, message)
        for kind in assembled.irregularities:
            metrics.STREAM_IRREGULARITIES.labels(kind).inc()
        cut += [((record, message), raw) for raw in assembled.windows]
    state.forget(erased)  # Of chunks that the erasure overtook.
    return cut
