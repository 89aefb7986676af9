"""Compare every area-level MSE estimator with real errors, in countries of 100 areas."""

import sys

import pandas as pd

from tests.unit import area_simulation as simulate

FITS = ("reml", "ml", "moments", "adjusted_reml", "adjusted_ml")
STUDIES = {
    **{fit: simulate.independent(100, fit=fit) for fit in FITS},
    **{name: simulate.independent(100, name) for name in ("log", "arcsine", "logit")},
    "spatial": simulate.linked(100, space=True),
    "spatial, ml": simulate.linked(100, space=True, fit="ml"),
    "spatial, log": simulate.linked(100, space=True, transform="log"),
    "temporal": simulate.linked(100, space=False, periods=4),
    "spatio-temporal": simulate.linked(40, space=True, periods=4),
    "multivariate": simulate.multivariate(100),
    **{f"smoothed, {name}": simulate.smoothed(100, name) for name in ("none", "arcsine", "logit")},
    "smoothed, arcsine, 20+ units": simulate.smoothed(100, "arcsine", smallest=20),
    "benchmarked to the survey": simulate.benchmarked(100, "ratio"),
    "benchmarked to others": simulate.benchmarked(100, "mse_weighted", figure_variance=0.02),
}

if __name__ == "__main__":
    n_replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    ratios = {name: simulate.calibration(study, n_replicates) for name, study in STUDIES.items()}
    print(f"Mean estimated MSE over mean squared error, {n_replicates} replicates")
    print(pd.DataFrame(ratios).T.round(3).to_string(na_rep=""))
