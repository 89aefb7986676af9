"""How estimates are benchmarked."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from sae.estimation.targets import NATIONAL

Method = Literal["ratio", "additive", "mse_weighted"]


class BenchmarkOptions(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    level: str = NATIONAL
    method: Method = "ratio"
    independent: bool = False  # whether the figures owe nothing to the survey
    warn_above: float = Field(default=0.1, gt=0)
