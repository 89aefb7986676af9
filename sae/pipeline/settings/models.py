"""The `[models.<name>]` tables."""

from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Discriminator, Tag, model_validator

from sae.errors import suggestion
from sae.estimation.methods.fay_herriot.options import FayHerriotOptions
from sae.estimation.nested_error.options import Method, UnitOptions
from sae.pipeline.settings.base import Name, Section
from sae.pipeline.settings.side_files import BenchmarkSettings, NeighbourSettings

BENCHMARKED = "{}_benchmarked"  # the name of a model's estimates after benchmarking
_FAY_HERRIOT = "fay_herriot"


class CommonModelSettings(Section):
    """The keys that a model of any method takes."""

    covariates: tuple[Name, ...] | None = None
    benchmark: BenchmarkSettings | None = None


class UnitModelSettings(UnitOptions, CommonModelSettings):
    """A model of households or persons: CensusEB, EB, ELL or HB."""


def _as_neighbours(given: Any) -> Any:
    return {"path": given} if isinstance(given, str) and given != "boundaries" else given


Neighbours = Annotated[
    Annotated[Literal["boundaries"], Tag("<boundaries>")]
    | Annotated[NeighbourSettings, Tag("<file>")],
    Discriminator(lambda given: "<boundaries>" if isinstance(given, str) else "<file>"),
    BeforeValidator(_as_neighbours),
]


class AreaModelSettings(FayHerriotOptions, CommonModelSettings):
    """A Fay-Herriot model of the areas' direct estimates."""

    method: Literal["fay_herriot"]
    neighbours: Neighbours | None = None
    weighted: bool | None = None  # a key of every model, but direct estimates are always weighted

    @model_validator(mode="after")
    def _structure_can_be_fitted(self) -> Self:
        self.check_structure(has_neighbours=self.neighbours is not None)
        return self


def _family(given: Any) -> str:
    method = given.get("method") if isinstance(given, dict) else getattr(given, "method", None)
    return "<area>" if method == _FAY_HERRIOT else "<unit>"


def _keys_suit_the_method(given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    method, methods = given.get("method", "census_eb"), (*get_args(Method), _FAY_HERRIOT)
    if method not in methods:
        raise ValueError(f"there is no method {method!r}. {suggestion(str(method), methods)}")
    unit, area = UnitModelSettings.model_fields.keys(), AreaModelSettings.model_fields.keys()
    if foreign := given.keys() & (unit - area if method == _FAY_HERRIOT else area - unit):
        raise ValueError(f"the method {method!r} takes no `{min(foreign)}`. Remove the key.")
    return given


ModelSettings = Annotated[
    Annotated[UnitModelSettings, Tag("<unit>")] | Annotated[AreaModelSettings, Tag("<area>")],
    Discriminator(_family),
    BeforeValidator(_keys_suit_the_method),
]
