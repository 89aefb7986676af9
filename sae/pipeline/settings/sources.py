"""The tables that name input files and say what their columns mean."""

from pydantic import ConfigDict

from sae.pipeline.settings.base import Expression, FilePath, Section
from sae.readers.options import ReadOptions


class SourceSettings(ReadOptions):
    path: FilePath


class SurveySettings(SourceSettings):
    welfare: Expression
    weight: Expression | None = None
    size: Expression | None = None
    id: Expression | None = None
    strata: Expression | None = None
    psu: Expression | None = None


class CensusSettings(SourceSettings):
    size: Expression | None = None
    count: Expression | None = None
    id: Expression | None = None
    includes_survey: bool = True


class DirectSettings(SourceSettings):
    """Published direct estimates, one row per area, in place of a survey."""

    indicator: str
    estimate: Expression
    variance: Expression
    n_sample: Expression | None = None


class ColumnSettings(Section):
    """How each source spells a level or covariate; a source left out uses the name itself."""

    survey: Expression | None = None
    census: Expression | None = None


class BoundarySettings(Section):
    """A file of boundaries. Every other key is a level, and names the attribute with its code."""

    model_config = ConfigDict(extra="allow")

    path: FilePath
