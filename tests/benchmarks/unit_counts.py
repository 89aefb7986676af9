"""Time a job the size of the Spanish one in Molina, Nandram and Rao (2014): 43 million people as
counts, in 52 provinces by sex, with a survey of 34,389."""

import time

import numpy as np
import pandas as pd

import sae

CATEGORIES = {"province": 52, "sex": 2, "age": 5, "nationality": 2, "education": 3, "labour": 3}


def frames():
    rng = np.random.default_rng(0)
    census = pd.DataFrame(list(np.ndindex(*CATEGORIES.values())), columns=list(CATEGORIES))
    shares = rng.dirichlet(np.ones(len(census)))
    census["people"] = rng.multinomial(43_000_000, shares)
    survey = census.iloc[rng.choice(len(census), 34_389, p=shares)].reset_index(drop=True)
    effects = rng.normal(0, 0.1, 52)[survey["province"]]
    y = 9.4 + 0.2 * survey["education"] - 0.1 * survey["labour"] + effects
    return survey.assign(income=np.exp(rng.normal(y, 0.42)) - 3500), census


if __name__ == "__main__":
    survey, census = frames()
    for method in (sae.eb, sae.hb):
        wall, cpu = time.perf_counter(), time.process_time()
        method(
            survey,
            census,
            welfare="income",
            area="province",
            by=["sex"],
            covariates=list(CATEGORIES)[2:],
            categorical=list(CATEGORIES)[2:],
            lines={"at_risk": {"median": 0.6}},
            count="people",
            includes_survey=False,
        )
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"{method.__name__}: {wall:.2f} s, {cpu:.2f} s of CPU")
