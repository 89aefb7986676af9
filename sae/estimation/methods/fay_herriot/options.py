"""The choices that define a Fay-Herriot model."""

from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

FitMethod = Literal["reml", "ml", "moments", "adjusted_reml", "adjusted_ml"]
Transform = Literal["none", "log", "arcsine", "logit"]
Inverse = Literal["bias_corrected", "crude", "naive"]


class FayHerriotOptions(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    fit: FitMethod = "reml"
    transform: Transform = "none"
    inverse: Inverse = "bias_corrected"
    smooth_variances: bool = False
    intercept: bool = True
    multivariate: bool = False
    time: str | None = None
    split: str | None = None
    replicates: int = Field(default=200, ge=0)

    @model_validator(mode="after")
    def _choices_agree(self) -> Self:
        if self.time is not None and self.time == self.split:
            raise ValueError("`split` and `time` name the same column. Keep one of them.")
        self.check_structure(has_neighbours=False)
        return self

    def check_structure(self, *, has_neighbours: bool) -> None:
        is_linked = has_neighbours or self.time is not None
        if self.multivariate and is_linked:
            raise ValueError("a multivariate model takes neither `neighbours` nor `time`.")
        if (self.multivariate or is_linked) and self.fit not in ("reml", "ml"):
            raise ValueError(
                'spatial, temporal and multivariate models need `fit` to be "reml" or "ml".'
            )
