"""The `[models.<name>]` tables."""

from sae.estimation.unit.options import UnitOptions
from sae.pipeline.settings.base import Name, Section


class CommonModelSettings(Section):
    """The keys that a model of any method takes."""

    covariates: tuple[Name, ...] | None = None


class UnitModelSettings(UnitOptions, CommonModelSettings):
    """A model of households or persons: CensusEB, EB, ELL or HB."""


ModelSettings = UnitModelSettings
