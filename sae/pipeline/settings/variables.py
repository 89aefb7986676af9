"""The `[covariates]` and `[indicators]` tables."""

from typing import Self

from pydantic import Field, model_validator

from sae.estimation.indicators.definitions import DEFAULT_INDICATORS, LineSpec, parse_indicator
from sae.pipeline.settings.base import Name, Section


class CovariateSettings(Section):
    numeric: tuple[Name, ...] = ()
    categorical: tuple[Name, ...] = ()
    context: tuple[Name, ...] = ()

    @model_validator(mode="after")
    def _each_is_listed_once(self) -> Self:
        for name in self.names:
            if self.names.count(name) > 1:
                raise ValueError(f"{name!r} is listed twice. Keep it as numeric or categorical.")
        return self

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.numeric, *self.categorical)


class IndicatorSettings(Section):
    names: tuple[Name, ...] = DEFAULT_INDICATORS
    lines: dict[Name, LineSpec] = Field(default_factory=dict)
    by: tuple[Name, ...] = ()
    functions: dict[Name, str] = Field(default_factory=dict)  # name -> "module:function"

    @model_validator(mode="after")
    def _indicators_exist(self) -> Self:
        if not self.names and not self.functions:
            raise ValueError("`names` is empty. List at least one indicator.")
        for name in self.names:
            parse_indicator(name)
        for name in self.functions:
            if name in self.names:
                raise ValueError(f"{name!r} is in both `names` and `functions`. Keep one.")
        return self

    @property
    def line_columns(self) -> tuple[str, ...]:
        return tuple(line.column for line in self.lines.values() if line.column)
