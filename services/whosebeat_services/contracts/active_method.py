"""The method that this process runs. The services take its steps from here and nowhere else."""

from functools import cache
from typing import Any

import msgspec

from whosebeat.errors import InputError
from whosebeat.leads import STANDARD_LEADS
from whosebeat.matching.method import Method, load_method
from whosebeat.matching.offline import monitor_ward
from whosebeat.matching.templates import enroll
from whosebeat.methods.registry import DEFAULT
from whosebeat.packing import pack, pack_in_steps, unpack
from whosebeat.signal.bundles import BeatBundles
from whosebeat.signal.compact import CompactSamples
from whosebeat.signal.steps import as_steps
from whosebeat.signal.synthetic import simulate_ecg
from whosebeat.signal.windows import WINDOW_S, Window
from whosebeat_services.contracts.messages import WindowInfo, WindowMessage
from whosebeat_services.contracts.stage import Record

_method = load_method(DEFAULT)


class _MadeBy(msgspec.Struct):
    method: str = DEFAULT


def select_method(name: str) -> None:
    """Call before any service of this process is built."""
    global _method
    _method = load_method(name)


def method() -> Method:
    return _method


def warm_up() -> None:
    """Load the model and compile the hot loops before the service says that it is ready."""
    rec = simulate_ecg(0, WINDOW_S, leads=STANDARD_LEADS)
    list(_method.window_features(rec))
    CompactSamples.of(rec.samples)
    as_steps(rec.samples)


def warm_up_matching() -> None:
    """As `warm_up`, with the default method's search and its following of a ward."""
    warm_up()
    if _method.name == DEFAULT:
        rec = simulate_ecg(0, 3 * WINDOW_S, leads=("II", "V1"))
        # One signal under two names, of which one is enrolled, takes every way of comparing beds.
        beds = {"enrolled": rec, "twin": rec}
        monitor_ward(beds, {"enrolled": enroll(rec)}, {name: name for name in beds})


def window_record(topic: str, info: WindowInfo, content: object) -> Record:
    name = msgspec.UNSET if _method.name == DEFAULT else _method.name
    message, key = WindowMessage(info=info, content=content, method=name), info.stream_id.encode()
    if isinstance(content, Window | BeatBundles):
        samples = content.samples if isinstance(content, Window) else content.beats
        value, span = pack_in_steps(message, samples, as_steps(samples))
        return Record(topic, key, value, samples_at=span)
    return Record(topic, key, pack(message))


def unpack_window(data: bytes, content_type: type) -> WindowMessage[Any]:
    """Raises `InputError` for a message that is broken, or that another method made."""
    try:
        message = unpack(data, _message_type(content_type))
    except InputError:
        _require_own_method(unpack(data, _MadeBy).method)  # The likelier cause, and the more useful to hear.
        raise
    _require_own_method(DEFAULT if message.method is msgspec.UNSET else message.method)
    return message


def _require_own_method(other: str) -> None:
    if other != _method.name:
        raise InputError(
            f"the message was made with the method {other[:40]!r}, but this service runs {_method.name!r}; "
            "give every service the same WHOSEBEAT_METHOD"
        )


@cache
def _message_type(content_type: type) -> Any:
    return WindowMessage[content_type]  # type: ignore[valid-type]
