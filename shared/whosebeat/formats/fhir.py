"""A FHIR Observation with sampled data: JSON or XML, R4 or R5, alone or in a Bundle."""

from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from whosebeat.errors import InputError
from whosebeat.formats import lead_codes, limits
from whosebeat.formats.channels import Channel, Contents, Given, assemble, holding
from whosebeat.formats.documents import parse_json, parse_xml
from whosebeat.formats.text import decode, finite_number, spaced_numbers
from whosebeat.formats.units import is_voltage
from whosebeat.recording import Recording

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0}
_NOT_MEASURED = ("E", "L", "U")


@dataclass(frozen=True)
class Observation:
    recording: Recording
    start: datetime | None
    """None unless a time of day and its zone are stated, as FHIR requires of a time."""
    patient_id: str | None
    device_id: str | None


def read_observation(data: bytes) -> Observation:
    """Read an Observation that may be one chunk of a stream. Raises `InputError` with the cause."""
    given = replace(Given().for_upload(), live=True)
    try:
        text = decode(data).lstrip()
        resource = _observation(from_xml(parse_xml(text)) if text.startswith("<") else parse_json(text))
        contents = read_fhir(resource, given)
        recording = assemble(contents, given)
        return Observation(
            recording, _start(resource), contents.patient_id, _id(resource, "device", "Device")
        )
    except InputError as error:
        raise InputError(f"the Observation {error}") from None


def from_xml(element: Element) -> Any:
    """The JSON form of an element, except that every field is a list."""
    if "value" in element.attrib:
        return element.attrib["value"]
    if element.tag == "resource" and len(element):
        return from_xml(element[0])
    fields: dict[str, list[Any]] = {"resourceType": [element.tag]}
    for child in element:
        fields.setdefault(child.tag, []).append(from_xml(child))
    return fields


def read_fhir(resource: Any, given: Given) -> Contents:
    observation = _observation(resource)
    if _text(observation, "status") == "entered-in-error":
        raise InputError("is marked entered-in-error")
    parts = _sampled(observation)
    if not parts:
        raise InputError("has no valueSampledData, so it holds no waveform")
    limits.check_limit(len(parts), limits.MOST_CHANNELS, "channels")
    channels = [channel for part in parts for channel in _channels(part, given)]
    labels = [channel.label for channel in channels]
    twice = next((label for label in labels if lead_codes.lead_of(label) and labels.count(label) > 1), None)
    if twice:
        channels = [
            replace(channel, doubt=channel.doubt or f"has lead {twice} twice") for channel in channels
        ]
    return Contents(channels, _id(observation, "subject", "Patient"))


def _all(node: Any, *path: str) -> list[Any]:
    nodes = [node]
    for key in path:
        values = (one.get(key) for one in nodes if isinstance(one, dict))
        nodes = [one for value in values for one in (value if isinstance(value, list) else [value])]
    return [one for one in nodes if one is not None]


def _one(node: Any, *path: str) -> Any:
    return next(iter(_all(node, *path)), None)


def _text(node: Any, *path: str) -> str:
    value = _one(node, *path)
    return str(value).strip() if isinstance(value, str | int | float) else ""


def _sampled(observation: Any) -> list[Any]:
    return [part for part in [observation, *_all(observation, "component")] if _all(part, "valueSampledData")]


def _observation(resource: Any) -> Any:
    kind = _text(resource, "resourceType")
    if kind == "Bundle":
        found = [entry for entry in _all(resource, "entry", "resource") if _sampled(entry)]
        if len(found) != 1:
            raise InputError(
                f"is a Bundle of {len(found)} Observations with sampled data; send one at a time"
            )
        return found[0]
    if kind != "Observation":
        raise InputError(f"has resourceType {kind[:40]!r}, so it is not a FHIR Observation")
    return resource


def _channels(part: Any, given: Given) -> list[Channel]:
    sampled = _one(part, "valueSampledData")
    data = _one(sampled, "data")
    if not isinstance(data, str):
        raise InputError("must have its samples in valueSampledData.data, as text with spaces between them")
    given.check_samples(data.count(" "))
    dimensions = finite_number(_text(sampled, "dimensions") or 1, "dimensions")
    counts = spaced_numbers(data, _NOT_MEASURED)
    if dimensions not in range(1, limits.MOST_LEADS + 1) or len(counts) % dimensions:
        raise InputError(f"has {len(counts)} samples, which do not make {dimensions:g} dimensions")
    origin = finite_number(_text(sampled, "origin", "value") or 0, "origin")
    with np.errstate(over="ignore", invalid="ignore"):
        values = origin + finite_number(_text(sampled, "factor") or 1, "factor") * counts
    units = [_text(sampled, "origin", field) for field in ("code", "unit")]
    unit = next(filter(is_voltage, units), units[0] or units[1])
    rows = values.reshape(-1, int(dimensions)).T
    labels, doubt = _labels(_one(part, "code"), len(rows))
    return [
        Channel(label, unit, _rate(sampled), holding(row), doubt)
        for label, row in zip(labels, rows, strict=True)
    ]


def _labels(concept: Any, count: int) -> tuple[list[str], str | None]:
    codings = [(_text(coding, "code"), _text(coding, "display")) for coding in _all(concept, "coding")]
    coded = [(lead_codes.lead_of(code), name) for code, name in codings]
    doubt = next(filter(None, (lead_codes.contradiction(lead, name) for lead, name in coded)), None)
    names = [*(name for _, name in codings), _text(concept, "text")]
    found = [lead for lead, _ in coded if lead] or list(filter(None, map(lead_codes.lead_of, names)))
    leads = list(dict.fromkeys(found))
    if len(leads) == count:
        return leads, doubt
    if leads or count > 1:
        return ["ECG"] * count, f"has {count} dimensions in a component, but codes for {len(leads)} leads"
    if any(lead_codes.is_ecg_code(code) for code, _ in codings):
        return [
            next((name for name in names if lead_codes.is_ecg_code(name) and _is_lead(name)), "ECG")
        ], None
    return [next(filter(None, names), "")], None


def _is_lead(name: str) -> bool:
    return name.upper() not in ("MDC_ECG_ELEC_POTL", "MDC_ECG_LEAD_CONFIG")


def _rate(sampled: Any) -> float | None:
    if _text(sampled, "offsets"):
        raise InputError("times its samples by offsets; send them evenly spaced, with an interval")
    step, unit = _text(sampled, "period"), "ms"
    if not step:
        step, unit = _text(sampled, "interval"), _text(sampled, "intervalUnit")
    if not step or unit not in _SECONDS:
        return None
    seconds = finite_number(step, "period") * _SECONDS[unit]
    if seconds < 1e-9:
        raise InputError(f"has a period of {step} {unit}, which must be above zero")
    # A period of 2.778 ms is 360 Hz, rounded.
    whole, digits = max(1, round(1 / seconds)), len(step.partition(".")[2])
    rounded = digits >= 2 and round(1 / whole / _SECONDS[unit], digits) == float(step)
    return float(whole) if rounded and abs(whole * seconds - 1) < 1e-3 else round(1 / seconds, 6)


def _start(observation: Any) -> datetime | None:
    stated = (
        _text(observation, "effectiveDateTime")
        or _text(observation, "effectiveInstant")
        or _text(observation, "effectivePeriod", "start")
    )
    if "T" not in stated:
        return None
    try:
        start = datetime.fromisoformat(stated)
    except ValueError:
        raise InputError(f"has {stated[:40]!r} as its time, not one like 2026-01-05T10:00:00Z") from None
    return start if start.tzinfo else None


def _id(observation: Any, field: str, kind: str) -> str | None:
    """The id in a reference such as `Patient/p1/_history/2`, or else the identifier beside it."""
    reference = _text(observation, field, "reference")
    steps = reference.partition("/_history/")[0].split("/")
    if len(steps) > 1 and steps[-2] in (kind, f"{kind}Metric") and steps[-1]:
        return steps[-1]
    return _text(observation, field, "identifier", "value") or None
