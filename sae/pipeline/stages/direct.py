"""Estimates from the survey alone, which area-level models and benchmarks start from."""

from sae.pipeline.job import Job, stage
from sae.pipeline.methods import DIRECT_SETTINGS, direct


def _has_no_own_functions(job: Job) -> bool:
    """A user's indicator may import or read anything."""
    return not job.settings.indicators.functions


@stage("direct", settings=DIRECT_SETTINGS, is_repeatable=_has_no_own_functions)
def run(job: Job) -> None:
    direct.estimate(job)
