"""Small area estimation: from a household survey and a census to a publishable poverty map."""

from importlib import import_module
from typing import Any

from sae.errors import SaeError, SaeWarning

__version__ = "0.1.0"

# Imported on first use, so that the command line starts at once.
_HOMES: dict[str, str] = {
    "run": "sae.pipeline.runner",
    "open_run": "sae.pipeline.runs.opening",
    "census_eb": "sae.api.unit_level",
    "eb": "sae.api.unit_level",
    "ell": "sae.api.unit_level",
    "hb": "sae.api.unit_level",
    "eblup": "sae.api.unit_level",
    "direct": "sae.api.direct",
    "fay_herriot": "sae.api.area_level",
    "benchmark": "sae.api.benchmarking",
}

__all__ = [
    "SaeError",
    "SaeWarning",
    "benchmark",
    "census_eb",
    "direct",
    "eb",
    "eblup",
    "ell",
    "fay_herriot",
    "hb",
    "open_run",
    "run",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sae' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
