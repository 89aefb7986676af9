"""A model's `benchmark` and `neighbours` keys, which may name files of their own."""

from typing import Any, Self

from pydantic import Field, model_validator

from sae.estimation.benchmarking.options import BenchmarkOptions
from sae.pipeline.settings.base import Expression, FilePath, Name
from sae.pipeline.settings.sources import SourceSettings
from sae.readers.options import ReadOptions


class BenchmarkSettings(BenchmarkOptions, ReadOptions):
    """Without `path`, the figures are the survey's direct estimates."""

    path: FilePath | None = None
    dictionary: FilePath | None = None
    columns: dict[Name, Expression] = Field(default_factory=dict)  # by level
    estimate: Expression = "estimate"
    variance: Expression | None = None
    indicator: Name | None = None
    line: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_a_level(cls, given: Any) -> Any:
        return {"level": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _file_keys_have_a_file(self) -> Self:
        given = self.model_dump(exclude_defaults=True)
        stray = given.keys() - {"level", "method", "warn_above"}
        if self.path is None and stray:
            raise ValueError(f"`{min(stray)}` describes a file of figures. Name it in `path`.")
        return self

    @property
    def source(self) -> SourceSettings:
        reading = {key: getattr(self, key) for key in SourceSettings.model_fields}
        return SourceSettings.model_construct(**reading)


class NeighbourSettings(SourceSettings):
    """A file with a row per link. Each end is the area's code, or a table of codes by level."""

    area: Expression | dict[Name, Expression] | None = None
    neighbour: Expression | dict[Name, Expression] = "neighbour"
    weight: Expression | None = None
