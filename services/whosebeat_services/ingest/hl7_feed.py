"""What an HL7 message does: waveforms become chunks, and ADT changes the census."""

import asyncio
import logging

from whosebeat.errors import InputError
from whosebeat.formats.hl7v2.adt import Merge, Move, read_changes
from whosebeat.formats.hl7v2.message import Answer, parse_message
from whosebeat.formats.hl7v2.waveforms import Waveform, read_waveforms
from whosebeat_services.base import metrics
from whosebeat_services.base.clock import now_us, to_us
from whosebeat_services.base.errors import BacklogError, UnavailableError
from whosebeat_services.contracts.bodies import Signal, checked_signal, checked_text
from whosebeat_services.ingest.chunks import Intake
from whosebeat_services.security.rate_limits import Memory
from whosebeat_services.stores import admissions
from whosebeat_services.stores.patients import copy_enrollments, erase_patient
from whosebeat_services.stores.redis_client import REDIS_OUTAGE, Redis, kept_by_replicas

log = logging.getLogger(__name__)


class _UnsupportedError(InputError):
    pass


class Hl7Feed:
    def __init__(self, intake: Intake, redis: Redis, memory: Memory) -> None:
        self._intake, self._redis, self._memory = intake, redis, memory
        self._one_merge = asyncio.Lock()

    async def take(self, data: bytes) -> tuple[Answer, str]:
        """A message is accepted only once the broker or Redis has all of it."""
        try:
            signals, changes = await self._memory.run_heavy(_read, data)
            records = [one for name, signal in signals for one in await self._intake.records(name, signal)]
            if records:
                await self._intake.publish(records)
            with kept_by_replicas():
                for change in changes:
                    await (self._merge(change) if isinstance(change, Merge) else self._move(change))
        except _UnsupportedError as error:
            return _refused("invalid", Answer.UNSUPPORTED, str(error))
        except InputError as error:
            return _refused("invalid", Answer.WRONG, str(error))
        except UnavailableError as error:
            reason = "backlog" if isinstance(error, BacklogError) else "unavailable"
            return _refused(reason, Answer.NOT_NOW, f"{error}; send it again")
        except REDIS_OUTAGE:
            return _refused("unavailable", Answer.NOT_NOW, "Redis is unavailable; send it again")
        except Exception:
            log.exception("an HL7 message failed")
            return Answer.NOT_NOW, "internal error; the service's log has the place"
        # A feed also carries numerics and other events. Refusing them would stall the sender's queue.
        return Answer.ACCEPTED, "" if signals or changes else "ignored: no ECG waveform, move or merge"

    async def _move(self, move: Move) -> None:
        # A time in the future would make every later message look stale.
        recorded_us = min(to_us(move.recorded), now_us()) if move.recorded else now_us()
        await admissions.move(
            self._redis, move.patient_id, move.ward, move.bed, recorded_us, discharged=move.discharged
        )

    async def _merge(self, merge: Merge) -> None:
        """In this order each claim has a template at every moment, and a repeat finishes the job."""
        async with self._one_merge:
            survivor = await admissions.current_id(self._redis, merge.patient_id)
            if survivor == merge.former_id:  # It turns an earlier merge round.
                survivor = merge.patient_id
            await copy_enrollments(self._redis, merge.former_id, survivor)
            await admissions.merge(self._redis, merge.former_id, survivor)
            await erase_patient(self._redis, merge.former_id)


def _refused(reason: str, answer: Answer, text: str) -> tuple[Answer, str]:
    metrics.REFUSALS.labels("ingest", reason).inc()
    return answer, text


def _read(data: bytes) -> tuple[list[tuple[str, Signal]], list[Move | Merge]]:
    message = parse_message(data)
    if message.kind == ("ORU", "R01"):
        return [_signal(waveform) for waveform in read_waveforms(message)], []
    if message.kind[0] != "ADT":
        raise _UnsupportedError(f"MSH-9 is {' '.join(message.kind)[:20]!r}; this port takes ORU R01 and ADT")
    changes = read_changes(message)
    for change in changes:
        for field, text in vars(change).items():
            if isinstance(text, str):
                checked_text(field, text)
    return [], changes


def _signal(wave: Waveform) -> tuple[str, Signal]:
    stream_id = wave.device_id or (wave.bed and "/".join(filter(None, (wave.ward, wave.bed))))
    if not stream_id:
        raise InputError("the message names neither a device in OBX-18 nor a bed in PV1-3")
    signal = Signal(wave.recording, wave.start, wave.patient_id, wave.ward, wave.bed, stream_id)
    return stream_id, checked_signal(signal)
