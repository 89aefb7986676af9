"""Small area estimation: from a household survey and a census to a publishable poverty map."""

from importlib import import_module
from typing import TYPE_CHECKING

from sae.errors import (
    AuditError,
    InputError,
    ModelError,
    OutputError,
    SaeError,
    SaeWarning,
    SettingsError,
)

__version__ = "0.1.0"

__all__ = [
    "AuditError",
    "InputError",
    "ModelError",
    "OutputError",
    "Result",
    "Run",
    "SaeError",
    "SaeWarning",
    "SettingsError",
    "auto",
    "benchmark",
    "census_eb",
    "direct",
    "eb",
    "eblup",
    "ell",
    "estimate",
    "fay_herriot",
    "hb",
    "open_run",
    "run",
]

# Type checkers and editors see these imports. A program makes each on first use, so that
# `import sae` and the command line start at once.
if TYPE_CHECKING:
    from sae.api.area_level import fay_herriot
    from sae.api.area_means import eblup
    from sae.api.benchmarking import benchmark
    from sae.api.direct import direct
    from sae.api.estimation import estimate
    from sae.api.unit_level import auto, census_eb, eb, ell, hb
    from sae.estimation.results import Result
    from sae.pipeline.runner import run
    from sae.pipeline.runs.opening import Run, open_run
else:
    _MODULES = {
        "api.area_level": ["fay_herriot"],
        "api.benchmarking": ["benchmark"],
        "api.direct": ["direct"],
        "api.estimation": ["estimate"],
        "api.area_means": ["eblup"],
        "api.unit_level": ["auto", "census_eb", "eb", "ell", "hb"],
        "estimation.results": ["Result"],
        "pipeline.runner": ["run"],
        "pipeline.runs.opening": ["Run", "open_run"],
    }

    def __getattr__(name: str) -> object:
        for module, names in _MODULES.items():
            if name in names:
                return getattr(import_module(f"sae.{module}"), name)
        raise AttributeError(f"module 'sae' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
