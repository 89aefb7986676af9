"""Poverty lines as the user states them, and their values."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, model_serializer, model_validator

from sae.errors import InputError
from sae.estimation.indicators import Line

if TYPE_CHECKING:
    from sae.estimation.inputs import Survey

_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False, strict=True)]


class LineSpec(BaseModel):
    """A number, ``{median = share}`` of the survey's median, or ``{column = name}``.

    >>> LineSpec.model_validate(1100).value
    1100.0
    """

    model_config = ConfigDict(frozen=True, extra="forbid")

    value: _Positive | None = None
    median: _Positive | None = None
    column: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _accept_a_number(cls, given: Any) -> Any:
        return given if isinstance(given, Mapping | LineSpec) else {"value": given}

    @model_validator(mode="after")
    def _have_one_form(self) -> "LineSpec":
        if [self.value, self.median, self.column].count(None) != 2:
            raise ValueError("a line is a number, { median = share } or { column = name }")
        return self

    @model_serializer
    def _as_written(self) -> float | dict[str, Any]:
        return self.value or {key: value for key, value in self if value is not None}


def resolve_lines(specs: Mapping[str, LineSpec], survey: "Survey") -> list[Line]:
    """Return the lines, with each share of the median over persons turned into an amount."""
    # Late, so that reading a pipeline file does not load NumPy.
    from sae.estimation.measures import weighted_quantile

    lines = []
    for name, spec in specs.items():
        if spec.median is None:
            lines.append(Line(name, spec.value, spec.column))
            continue
        median = weighted_quantile(survey.welfare, survey.person_weight, 0.5)
        if not median > 0:
            raise InputError(
                f"The line {name!r} is a share of the survey's median welfare, which is "
                f"{median:g}. A poverty line must be positive: state it as an amount."
            )
        lines.append(Line(name, spec.median * median))
    return lines
