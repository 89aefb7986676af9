"""Judges the harmonised inputs, and sets aside the covariates and rows that cannot be used."""

from sae.pipeline.audit.inputs import Inputs
from sae.pipeline.audit.judging import Audit
from sae.pipeline.job import Job


def run(job: Job) -> None:
    inputs = Inputs(job)
    inputs.measure_places()
    inputs.measure_columns()
    audit = Audit(job, "inputs")
    inputs.withhold(audit.withheld())
    inputs.set_rows_aside()
    inputs.measure_usable_rows()
    audit.conclude()
