"""What every way in shares: from a body to a signal, and from a signal to `ecg.chunks`."""

import math
from collections.abc import Sequence
from itertools import compress

from whosebeat.errors import InputError
from whosebeat.formats.compressed import MAGIC
from whosebeat.formats.identifiers import PatientIdRule
from whosebeat.packing import pack
from whosebeat.recording import Recording
from whosebeat_services.base import metrics
from whosebeat_services.base.clock import now_us, span_us, to_us
from whosebeat_services.contracts import topics
from whosebeat_services.contracts.bodies import FieldError, Signal, is_plain, parse_signal
from whosebeat_services.contracts.counted import CountedRecording, sample_count
from whosebeat_services.contracts.limits import LATEST, LATEST_US
from whosebeat_services.contracts.messages import Chunk, CountedChunk
from whosebeat_services.contracts.stage import Publisher, Record
from whosebeat_services.ingest.backlog import Backlog
from whosebeat_services.ingest.batching import Batcher
from whosebeat_services.ingest.claims import Claims
from whosebeat_services.ingest.compressed import parse_compressed
from whosebeat_services.ingest.feed_counts import FeedCounts
from whosebeat_services.ingest.fhir_feed import FhirFeed, Observed, parse_observation
from whosebeat_services.ingest.gateway_names import GatewayNames

_SAMPLES_PER_MESSAGE = 2**17  # Half a megabyte, which any broker takes.


def parse_chunk(data: bytes) -> Signal:
    """The form is told from the content, since Kafka's tools and `curl -d` name none or a wrong one."""
    if data.startswith(MAGIC):
        return parse_compressed(data)
    return parse_signal(data) if is_plain(data) else parse_observation(data)


def chunk_records(stream_id: str, signal: Signal) -> list[Record]:
    if signal.stream_id not in (None, stream_id):
        raise FieldError("stream_id", "differs from the stream that the chunk was sent to")
    rec, start_us, received_us = signal.recording, to_us(signal.start), now_us()
    if start_us > latest_start_us(rec):
        raise FieldError("start", f"the chunk must end before {LATEST.year}")
    if isinstance(rec, CountedRecording) and stays_counted(rec):
        counted = CountedChunk(
            stream_id=stream_id,
            start_us=start_us,
            fs=rec.fs,
            leads=rec.leads,
            claimed=signal.patient_id,
            ward=signal.ward,
            bed=signal.bed,
            received_us=received_us,
            step_mv=rec.step_mv,
            missing=rec.missing,
            counts=rec.counts,
        )
        return [counted_record(counted)]
    step = _SAMPLES_PER_MESSAGE // len(rec.leads)
    chunks = (
        Chunk(
            stream_id=stream_id,
            start_us=start_us + span_us(first, rec.fs),
            fs=rec.fs,
            leads=rec.leads,
            samples=rec.samples[:, first : first + step],
            claimed=signal.patient_id,
            ward=signal.ward,
            bed=signal.bed,
            received_us=received_us,
        )
        for first in range(0, rec.samples.shape[1], step)
    )
    return [Record(topics.CHUNKS, stream_id.encode(), pack(chunk)) for chunk in chunks]


def latest_start_us(rec: Recording) -> int:
    return LATEST_US - span_us(sample_count(rec) // len(rec.leads), rec.fs)


def stays_counted(rec: CountedRecording) -> bool:
    """A longer one is divided, in millivolts."""
    return sample_count(rec) <= _SAMPLES_PER_MESSAGE


def counted_record(chunk: CountedChunk) -> Record:
    end = len(value := pack(chunk))
    samples_at = slice(end - len(chunk.counts), end)
    return Record(topics.CHUNKS, chunk.stream_id.encode(), value, samples_at=samples_at)


class Intake:
    def __init__(
        self,
        publisher: Publisher,
        claims: Claims,
        backlog: Backlog | None = None,
        fhir: FhirFeed | None = None,
        names: GatewayNames | None = None,
    ) -> None:
        self._names = names or GatewayNames(None)
        self.publisher, self.claims = publisher, claims
        self._fhir = fhir or FhirFeed(PatientIdRule(), FeedCounts())
        self._batcher = Batcher(publisher)
        self.backlog = backlog or Backlog(math.inf)
        self._produced = metrics.MESSAGES_PRODUCED.labels("ingest")

    async def records(self, stream_id: str | None, signal: Signal) -> list[Record]:
        """A stream without an id is named after its bed. Raises `InputError`."""
        if not isinstance(signal, Observed):
            return await self._records(stream_id, signal)
        try:
            records = await self._records(stream_id, self._fhir.with_patient(signal))
        except InputError as error:
            self._fhir.count_refused(error)
            raise
        self._fhir.count_used(signal)
        return records

    async def records_of_each(
        self, stream_ids: Sequence[str], signals: Sequence[Signal]
    ) -> list[list[Record] | InputError]:
        """As `records`, but the admissions are asked once for all."""
        are_plain = [not (signal.identifiers or isinstance(signal, Observed)) for signal in signals]
        claiming = iter(await self.claims.with_claims(list(compress(signals, are_plain))))
        results: list[list[Record] | InputError] = []
        for stream_id, signal, plain in zip(stream_ids, signals, are_plain, strict=True):
            try:
                results.append(
                    chunk_records(stream_id, next(claiming))
                    if plain
                    else await self.records(stream_id, signal)
                )
            except InputError as error:
                results.append(error)
        return results

    async def _records(self, stream_id: str | None, signal: Signal) -> list[Record]:
        stream_id = stream_id or await self.claims.stream_of_bed(signal)
        records = chunk_records(stream_id, claiming := await self.claims.with_claim(signal))
        name = signal.subject.name if isinstance(signal, Observed) and signal.subject else None
        if name and claiming.patient_id:
            await self._names.note(claiming.patient_id, name)
        return records

    async def publish(self, records: Sequence[Record]) -> None:
        """Return once the broker has them all. Raises `UnavailableError` otherwise.

        Records that timed out may still arrive. When they are sent again, preprocessing drops the repeat.
        """
        self.backlog.require_room()
        await self._batcher.publish(records)
        self._produced.inc(len(records))
