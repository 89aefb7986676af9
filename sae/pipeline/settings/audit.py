"""The `[audit]` and `[quality]` tables."""

from typing import Annotated, Self

from pydantic import Field, StringConstraints, model_validator

from sae.pipeline.settings.base import FilePath, Name, Section

Reason = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)]


class AuditSettings(Section):
    max_missing: float = Field(default=0.05, ge=0, lt=1)
    suites: tuple[FilePath, ...] = ()
    waivers: dict[Name, Reason] = Field(default_factory=dict)  # by "check" or "check:subject"


class QualitySettings(Section):
    caution_cv: float = Field(default=0.166, gt=0)
    suppress_cv: float = Field(default=0.333, gt=0)
    small_error: float = Field(default=0.01, ge=0, lt=1)
    min_population: float = Field(default=0, ge=0)
    min_sample: int = Field(default=3, ge=0)

    @model_validator(mode="after")
    def _bands_are_in_order(self) -> Self:
        if self.caution_cv > self.suppress_cv:
            raise ValueError(
                f"`caution_cv` ({self.caution_cv:g}) is above `suppress_cv` "
                f"({self.suppress_cv:g}). Both are fractions, such as 0.166 and 0.333."
            )
        return self
