"""Time model selection on a survey of 23,500 households in 1,000 areas."""

import time

import numpy as np

from sae.estimation.selection import SelectionOptions, select_terms


def seconds(n_candidates, n=23_500):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(n, 1 + n_candidates)) + rng.normal(size=(n, 1))
    design[:, 0] = 1
    response = design[:, 1:9].sum(axis=1) + 3 * rng.normal(size=n)
    start = time.process_time()
    select_terms(
        design,
        [f"x{i}" for i in range(n_candidates)],
        response,
        SelectionOptions(),
        p_values=lambda columns: np.zeros(len(columns)),
        weights=rng.uniform(1, 5, n),
        groups=rng.integers(0, 1000, n),
    )
    return time.process_time() - start


if __name__ == "__main__":
    seconds(10)  # pays for the imports
    for n_candidates in (10, 100, 300):
        print(f"{n_candidates:>4} candidates: {seconds(n_candidates):.2f} s of CPU")
