"""What the dashboard needs of each stream: its place, its last windows of signal, and its recent evidence.

Signal and evidence are filed under the stream and its claim, so two patients of one bed are never mixed.
A window is stored as it came, in steps of a microvolt. It is filtered and averaged only when somebody looks.
"""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, Literal

import msgspec
import numpy as np

from whosebeat.errors import InputError
from whosebeat.matching.verdicts import Status, Verdict
from whosebeat.packing import pack, unpack
from whosebeat.recording import Recording
from whosebeat.signal.compact import CompactSamples
from whosebeat_services.base.clock import SECOND_US, now_us
from whosebeat_services.base.sealing import seal, unseal
from whosebeat_services.contracts.messages import WindowInfo
from whosebeat_services.stores.redis_client import Command, Redis, key, pushing
from whosebeat_services.stores.verdict_log import STREAM_EXPIRY_S, latest_verdicts

KEPT_WINDOWS = 3
_SIGNAL_KEPT_S = 120
_KEPT_POINTS, _POINTS_KEPT_S = 180, 3600
_WARDS, _PULSE, _BACKLOG = key("bed-wards"), key("preprocessing-pulse"), key("preprocessing-backlog")
_EMPTY_WARDS = key("bed-wards-empty")
_EMPTY_WARD_KEPT_S = 6 * 24 * 3600  # With the day for which its beds are listed, a week.
_LATE_S = 15
_PULSE_S, _SWEEP_S = 2, 600
_MISSING_COUNT = -32768
_PUSH_SIGNAL, _PUSH_POINT = pushing(KEPT_WINDOWS, _SIGNAL_KEPT_S), pushing(_KEPT_POINTS, _POINTS_KEPT_S)
_READ_HEADS = """
local heads = {}
for i, key in ipairs(KEYS) do heads[i] = redis.call('LRANGE', key, '0', ARGV[1]) end
return heads
"""


class Place(msgspec.Struct, frozen=True, kw_only=True):
    """Where a stream is, as of its latest window. It names no patient."""

    version: Literal[1] = 1
    stream_id: str
    ward: str | None
    bed: str | None
    sequence: int
    received_us: int
    stored_us: int
    chunk_s: float
    """A gateway that sends long chunks is silent between them."""


class StoredWindow(msgspec.Struct, frozen=True, kw_only=True, eq=False, tag_field="version"):
    info: WindowInfo
    fs: float
    leads: tuple[str, ...]

    def recording(self) -> Recording:
        raise NotImplementedError


class _CountedWindow(StoredWindow, frozen=True, tag=1):
    """As earlier releases wrote it."""

    counts: np.ndarray
    step_mv: np.ndarray
    centre_mv: np.ndarray

    def recording(self) -> Recording:
        samples = np.where(self.counts == _MISSING_COUNT, np.nan, self.counts * self.step_mv + self.centre_mv)
        return Recording(samples, self.fs, self.leads)


class _CompactWindow(StoredWindow, frozen=True, tag=2):
    compact: CompactSamples

    def recording(self) -> Recording:
        return Recording(self.compact.samples(), self.fs, self.leads)


_ANY_WINDOW: Any = _CountedWindow | _CompactWindow


class Point(msgspec.Struct, frozen=True, array_like=True):
    version: Literal[1]
    end_s: float
    received_us: int
    status: str
    support: float | None


def record_window(info: WindowInfo, rec: Recording, chunk_s: float) -> list[Command]:
    window = _CompactWindow(info=info, fs=rec.fs, leads=rec.leads, compact=CompactSamples.of(rec.samples))
    place = Place(
        stream_id=info.stream_id,
        ward=info.ward,
        bed=info.bed,
        sequence=info.sequence,
        received_us=info.received_us,
        stored_us=now_us(),
        chunk_s=chunk_s,
    )
    name = _signal_key(info.stream_id, info.claimed)
    commands: list[Command] = [(_PUSH_SIGNAL, name, seal(pack(window), name))]
    commands.append(("HSET", _ward_key(info.ward), info.stream_id, pack(place)))
    if place.stored_us - info.received_us > _LATE_S * SECOND_US:
        commands.append(("SET", _BACKLOG, 1, "EX", _LATE_S))
    return commands


def read_window(sealed: bytes, name: str) -> StoredWindow:
    """What `record_window` of this release or an earlier one filed under `name`. Raises `InputError`."""
    return unpack(unseal(sealed, name), _ANY_WINDOW)


def record_wards(wards: Iterable[str | None]) -> list[Command]:
    """Goes with `record_window`, once for a batch."""
    return [("SADD", _WARDS, ward or "") for ward in set(wards)]


def record_point(info: WindowInfo, verdict: Verdict) -> list[Command]:
    support = verdict.support
    usable = support is not None and np.isfinite(support) and verdict.status is not Status.POOR_SIGNAL
    point = Point(1, info.end_s, info.received_us, verdict.status.value, support if usable else None)
    return [(_PUSH_POINT, _points_key(info.stream_id, info.claimed), pack(point))]


class Pulse:
    """Preprocessing's sign of life. Without it, a silent bed may be the pipeline's fault."""

    def __init__(self, redis: Redis) -> None:
        self._redis = redis
        self._beat_at = self._swept_at = -float("inf")

    async def beat(self) -> None:
        if (now := time.monotonic()) - self._beat_at > _PULSE_S:
            await self._redis.set(_PULSE, 1, ex=_LATE_S)
            self._beat_at = now
        if now - self._swept_at > _SWEEP_S:
            self._swept_at = now
            await _forget_silent(self._redis)


async def is_preprocessing_behind(redis: Redis) -> bool:
    pulse, backlog = await redis.mget(_PULSE, _BACKLOG)
    return bool(backlog or not pulse)


async def known_wards(redis: Redis) -> list[str | None]:
    return [ward.decode() or None for ward in sorted(await redis.smembers(_WARDS))]


async def places_in(redis: Redis, ward: str | None) -> list[Place]:
    return [unpack(data, Place) for data in await redis.hvals(_ward_key(ward))]


async def place_of(redis: Redis, ward: str | None, stream_id: str) -> Place | None:
    data = await redis.hget(_ward_key(ward), stream_id)
    return data and unpack(data, Place)


async def recent_points(
    redis: Redis, claims: Iterable[tuple[str, str | None]], count: int
) -> list[list[Point]]:
    """For each stream and claim, the newest first. A count of 0 stands for all."""
    lists = await _heads(redis, [_points_key(*claim) for claim in claims], count)
    return [[unpack(data, Point) for data in items] for items in lists]


async def recent_windows(
    redis: Redis, claims: Iterable[tuple[str, str | None]], count: int
) -> list[list[StoredWindow]]:
    """For each stream and claim, the latest windows that follow each other in one place, oldest first."""
    names = [_signal_key(*claim) for claim in claims]
    runs: list[list[StoredWindow]] = [[] for _ in names]
    for name, items, run in zip(names, await _heads(redis, names, count), runs, strict=True):
        with suppress(InputError):  # One that was altered is not shown, and is gone within a minute.
            for data in items:
                window = read_window(data, name)
                if run and not _precedes(window, run[0]):
                    break
                run.insert(0, window)
    return runs


async def erase_from_beds(redis: Redis, patient_id: str) -> None:
    """Drop what was filed under the patient, or was found to be theirs. Run it while verdicts name them."""
    for ward in await known_wards(redis):
        streams = [place.stream_id for place in await places_in(redis, ward)]
        claims: list[tuple[str, str | None]] = [(stream_id, patient_id) for stream_id in streams]
        claims += [
            (verdict.stream_id, verdict.claimed_patient_id)
            for verdict in await latest_verdicts(redis, streams)
            if verdict and verdict.patient_id == patient_id
        ]
        if claims:
            await redis.delete(*(name(*claim) for claim in claims for name in (_signal_key, _points_key)))


async def _forget_silent(redis: Redis) -> None:
    """A ward outlasts its beds, so that it is still reported as stopped. At last it is taken as closed."""
    oldest_us = now_us() - STREAM_EXPIRY_S * SECOND_US
    for ward in await known_wards(redis):
        places = await places_in(redis, ward)
        if silent := [place.stream_id for place in places if place.stored_us < oldest_us]:
            await redis.hdel(_ward_key(ward), *silent)
        name = ward or ""
        if len(silent) < len(places):
            await redis.hdel(_EMPTY_WARDS, name)
            continue
        await redis.hsetnx(_EMPTY_WARDS, name, now_us())
        if now_us() - int(await redis.hget(_EMPTY_WARDS, name) or now_us()) > _EMPTY_WARD_KEPT_S * SECOND_US:
            await redis.pipeline().srem(_WARDS, name).hdel(_EMPTY_WARDS, name).execute()


def _precedes(earlier: StoredWindow, later: StoredWindow) -> bool:
    a, b = ((one.fs, one.leads, one.info.ward, one.info.bed, one.info.epoch) for one in (earlier, later))
    return a == b and abs(earlier.info.end_s - later.info.start_s) < 0.01


async def _heads(redis: Redis, names: Sequence[str], count: int) -> list[list[bytes]]:
    return await redis.eval(_READ_HEADS, len(names), *names, count - 1) if names else []


def _ward_key(ward: str | None) -> str:
    return key("beds", ward or "")


def _signal_key(stream_id: str, claimed: str | None) -> str:
    return key("signal", stream_id, claimed or "")


def _points_key(stream_id: str, claimed: str | None) -> str:
    return key("points", stream_id, claimed or "")
