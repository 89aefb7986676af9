"""A pipeline's direct number of poor: the survey's rate times the census's population.

The weights then need not be on the population's scale, and the count has the rate's precision.
"""

from collections.abc import Callable

from sae.estimation.results import Result
from sae.estimation.targets import Targets
from sae.estimation.totals import MOST_MEAN_IF_NORMALISED, counted
from sae.pipeline.data.census import census_cells
from sae.pipeline.job import Job


def with_census_counts(job: Job, targets: Targets, estimate: Callable[[Targets], Result]) -> Result:
    """Return what `estimate` gives, with the census's numbers of poor."""
    if not any(indicator.kind == "n_poor" for indicator in targets.indicators):
        return estimate(targets)
    cells = census_cells(job)
    if cells["population"].max() <= 1 and _weights_count_units(job):
        return estimate(targets)  # a census that only lists the areas knows no population
    return counted(targets, cells, estimate)


def _weights_count_units(job: Job) -> bool:
    query = "select favg(_weight) > ? from design.survey"
    return bool(job.warehouse.value(query, [MOST_MEAN_IF_NORMALISED]))
