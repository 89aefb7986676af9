"""The catalogue of covariates, and which of them each model may choose from."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Literal

import pandas as pd

from sae.errors import SettingsError, suggestion
from sae.estimation.data.codes import code_order
from sae.estimation.data.terms import Term, expand
from sae.pipeline.job import Job
from sae.pipeline.warehouse.templates import identifier, identifiers

Kind = Literal["numeric", "categorical", "census_mean", "auxiliary"]


@dataclass(frozen=True)
class Covariate:
    """A row of `design.covariates`."""

    name: str
    kind: Kind
    source: str  # the name that the pipeline file knows it by
    description: str
    level: str | None = None
    category: str | None = None
    is_offered: bool = True  # to a unit-level model that has no list of its own

    @property
    def is_context(self) -> bool:
        return self.level is not None


def catalogue(job: Job) -> list[Covariate]:
    return [Covariate(*row) for row in job.warehouse.rows("from design.covariates")]


def withheld(job: Job) -> dict[str, str]:
    """Return why the audit keeps each of some unit covariates from the models."""
    return dict(job.warehouse.rows("select covariate, reason from audit.withheld"))


def list_covariates(job: Job) -> list[Covariate]:
    listed = job.settings.covariates
    for level in set(listed.categorical) & set(job.settings.geography.levels):
        _require_own_codes(job, level)
    about = "A covariate named in the pipeline file."
    covariates = [Covariate(name, "numeric", name, about) for name in listed.numeric]
    covariates += [Covariate(name, "categorical", name, about) for name in listed.categorical]
    covariates += _auxiliaries(job)
    settings = job.settings
    taken = [*settings.geography.levels, *settings.text_columns, *settings.numeric_columns]
    return [*covariates, *_census_means(job, [*taken, *(c.name for c in covariates)])]


def write_catalogue(job: Job) -> list[Covariate]:
    covariates = list_covariates(job)
    job.warehouse.run("context/covariates")
    if covariates:
        job.warehouse.store("design.covariates", pd.DataFrame(map(asdict, covariates)))
    return covariates


def _require_own_codes(job: Job, level: str) -> None:
    """Refuse a level as a covariate if that would pool places which only share a code."""
    path = job.settings.geography.hierarchy.path(level)
    shared = job.warehouse.rows(
        f"select {identifier(level)} from (select distinct {identifiers(path)} "
        "from harmonised.places) group by 1 having count(*) > 1 order by 1"
    )
    if shared:
        raise SettingsError(
            f"`covariates.categorical` names the level {level!r}, but its code {shared[0][0]!r} "
            f"stands for different places under different values of {path[-2]!r}. Define a column "
            "in [columns] that joins the codes, and list that instead."
        )


def _auxiliaries(job: Job) -> Iterator[Covariate]:
    levels = job.settings.geography.levels
    for level in levels:
        if job.warehouse.has("harmonised", table := f"auxiliary_{level}"):
            for name in job.warehouse.columns(f"harmonised.{identifier(table)}"):
                if name not in levels and not name.startswith("_"):
                    about = f"A figure for the {level}, from an auxiliary file."
                    yield Covariate(name, "auxiliary", name, about, level)


def _census_means(job: Job, taken: Sequence[str]) -> Iterator[Covariate]:
    listed = job.settings.covariates
    measures: list[tuple[str, str | None]] = [(name, None) for name in listed.numeric]
    for name in listed.categorical:
        found = job.warehouse.rows(f"select distinct {identifier(name)} from harmonised.census")
        values = sorted((value for (value,) in found if value is not None), key=code_order)
        measures += [(name, value) for value in values]
    used = {name.lower() for name in taken}
    for level in job.settings.geography.levels:
        for source, category in measures:
            if category is None:
                name, about = f"{level}_mean_{source}", f"Census mean of {source}"
            else:
                name = f"{level}_share_{source}_{category}"
                about = f"Census share of units whose {source} is {category}"
            while name.lower() in used:  # SQL ignores letter case
                name += "_"
            used.add(name.lower())
            about = f"{about}, in the {level}."
            is_offered = level in listed.context
            yield Covariate(name, "census_mean", source, about, level, category, is_offered)


def usable_context(job: Job, covariates: Sequence[Covariate]) -> list[Covariate]:
    """Return the context covariates that some unit-level model may use."""
    named = {name for model in job.settings.unit_models.values() for name in model.covariates or ()}
    named |= {*job.settings.selection.force}
    linked = job.settings.linked_levels
    return [c for c in covariates if c.level in linked and (c.is_offered or c.name in named)]


def unit_candidates(job: Job, model_name: str, units: pd.DataFrame) -> list[Term]:
    """Return the terms that a unit-level model chooses from.

    In the list of a unit-context model, a unit covariate stands for its census means.
    """
    model = job.settings.unit_models[model_name]
    covariates = catalogue(job)
    usable = [c for c in covariates if not c.is_context] + usable_context(job, covariates)
    known = [covariate.name for covariate in usable]
    require_known(model.covariates or (), known, f"models.{model_name}.covariates")
    if model.covariates is None:
        chosen = [c for c in usable if c.is_offered or c.name in job.settings.selection.force]
    elif model.unit_context:
        chosen = [c for c in usable if c.name in model.covariates or c.source in model.covariates]
    else:
        chosen = [c for c in usable if c.name in model.covariates]
    refused = withheld(job)
    chosen = [covariate for covariate in chosen if covariate.name not in refused]
    context = [Term(c.name, is_context=True) for c in chosen if c.is_context]
    if model.unit_context:
        return context
    numeric = [c.name for c in chosen if c.kind == "numeric"]
    categorical = [c.name for c in chosen if c.kind == "categorical"]
    return expand(units, numeric, categorical) + context


def require_known(names: Sequence[str], known: Sequence[str], key: str) -> None:
    for name in names:
        if name not in known:
            raise SettingsError(
                f"`{key}` names {name!r}, which is neither in [covariates] nor a context "
                f"covariate of a linked level. {suggestion(name, known)}"
            )
