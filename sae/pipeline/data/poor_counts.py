"""A pipeline's direct number of poor: the survey's rate times the census's population.

The weights then need not be on the population's scale, and the count has the rate's precision.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sae.estimation.indicators.definitions import modelled
from sae.estimation.results import Result
from sae.estimation.targets import Targets
from sae.estimation.totals import as_counts, populations_of
from sae.pipeline.data.census import census_cells
from sae.pipeline.job import Job


def with_census_counts(job: Job, targets: Targets, estimate: Callable[[Targets], Result]) -> Result:
    """Call `estimate` with each n_poor as a rate, and turn those rates into counts."""
    if not any(indicator.kind == "n_poor" for indicator in targets.indicators):
        return estimate(targets)
    cells = census_cells(job)
    if cells["population"].max() <= 1 and _weights_count_units(job):
        return estimate(targets)  # a census that only lists the areas knows no population
    rates = tuple(replace(modelled(i), name=i.name) for i in targets.indicators)
    result = estimate(replace(targets, indicators=rates))
    table = result.estimates
    persons = populations_of(table, cells, targets)
    population = np.where(table["indicator"] == "n_poor", persons, table["population"])
    counts = as_counts(table, persons).assign(population=population)
    tables = dict(result.tables)
    if (parts := tables.get("imputations")) is not None:
        squares = np.where(table["indicator"] == "n_poor", persons**2, 1.0)
        tables["imputations"] = parts.assign(**parts[["within", "between"]].mul(squares, axis=0))
    return Result(counts.assign(cv=counts["cv"].where(counts["mse"].notna())), tables, result.notes)


def _weights_count_units(job: Job) -> bool:
    return bool(job.warehouse.value("select favg(_weight) > 1.01 from design.survey"))
