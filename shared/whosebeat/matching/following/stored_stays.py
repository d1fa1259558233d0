"""The stored form of a stay. It holds average beats, so any later model can start again from it."""

from dataclasses import replace

import msgspec
import numpy as np

from whosebeat.errors import InputError
from whosebeat.matching.following.stays import Stay
from whosebeat.methods.default import Features
from whosebeat.methods.default.features import describe
from whosebeat.packing import pack, unpack
from whosebeat.signal.shapes import Shapes

FORMAT_VERSION = 1


class _Versioned(msgspec.Struct):
    version: int


class _StoredShape(msgspec.Struct):
    leads: tuple[str, ...]
    shape: Shapes


class _StoredStay(_Versioned):
    references: list[_StoredShape]
    variants: list[_StoredShape]
    enrollment: int | None
    confirmed: bool
    learnt_s: float


def dump_stay(stay: Stay) -> bytes:
    references, variants = (
        [_StoredShape(one.leads, one.shapes_in_half_precision()) for one in shapes]
        for shapes in (stay.references, stay.variants)
    )
    return pack(
        _StoredStay(FORMAT_VERSION, references, variants, stay.enrollment, stay.confirmed, stay.learnt_s)
    )


def load_stay(data: bytes) -> Stay:
    version = unpack(data, _Versioned).version
    if version != FORMAT_VERSION:
        raise InputError(f"the stay has format version {version}; this release reads {FORMAT_VERSION}")
    stored = unpack(data, _StoredStay)
    references, variants = (tuple(map(_opened, shapes)) for shapes in (stored.references, stored.variants))
    return Stay(references, variants, stored.enrollment, stored.confirmed, stored.learnt_s)


def _opened(stored: _StoredShape) -> Features:
    return describe(replace(stored.shape, beats=stored.shape.beats.astype(np.float32)), stored.leads, {})
