"""The rules that tie recodes, crosswalks, auxiliary tables and boundaries to the other tables."""

from typing import TYPE_CHECKING

from sae.errors import suggestion

if TYPE_CHECKING:
    from sae.pipeline.settings.schema import Settings


def check_source_names(settings: "Settings") -> None:
    geography = settings.geography
    coded = (*geography.levels, *settings.text_columns)
    for name in settings.recode:
        if name not in coded:
            raise ValueError(
                f"recode.{name} is neither a level nor a categorical column. "
                + suggestion(name, coded)
            )
    for crosswalk in settings.crosswalk:
        for level in (*crosswalk.old, *crosswalk.new):
            geography.require_level(level, "crosswalk")
            if (
                settings.direct
                and crosswalk.source == "survey"
                and level not in geography.area_path
            ):
                raise ValueError(
                    f"`crosswalk` names {level!r}, which [direct] does not go down to."
                )
    if geography.boundaries is not None:
        for level in geography.boundaries.model_extra or ():
            geography.require_level(level, "geography.boundaries")
    _check_auxiliaries(settings, taken={n.lower() for n in (*coded, *settings.numeric_columns)})


def _check_auxiliaries(settings: "Settings", taken: set[str]) -> None:
    geography = settings.geography
    for table in settings.auxiliary:
        geography.require_level(table.level, "auxiliary.level")
        path = geography.hierarchy.path(table.level)
        for level in table.codes:
            if level not in path:
                raise ValueError(
                    f"`auxiliary.codes` names {level!r}, which is not {table.level!r} or a level "
                    f"above it. {suggestion(level, path)}"
                )
        for name in table.columns:
            if name.lower() in taken or name.startswith("_"):
                raise ValueError(
                    f"`auxiliary.columns` names {name!r}, which is taken. An auxiliary column is a "
                    "covariate without being listed in [covariates]; to rename one, write "
                    f'columns = {{ new_name = "{name}" }}.'
                )
            taken.add(name.lower())
