"""A model's `benchmark` key: what its estimates must add up to, and how they are moved."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from sae.estimation.targets import NATIONAL
from sae.readers.options import ReadOptions, SourceSettings
from sae.toml_files import Expression, FilePath, Name, Section

Adjustment = Literal["ratio", "additive", "mse_weighted"]


class BenchmarkOptions(Section):
    level: str = NATIONAL
    method: Adjustment = "ratio"
    independent: bool = False  # whether the figures owe nothing to the survey
    warn_above: float = Field(default=0.1, gt=0)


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
        stray = self.model_dump(exclude_defaults=True).keys() - BenchmarkOptions.model_fields.keys()
        if self.path is None and stray:
            raise ValueError(f"`{min(stray)}` describes a file of figures. Name it in `path`.")
        return self

    @property
    def source(self) -> SourceSettings:
        reading = {key: getattr(self, key) for key in SourceSettings.model_fields}
        return SourceSettings.model_construct(**reading)
