"""Time direct estimates for a survey of 23,500 households in about 1,000 areas."""

import time

import numpy as np

import sae
from tests.unit.test_direct import DESIGN, draw

if __name__ == "__main__":
    survey = draw(np.random.default_rng(0), n_areas=980, psus=3).eval("state = area // 30")
    survey = survey.sample(23_500, replace=True, random_state=0)
    estimate = sae.direct  # pays for the imports
    for indicators in (["mean", "fgt0", "fgt1", "fgt2"], ["gini", "qsr", "q50"]):
        start = time.process_time()
        estimate(survey, **DESIGN, levels=["state", "area"], indicators=indicators, lines=0.8)
        print(f"{', '.join(indicators):<24}{time.process_time() - start:.2f} s of CPU")
