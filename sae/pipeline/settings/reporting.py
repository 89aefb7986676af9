"""The `[report]` table."""

from typing import TYPE_CHECKING

from pydantic import Field

from sae.errors import suggestion
from sae.pipeline.settings.base import FilePath, Name, Section
from sae.pipeline.settings.models import BENCHMARKED
from sae.readers.options import ReadOptions

if TYPE_CHECKING:
    from sae.pipeline.settings.schema import Settings


class NameSettings(ReadOptions):
    """Where the places' names are. Without `path`, they are attributes of the boundaries."""

    path: FilePath | None = None
    dictionary: FilePath | None = None
    columns: dict[Name, Name] = Field(min_length=1)  # by level, the column of names
    codes: dict[Name, Name] = Field(default_factory=dict)  # by level, the column of codes


class ReportSettings(Section):
    title: Name | None = None
    model: Name | None = None
    indicator: Name | None = None
    line: Name | None = None
    maps: tuple[Name, ...] = ()
    names: NameSettings | None = None


def check_report(settings: "Settings") -> None:
    """Raise a `ValueError` unless the table names only what the run will have."""
    report, indicators = settings.report, settings.indicators
    benchmarked = [BENCHMARKED.format(name) for name, m in settings.models.items() if m.benchmark]
    known = [*indicators.names, *indicators.functions, *["n_poor"] * ("fgt0" in indicators.names)]
    for key, name, choices in (
        ("model", report.model, [*settings.models, *benchmarked, "direct"]),
        ("indicator", report.indicator, known),
        ("line", report.line, list(indicators.lines)),
        *(("maps", name, known) for name in report.maps),
    ):
        if name is not None and name not in choices:
            raise ValueError(f"report.{key}: the run has no {name!r}. {suggestion(name, choices)}")
    if (names := report.names) is not None:
        for level in (*names.columns, *names.codes):
            settings.geography.require_level(level, "report.names")
        if names.path is None and settings.geography.boundaries is None:
            raise ValueError("report.names: give a `path`, since there are no boundaries to read.")
