"""The keys of a Fay-Herriot model, and the rules between them."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, Tag

from sae.estimation.limits import MOST_REPEATS
from sae.estimation.registry import Method, Needs, NeighbourSettings
from sae.estimation.targets import Targets

FitMethod = Literal["reml", "ml", "moments", "adjusted_reml", "adjusted_ml"]
Transform = Literal["none", "log", "arcsine", "logit"]
Inverse = Literal["bias_corrected", "crude", "naive"]


def _as_neighbours(given: Any) -> Any:
    return {"path": given} if isinstance(given, str) and given != "boundaries" else given


Neighbours = Annotated[
    Annotated[Literal["boundaries"], Tag("<boundaries>")]
    | Annotated[NeighbourSettings, Tag("<file>")],
    Discriminator(lambda given: "<boundaries>" if isinstance(given, str) else "<file>"),
    BeforeValidator(_as_neighbours),
]


class FayHerriotOptions(Method):
    fit: FitMethod = "reml"
    transform: Transform = "none"
    inverse: Inverse = "bias_corrected"
    smooth_variances: bool | Literal["always"] = False  # "always" pools those too few to smooth
    intercept: bool = True
    multivariate: bool = False
    time: str | None = None
    neighbours: Neighbours | None = None
    replicates: int = Field(default=200, ge=0, le=MOST_REPEATS)
    weighted: bool | None = None  # without effect: direct estimates are always weighted

    @property
    def needs(self) -> Needs:
        return Needs(
            "areas", time=self.time, neighbours=self.neighbours, correlations=self.multivariate
        )

    def faults(self) -> Iterator[str]:
        is_linked = self.neighbours is not None or self.time is not None
        if self.time is not None and self.time == self.split:
            yield "`split` and `time` name the same column. Keep one of them."
        if self.multivariate and is_linked:
            yield "a multivariate model takes neither `neighbours` nor `time`."
        if (self.multivariate or is_linked) and self.fit not in ("reml", "ml"):
            yield 'spatial, temporal and multivariate models need `fit` to be "reml" or "ml".'

    def conflicts(self, targets: Targets) -> Iterator[str]:
        if self.multivariate and not all(i.is_additive for i in targets.indicators):
            yield "`multivariate` takes no indicators but mean, n_poor and FGT."
