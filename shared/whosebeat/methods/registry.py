"""The methods by name. Nothing heavy is imported until one is asked for."""

from importlib import import_module
from typing import TYPE_CHECKING

from whosebeat.errors import InputError

if TYPE_CHECKING:
    from whosebeat.methods.interface import PublishedMethod

DEFAULT = "default"

# Where each `PublishedMethod` is: a module of `whosebeat.methods`, and the name in it.
_HOMES = {
    "t2dpca": ("block_projection", "TEMPORAL"),
    "s2dpca": ("block_projection", "SPATIAL"),
    "pca": ("block_projection", "SINGLE_LEAD"),
    "fiducial": ("fiducial", "METHOD"),
    "hmm-pca": ("hmm_pca", "METHOD"),
    "curve-fit": ("curve_fit", "METHOD"),
    "jpeg2000": ("jpeg2000", "METHOD"),
    "vcg": ("vcg", "METHOD"),
}
PUBLISHED = tuple(_HOMES)
NAMES = (DEFAULT, *PUBLISHED)


def published_method(name: str) -> "PublishedMethod":
    if name not in _HOMES:
        raise InputError(f"there is no published method {name!r}; choose among {', '.join(PUBLISHED)}")
    module, attribute = _HOMES[name]
    return getattr(import_module(f"whosebeat.methods.{module}"), attribute)
