"""Times the protection of a release and its check, and counts the estimates that it costs.

python -m tests.benchmarks.confidentiality [standard] [many_areas]
"""

import argparse
import logging
import time

import numpy as np
import pandas as pd

from sae.pipeline.confidentiality.protection import protect
from sae.pipeline.confidentiality.recovery import Reader
from tests.benchmarks.country import FOLDER
from tests.benchmarks.scale import COUNTRIES
from tests.pipeline.audited import run_through
from tests.pipeline.tiny import write_pipeline


def many_areas(n_areas=50_000, n_sampled=10_000):
    """Write 50,000 areas of about 40 households, in 2 by 3 groups, and a survey of 100,000."""
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(n_areas), 10 + rng.negative_binomial(3, 0.09, n_areas))
    n, x = len(area), rng.normal(size=len(area))
    census = pd.DataFrame(
        {
            "state": area % 32,
            "district": area,
            "members": 1 + rng.poisson(2.5, n),
            "rooms": x,
            "sex": rng.choice(["f", "m"], n),
            "tenure": rng.choice(["own", "rent", "other"], n, p=[0.5, 0.3, 0.2]),
            "income": np.exp(
                7 + 0.3 * x + rng.normal(0, 0.15, n_areas)[area] + rng.normal(0, 0.5, n)
            ),
        }
    )
    survey = census[area < n_sampled].groupby("district").head(10).assign(weight=n / n_sampled / 10)
    return write_pipeline(
        FOLDER.absolute() / "confidentiality",
        (survey, census.drop(columns="income")),
        survey={"id": None, "psu": None},
        census={"id": None},
        geography={"levels": ["state", "district"]},
        covariates={"numeric": ["rooms"], "categorical": None},
        indicators={"names": ["mean", "fgt0", "fgt1", "fgt2"], "by": ["sex", "tenure"]},
        models={"main": {"replicates": 2}},
    )


CASES = {"standard": lambda: COUNTRIES["standard"].pipeline(), "many_areas": many_areas}


def timed(name, work):
    started = time.process_time()
    found = work()
    print(f"  {name}: {time.process_time() - started:.1f} s of one core", flush=True)
    return found


def measure(path):
    audited = run_through(path, "results")
    job, settings = audited.job, audited.job.settings
    warehouse, keys = job.warehouse, (*settings.geography.levels, *settings.indicators.by)
    for table in ("confidential", "confidential_counts"):
        warehouse.run(f"results/{table}", keys=keys)
    timed("suppression", lambda: protect(job))
    warehouse.run("results/suppressions", keys=keys, chosen=settings.release)
    timed("blanking", lambda: warehouse.run("results/publishable", keys=keys, digits=None))
    warehouse.run("results/release", keys=keys)
    print("  recovered:", len(timed("check", Reader(job).findings)))
    is_whole = " and ".join([*(f"{name} is null" for name in settings.indicators.by), "true"])
    print(
        audited.sql(
            f"select model, {is_whole} as whole_areas, count(*) as estimates, "
            "avg((withheld is not distinct from 'confidential')::int) as confidential "
            f"from results.release where level = '{settings.geography.area}' "
            "group by all order by all"
        )
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    logging.disable(logging.WARNING)
    for case in parser.parse_args().cases:
        print(case)
        measure(CASES[case]())


if __name__ == "__main__":
    main()
