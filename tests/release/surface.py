"""Lists what the installed whosebeat offers as plain facts, so that two releases compare as sets.

The facts are grouped by subject: a function, a command, a request or a message. A fact that starts with
`requires` is something that a caller must give.
"""

import argparse
import inspect
import json
import re
import runpy
from contextlib import suppress
from importlib import import_module
from unittest.mock import patch

import whosebeat as wb
from harness import whosebeat

REQUIRES = "requires "
DOCUMENTED_IMPORTS = {
    "whosebeat_services.gateway": ("Gateway", "Failure", "DeliveryError"),
    "whosebeat.methods.jpeg2000.subbands": (),
}


def broken_promises(released, present):
    """What the release offered and is gone, and what a caller must give now and did not have to then."""
    broken = []
    for subject, facts in released.items():
        if subject not in present:
            broken.append(f"{subject}: is gone")
            continue
        before, now = set(facts), set(present[subject])
        broken += [f"{subject}: lost {fact}" for fact in before - now if not fact.startswith(REQUIRES)]
        for fact in now - before:
            parent = fact.removeprefix(REQUIRES).rpartition(".")[0].removesuffix("[]")
            # A new optional object may have required fields of its own.
            if fact.startswith(REQUIRES) and (not parent or parent in before):
                broken.append(f"{subject}: now {fact}")
    return sorted(broken)


def library(rec):
    """`rec` is any usable ECG. The results' types are not exported, so they are taken from real results."""
    from whosebeat.signal.quality import Fault

    verdict = wb.monitor(rec, {"p": wb.enroll(rec)}, claimed="p")[0]
    found = {
        "a recording": _attributes(rec),
        "a verdict": _attributes(verdict),
        "waves": _attributes(wb.delineate(rec)),
        "statuses": {str(status) for status in type(verdict.status)},
        "causes": {str(cause) for cause in Fault},
    }
    for module, names in {"whosebeat": wb.__all__, **DOCUMENTED_IMPORTS}.items():
        imported = import_module(module)
        found[f"import {module}"] = {name for name in names if hasattr(imported, name)}
        for name in found[f"import {module}"]:
            found |= _callable(f"{module}.{name}", getattr(imported, name))
    return found


def _attributes(value):
    return {name for name in dir(value) if not name.startswith("_")}


def _callable(name, value):
    found = {name: _parameters(value)}
    if inspect.isclass(value):
        found[name] |= {f"is a {base.__name__}" for base in value.__mro__ if base.__module__ == "builtins"}
        found[name] |= {f"has {field}" for field in getattr(value, "__dataclass_fields__", ())}
        for member, function in inspect.getmembers(value, inspect.isfunction):
            if not member.startswith("_") or member in ("__enter__", "__exit__"):
                found[f"{name}.{member}"] = _parameters(function)
    return found


def _parameters(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # A constant, or an exception with the built-in constructor.
        return set()
    facts = set()
    for position, one in enumerate(parameters):
        if one.kind in (one.VAR_POSITIONAL, one.VAR_KEYWORD):
            facts.add("*args" if one.kind is one.VAR_POSITIONAL else "**keywords")
            continue
        if one.kind is not one.KEYWORD_ONLY:
            facts.add(f"{one.name} at position {position}")
        if one.kind is not one.POSITIONAL_ONLY:
            facts.add(f"{one.name} by keyword")
        facts.add(REQUIRES + one.name if one.default is one.empty else f"{one.name}={one.default!r}")
    return facts


class _ParserBuiltError(BaseException):
    pass


def commands():
    """Takes the parser from `python -m whosebeat_services` as it is about to parse, wherever it is built."""
    parsers = []

    def stop(parser, *_):
        parsers.append(parser)
        raise _ParserBuiltError

    with patch.object(argparse.ArgumentParser, "parse_known_args", stop), suppress(_ParserBuiltError):
        runpy.run_module("whosebeat_services", run_name="__main__")
    return _command("whosebeat", parsers[0])


def _command(name, parser):
    found = {name: (facts := set())}
    positionals = [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for word, subparser in action.choices.items():
                found |= _command(f"{name} {word}", subparser)
            facts |= {REQUIRES + "a subcommand"} if action.required else set()
            continue
        counts = {None: ["one"], 0: ["no"], "?": ["no", "one"], "+": ["one", "many"]}
        counts["*"] = ["no", "one", "many"]
        for label in action.option_strings or [f"argument {positionals.index(action) + 1}"]:
            facts |= {f"{label} with {count} value" for count in counts.get(action.nargs, [action.nargs])}
            facts |= {f"{label} = {choice}" for choice in action.choices or ()}
            facts |= {REQUIRES + label} if action.required and action.nargs != "*" else set()
    return found


def openapi():
    document, found = _described("openapi"), {}
    for path, operations in (document["paths"] | document["webhooks"]).items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            found[route] = {f"operationId {operation.get('operationId')}"}
            found[route] |= {f"by {scheme}" for one in operation.get("security", ()) for scheme in one}
            found[route] |= {f"answers {code}" for code in operation["responses"]}
            for one in operation.get("parameters", ()):
                name = f"{one['in']} {one['name']}"
                found[route] |= {name, *_fields(document, one["schema"], name, is_input=True)}
                found[route] |= {REQUIRES + name} if one.get("required") else set()
            request, is_input = operation.get("requestBody", {}), path in document["paths"]
            found[route] |= {REQUIRES + "a body"} if request.get("required") else set()
            for media, content in request.get("content", {}).items():
                found[f"{route} body {media}"] = _fields(document, content["schema"], is_input=is_input)
            for code, response in operation["responses"].items():
                for media, content in response.get("content", {}).items():
                    subject = f"{route} {code if code < '400' else 'refusal'} {media}"
                    schema = content.get("x-data", content.get("schema", {}))
                    found.setdefault(subject, set()).update(_fields(document, schema))
    return found


def asyncapi():
    document, found = _described("asyncapi"), {}
    received = {
        one["channel"]["$ref"] for one in document["operations"].values() if one["action"] == "receive"
    }
    for name, channel in document["channels"].items():
        is_input = f"#/channels/{name}" in received
        for message in channel["messages"].values():
            facts = found.setdefault(f"{channel['address'] or name} {message['contentType']}", set())
            facts |= _fields(document, message["payload"], is_input=is_input)
            facts |= _fields(document, message.get("headers", {}), "headers", is_input=is_input)
    return found


def _described(kind):
    result = whosebeat("describe", kind)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def _fields(document, schema, path="", *, is_input=False):
    """Flatten a JSON schema. The names of its components are not on the wire, and so may change."""
    if not isinstance(schema, dict):
        return set()
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    values = [*schema.get("enum", ()), *([schema["const"]] if "const" in schema else ())]
    if isinstance(schema.get("default"), str) and not is_input:
        values.append(schema["default"])  # Such as a CloudEvent's type.
    facts = {f"{path} = {value}" for value in values}
    kinds = schema.get("type") or ["string" for value in values if isinstance(value, str)]
    for kind in [kinds] if isinstance(kinds, str) else kinds:
        if kind not in ("object", "array") and (is_input or kind != "null"):
            facts.add(f"{path}: {kind}")
    for option in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *schema.get("allOf", ())):
        facts |= _fields(document, option, path, is_input=is_input)
    for part in ("items", "additionalProperties"):
        facts |= _fields(document, schema.get(part), f"{path}[]", is_input=is_input)
    for name, field in schema.get("properties", {}).items():
        inner = f"{path}.{name}".removeprefix(".")
        below = _fields(document, field, inner, is_input=is_input)
        facts |= below | ({inner} if is_input or not below else set())
        facts |= {REQUIRES + inner} if is_input and name in schema.get("required", ()) else set()
    return facts


def metrics(system):
    """Each metric's type, and the names of its labels."""
    text = system.request("api", "GET", "/metrics")[1]
    found = {}
    for name, kind in re.findall(r"^# TYPE (whosebeat_\w+) (\w+)", text, re.MULTILINE):
        if not name.endswith("_created"):
            samples = " ".join(re.findall(rf"^{name}(?:_bucket)?{{.*", text, re.MULTILINE))
            found[name] = {kind, *(f"label {label}" for label in re.findall(r'[{,](\w+)="', samples))}
    return found


def printed(system, recording_file):
    """The fields that commands print for scripts. `dan` must be enrolled, and in the file."""
    found = {}
    for words in (["verify", "dan", recording_file], ["token", "list"], ["audit"]):
        result = system.cli(*words, "--json")
        assert result.returncode == 0, result.stderr
        found[f"whosebeat {words[0]} --json"] = json_fields(list(map(json.loads, result.stdout.splitlines())))
    return found


def json_fields(value, path=""):
    if isinstance(value, list):
        return {field for item in value for field in json_fields(item, f"{path}[]")}
    if isinstance(value, dict):
        return {field for name, item in value.items() for field in json_fields(item, f"{path}.{name}")} | {
            path
        }
    return {path}
