"""How design variances are computed."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

SinglePsu = Literal["adjust", "average", "certainty", "fail"]


class DirectOptions(BaseModel):
    """The rule for strata with one PSU, and the replicates of the PSU bootstrap."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    single_psu: SinglePsu = "adjust"
    replicates: int = Field(default=200, ge=0)
