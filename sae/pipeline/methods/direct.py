"""Direct estimates in the pipeline."""

import pandas as pd

from sae.estimation.direct.estimator import estimate_direct
from sae.pipeline import model_inputs
from sae.pipeline.job import Job
from sae.pipeline.methods import record
from sae.pipeline.settings.schema import DIRECT


def estimate(job: Job) -> None:
    settings = job.settings
    result = estimate_direct(
        model_inputs.direct_survey(job),
        model_inputs.targets(job),
        settings.variances,
        seed=settings.seed,
    )
    record(job, DIRECT, {"estimates": result.estimates, **result.tables}, result.notes)
    lines = [(line.name, line.value, line.column) for line in model_inputs.poverty_lines(job)]
    table = pd.DataFrame(lines, columns=["line", "value", "line_column"])
    job.warehouse.store("results.lines", table.astype({"value": float}))
