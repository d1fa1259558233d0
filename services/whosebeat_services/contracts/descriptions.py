"""OpenAPI and AsyncAPI, made from the table of routes and the message types."""

from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import msgspec

from whosebeat_services.base.settings import DEFAULT_PORTS, LOOPBACK
from whosebeat_services.contracts import limits, topics
from whosebeat_services.contracts.access import Access
from whosebeat_services.contracts.alarms import AlarmEvent
from whosebeat_services.contracts.bodies import SignalBody, Text
from whosebeat_services.contracts.checks import CheckEvent
from whosebeat_services.contracts.credentials import COOKIE
from whosebeat_services.contracts.events import CloudEvent, Identity, IdentityHeaders
from whosebeat_services.contracts.responses import Refusal
from whosebeat_services.contracts.route_type import EVENT_STREAM, FHIR_JSON, JSON, Route, fhir_resource
from whosebeat_services.contracts.routes import CHUNK_BODIES, ROUTES, routes_of
from whosebeat_services.contracts.stage import DeadLetter

_WITH_TOKEN = {
    400: "The request cannot be read",
    401: "The token is missing or wrong",
    403: "The role or the wards do not allow it, or a session's X-CSRF-Token is missing",
    404: "There is no such thing",
    422: "A field is wrong",
    429: "Too many requests; wait for Retry-After",
    503: "Nothing was done; send it again after Retry-After",
}
_WITH_BODY = {
    408: f"The body took over {limits.MAX_BODY_S} s to arrive",
    413: f"The body is, or unpacks to, over {limits.MAX_BODY_BYTES // 2**20} MiB",
    415: "Content-Encoding is neither gzip nor deflate",
}
_EXAMPLE = {
    "start": "2026-01-05T10:00:00Z",
    "fs": 250,
    "leads": ["II", "V1"],
    "unit": "mV",
    "samples": [[0.01, 0.02], [0.0, None]],
}
_BEARER = {"token": {"type": "http", "scheme": "bearer"}}
_SESSION = {"session": {"type": "apiKey", "in": "cookie", "name": COOKIE}}
_WEBHOOK_TYPE = "application/cloudevents+json"
_SIGNATURE_HEADERS = {
    "webhook-id": "The event's id, the same in every attempt",
    "webhook-timestamp": "When this attempt was made, in seconds since 1970",
    "webhook-signature": "For each secret, `v1,` and the HMAC-SHA256 of `ID.TIMESTAMP.BODY` in base64",
}


class _Schemas:
    def __init__(self) -> None:
        self.components: dict[str, Any] = {}

    def of(self, kind: Any) -> dict[str, Any]:
        if isinstance(kind, dict):
            return kind
        if kind is bytes:
            return {"type": "string", "format": "binary"}
        (schema,), components = msgspec.json.schema_components(
            [kind], ref_template="#/components/schemas/{name}"
        )
        self.components |= components
        return schema

    def content(self, kinds: Mapping[str, Any]) -> dict[str, Any]:
        return {
            media_type: {"schema": self.of(kind)} | ({"example": _EXAMPLE} if kind is SignalBody else {})
            for media_type, kind in kinds.items()
        }


def openapi(service: str | None = None) -> dict[str, Any]:
    """Describe one service as it sees itself, or all of them on their usual ports."""
    schemas = _Schemas()
    paths: dict[str, dict[str, Any]] = {}
    for route in routes_of(service) if service else ROUTES:
        servers = {} if service else {"servers": [_server(name) for name in route.services]}
        paths.setdefault(route.path, {})[route.method.lower()] = _operation(route, schemas) | servers
    webhooks = {
        "alarm": _webhook("An alarm was raised, updated or ended", AlarmEvent, schemas),
        "check": _webhook("A check was raised, updated or ended", CheckEvent, schemas),
    }
    return {
        "openapi": "3.1.0",
        "info": _info("Chunks go to ingest, everything else to the api. Any body may be gzipped."),
        "paths": paths,
        "webhooks": {} if service == "ingest" else webhooks,
        "components": {"schemas": schemas.components, "securitySchemes": _BEARER | _SESSION},
    }


def _webhook(summary: str, event: type, schemas: _Schemas) -> dict[str, Any]:
    post = {
        "summary": summary,
        "parameters": [
            {"name": name, "in": "header", "required": True, "description": text, "schema": schemas.of(str)}
            for name, text in _SIGNATURE_HEADERS.items()
        ],
        "requestBody": {"required": True, "content": schemas.content({_WEBHOOK_TYPE: event})},
        "responses": {"2XX": {"description": "Taken. After any other answer it is sent again."}},
    }
    return {"post": post}


def _operation(route: Route, schemas: _Schemas) -> dict[str, Any]:
    is_open = route.access is Access.OPEN
    refusals = {**({} if is_open else _WITH_TOKEN), **(_WITH_BODY if route.bodies else {}), **route.refusals}
    refusal: Mapping[str, Any] = route.answer if is_open else {JSON: Refusal}
    if route.speaks_fhir:
        refusal = {FHIR_JSON: fhir_resource("OperationOutcome")}
    answer = schemas.content(route.answer)
    if EVENT_STREAM in answer:  # OpenAPI 3.1 cannot describe the items of a stream.
        answer[EVENT_STREAM] = {"schema": {"type": "string"}, "x-data": answer[EVENT_STREAM]["schema"]}
    operation: dict[str, Any] = {
        "operationId": route.name,
        "summary": route.summary,
        "x-access": route.access.value,
        "security": _security(route),
        "parameters": [
            *(
                {"name": n, "in": "path", "required": True, "schema": schemas.of(Text)}
                for n in route.path_ids
            ),
            *(
                {
                    "name": one.name,
                    "in": one.place,
                    "description": one.summary,
                    "schema": schemas.of(one.kind),
                }
                for one in route.parameters
            ),
        ],
        "responses": {
            str(route.status): {"description": "Done"} | ({"content": answer} if answer else {}),
            **{
                str(status): {"description": text, "content": schemas.content(refusal)}
                for status, text in sorted(refusals.items())
            },
        },
    }
    if not is_open:  # What is not HTTP, or has an overlong line, is refused by aiohttp itself.
        operation["responses"]["400"]["content"] |= schemas.content({"text/plain": str})
    if route.bodies:
        operation["requestBody"] = {"required": True, "content": schemas.content(route.bodies)}
    return operation


def _security(route: Route) -> list[dict[str, list[str]]]:
    if route.access in (Access.OPEN, Access.SIGN_IN):
        return []
    return [{"token": []}, {"session": []}] if "api" in route.services else [{"token": []}]


def asyncapi() -> dict[str, Any]:
    schemas = _Schemas()

    def message(kind: Any, media_type: str = JSON, **more: Any) -> dict[str, Any]:
        return {"contentType": media_type, "payload": schemas.of(kind), **more}

    def channel(address: str | None, server: str, summary: str, **messages: Any) -> dict[str, Any]:
        servers = [{"$ref": f"#/servers/{server}"}]
        return {"address": address, "servers": servers, "summary": summary, "messages": messages}

    keyed = {"kafka": {"key": schemas.of(Text) | {"description": "The stream id"}}}
    chunks = {
        media_type.partition("/")[2].replace("+", "-"): message(kind, media_type, bindings=keyed)
        for media_type, kind in CHUNK_BODIES.items()
    }
    verdict = message(Identity, headers=schemas.of(IdentityHeaders), bindings=keyed)
    signature = {name: {"type": "string", "description": text} for name, text in _SIGNATURE_HEADERS.items()}
    signed = {"type": "object", "properties": signature}
    alarm, check = (message(kind, _WEBHOOK_TYPE, headers=signed) for kind in (AlarmEvent, CheckEvent))
    channels = {
        "raw": channel(topics.RAW, "kafka", "Chunks from gateways, told apart by content", **chunks),
        "identities": channel(topics.IDENTITIES, "kafka", "A verdict per window", verdict=verdict),
        "deadLetters": channel(topics.DEAD_LETTER, "kafka", "Refused messages", letter=message(DeadLetter)),
        "events": channel("/v1/events", "api", "Verdicts as server-sent events", event=message(CloudEvent)),
        "alarms": channel(None, "webhook", "Alarms, posted to each configured address", alarm=alarm),
        "checks": channel(None, "webhook", "Checks, posted to each configured address", check=check),
        "checkEvents": channel(
            "/v1/events/checks", "api", "Checks as server-sent events", event=message(CheckEvent)
        ),
    }
    return {
        "asyncapi": "3.0.0",
        "info": _info("The public topics and event streams. The other ecg.* topics are internal."),
        "servers": {
            "kafka": {"host": f"{LOOPBACK}:9092", "protocol": "kafka"},
            "api": {
                "host": f"{LOOPBACK}:{DEFAULT_PORTS['api']}",
                "protocol": "http",
                "security": [_BEARER["token"]],
            },
            "webhook": {"host": "subscriber.example", "protocol": "https"},
        },
        "channels": channels,
        "operations": {
            name: {
                "action": "receive" if name == "raw" else "send",
                "channel": {"$ref": f"#/channels/{name}"},
            }
            for name in channels
        },
        "components": {"schemas": schemas.components},
    }


def as_text(description: dict[str, Any]) -> bytes:
    return msgspec.json.format(msgspec.json.encode(description), indent=2) + b"\n"


def _info(summary: str) -> dict[str, Any]:
    return {"title": "whosebeat", "version": version("whosebeat"), "description": summary}


def _server(service: str) -> dict[str, str]:
    return {"url": f"http://{LOOPBACK}:{DEFAULT_PORTS[service]}", "description": service}
