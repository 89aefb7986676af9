"""The keys that the nested error methods share, and the rules between them."""

from collections.abc import Iterator
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, field_validator

from sae.errors import listed
from sae.estimation.registry import Method, Needs
from sae.estimation.targets import Geography

Transform = Literal[
    "none", "log", "log_shift", "box_cox", "box_cox_log", "dual", "ordered_quantile"
]
WITH_PARAMETER = ("log_shift", "box_cox", "box_cox_log", "dual")
FITTED = "yhat"  # among the alpha model's regressors, the fitted value


def parse_regressor(entry: str) -> tuple[str | None, int]:
    """Return the column of an alpha-model regressor, and the power of the fitted value in it.

    >>> parse_regressor("rooms"), parse_regressor("rooms * yhat^2"), parse_regressor("yhat")
    (('rooms', 0), ('rooms', 2), (None, 1))
    """
    column, _, factor = (text.strip() for text in entry.rpartition("*"))
    power = {FITTED: 1, f"{FITTED}^2": 2}.get(factor, 0)
    return (column or None, power) if power else (entry, 0)


class NestedErrorOptions(Method):
    """How a nested error model is fitted. A method narrows these through the class variables."""

    fits: ClassVar[tuple[str, ...]] = ("reml", "ml", "h3")
    most_levels: ClassVar[int] = 1  # of `effects`
    idle_keys: ClassVar[tuple[str, ...]] = ()  # accepted, but without effect on the method
    sampled_units: ClassVar[Literal["unused", "if_found", "required"]] = "unused"

    transform: Transform = "log_shift"
    transform_parameter: Annotated[float, Field(allow_inf_nan=False)] | None = None
    transform_criterion: Literal["reml", "skewness"] = "reml"
    fit: Literal["reml", "ml", "h3", "moments"] = "reml"
    weighted: bool | None = None  # if the survey has weights
    effects: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    unit_context: bool = False
    heteroskedasticity: tuple[str, ...] = ()
    precision: str | None = None
    simulations: Annotated[int, Field(ge=2)] = 200
    replicates: Annotated[int, Field(ge=0)] = 200

    @field_validator("effects", "heteroskedasticity", mode="before")
    @classmethod
    def _accept_one_name(cls, given: Any) -> Any:
        if isinstance(given, bool):
            raise ValueError('give a list of names, such as ["a", "b"]')
        return (given,) if isinstance(given, str) else given

    def faults(self) -> Iterator[str]:
        effects = self.effects or ()
        if self.transform_parameter is not None and self.transform not in WITH_PARAMETER:
            yield f"the transform {self.transform!r} has no parameter: remove `transform_parameter`"
        if self.transform == "dual" and (self.transform_parameter or 0) < 0:
            yield "the dual transform's `transform_parameter` cannot be negative"
        if self.transform_criterion != "reml" and not self.chooses_parameter:
            yield "`transform_criterion` needs a transform whose parameter is chosen from the data"
        if len(set(effects)) < len(effects):
            yield "`effects` names a level twice"
        if len(effects) > self.most_levels:
            most = "one level" if self.most_levels == 1 else f"at most {self.most_levels} levels"
            yield f"{self.method} takes {most} of `effects`"
        if len(effects) > 1 and self.fit == "h3":
            yield 'several levels of `effects` need fit = "reml" or "ml"'
        if self.fit not in self.fits:
            yield f"{self.method} cannot be fitted by {self.fit!r}: choose from {listed(self.fits)}"
        is_henderson = self.fit == "h3" and "fit" not in self.idle_keys
        if self.precision and (self.heteroskedasticity or is_henderson):
            yield '`precision` cannot be combined with `heteroskedasticity` or fit = "h3"'

    @property
    def chooses_parameter(self) -> bool:
        return self.transform in WITH_PARAMETER and self.transform_parameter is None

    @property
    def uses_weights(self) -> bool:
        return self.weighted is not False and "weighted" not in self.idle_keys

    @property
    def links_effects(self) -> bool:
        """Whether a census group gets the effect of the survey's group with the same code."""
        return True

    @property
    def needs(self) -> Needs:
        regressors = (parse_regressor(entry)[0] for entry in self.heteroskedasticity)
        return Needs(
            levels=self.effects or (),
            linked_levels=(self.effects or ()) if self.links_effects else (),
            regressors=tuple(dict.fromkeys(name for name in regressors if name is not None)),
            positive=() if self.precision is None else (self.precision,),
            weights=bool(self.weighted),
            sampled_units=self.sampled_units,
            context_only=self.unit_context,
        )

    def effect_levels(self, geography: Geography) -> list[str]:
        """Return the levels of the random effects, coarse to fine."""
        return [level for level in geography.levels if level in (self.effects or [geography.area])]
