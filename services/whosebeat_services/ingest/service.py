"""Validates chunks and puts them on `ecg.chunks`."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from aiohttp import web

from whosebeat.errors import InputError
from whosebeat_services.base import metrics
from whosebeat_services.base.settings import Settings, patient_id_rule
from whosebeat_services.contracts import limits
from whosebeat_services.contracts.bodies import FieldError, Signal
from whosebeat_services.contracts.fhir import operation_outcome
from whosebeat_services.contracts.responses import Accepted, AllAccepted, PartlyAccepted
from whosebeat_services.contracts.stage import Publisher
from whosebeat_services.hosting.fhir_metadata import metadata_handler
from whosebeat_services.hosting.http_server import fhir_response, json_response
from whosebeat_services.hosting.requests import ADMITTED, parameters, path_id, read_body, read_signal
from whosebeat_services.hosting.service import Service
from whosebeat_services.ingest.backlog import Backlog
from whosebeat_services.ingest.chunks import Intake, parse_chunk
from whosebeat_services.ingest.claims import Claims
from whosebeat_services.ingest.feed_counts import FeedCounts
from whosebeat_services.ingest.fhir_feed import FhirFeed, ObservationError, Observed, parse_observation
from whosebeat_services.ingest.gateway_names import GatewayNames
from whosebeat_services.ingest.many_chunks import parse_many
from whosebeat_services.ingest.raw_topic import RawChunks
from whosebeat_services.security.rate_limits import Memory
from whosebeat_services.stores.redis_client import Redis


async def build(
    publisher: Publisher, redis: Redis | None, settings: Settings, backlog: Backlog | None = None
) -> Service:
    has_hl7 = settings.mllp_port is not None
    rule, counts = patient_id_rule(settings), FeedCounts()
    fhir = FhirFeed(rule, counts)
    intake, memory = (
        Intake(
            publisher, Claims(rule, redis if has_hl7 else None, counts), backlog, fhir, GatewayNames(redis)
        ),
        Memory(),
    )
    metrics.REFUSALS.labels("ingest", "backlog")

    async def accept(
        request: web.Request, stream_id: str | None, parse: Callable[[bytes], Signal]
    ) -> Accepted:
        intake.backlog.require_room()  # Before the body is read, so that a refusal costs little.
        try:
            signal = await read_signal(request, parse)
        except ObservationError as error:
            fhir.count_refused(error)
            raise
        if request.query_string:
            signal = _placed(signal, parameters(request))
        stream_id = stream_id or str(signal.stream_id)
        try:
            records = await intake.records(stream_id, signal)
        except FieldError:
            raise
        except InputError as error:  # The claim could not be settled.
            raise FieldError(
                "subject" if isinstance(signal, Observed) else "patient_id", str(error)
            ) from None
        await intake.publish(records)
        return Accepted(stream_id, signal.recording.duration_s)

    async def post_chunk(request: web.Request) -> web.Response:
        return json_response(await accept(request, path_id(request, "stream_id"), parse_chunk), 202)

    async def post_chunks(request: web.Request) -> web.Response:
        intake.backlog.require_room()
        place, data = parameters(request) if request.query_string else {}, await read_body(request)
        is_small = len(data) <= limits.ORDINARY_BODY_BYTES
        parse = partial(parse_many, quickly=intake.claims.are_as_sent, ward=place.get("ward"))
        many = parse(data) if is_small else await memory.run_heavy(parse, data)
        request[ADMITTED].charge(0 if is_small else 4 * many.sample_count)
        count, records = len(many.records) + len(many.signals) + len(many.refused), many.records
        if signals := [_placed(signal, place) for signal in many.signals.values()]:
            results = await intake.records_of_each([str(signal.stream_id) for signal in signals], signals)
            for index, result in zip(many.signals, results, strict=True):
                if isinstance(result, InputError):
                    many.refuse(index, result, "patient_id")
                else:
                    records += result
        await intake.publish(records)
        if not (refused := sorted(many.refused, key=lambda one: one.index)):
            return json_response(AllAccepted(count), 202)
        metrics.REFUSALS.labels("ingest", "invalid").inc(len(refused))
        problem = f"{len(refused)} of {count} chunks were refused, and any others taken; {refused[0].error}"
        return json_response(PartlyAccepted(problem, refused[0].field, count - len(refused), refused), 422)

    async def post_observation(request: web.Request) -> web.Response:
        taken = await accept(request, None, partial(parse_observation, names_stream=True))
        return fhir_response(operation_outcome(202, f"took {taken.duration_s:g} s of {taken.stream_id}"), 202)

    mllp: AbstractAsyncContextManager[None] = nullcontext()
    if has_hl7:
        # A merge handles templates, which brings in the model that ingest otherwise does without.
        from whosebeat_services.ingest.adt_feed import AdtFeed
        from whosebeat_services.ingest.hl7_feed import Hl7Feed
        from whosebeat_services.ingest.mllp import serve_mllp

        feed = Hl7Feed(settings, redis, intake, AdtFeed(redis, rule, counts, settings), memory, counts)
        mllp = serve_mllp(settings, feed.take, memory, counts)

    @asynccontextmanager
    async def alongside() -> AsyncIterator[None]:
        async with counts.saved_in(redis), mllp:
            yield

    handlers = {
        "post_chunk": post_chunk,
        "post_chunks": post_chunks,
        "post_observation": post_observation,
        "fhir_metadata": metadata_handler("ingest"),
    }
    return Service("ingest", RawChunks(intake), handlers, alongside(), memory, redis)


def _placed(signal: Signal, place: dict[str, Any]) -> Signal:
    filled = {name: getattr(signal, name) or text for name, text in place.items()}
    return replace(signal, **filled) if filled else signal
