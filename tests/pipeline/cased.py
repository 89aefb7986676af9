"""Runs a case from the folder of cases, in memory and in a copy."""

import shutil
import tomllib

import tomli_w

from tests.pipeline.audited import run_through
from tests.pipeline.tiny import merged


def run_case(cases, name, folder, *, through="audit_results", **changes):
    path = shutil.copytree(cases / "numbers" / name, folder / name) / "pipeline.toml"
    path.write_text(tomli_w.dumps(merged(tomllib.loads(path.read_text()), changes)))
    return run_through(path, through)


def figure(run, model, indicator, where="level = 'national'", column="estimate"):
    query = f"select {column} from results.estimates where model = ? and indicator = ? and {where}"
    [(value,)] = run.job.warehouse.rows(query, [model, indicator])
    return value
