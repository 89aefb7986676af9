"""Every area-level MSE estimator is within 10% of the real errors, sampled and unsampled apart."""

import numpy as np
import pytest
from scipy import sparse

from sae.estimation.methods.fay_herriot.independent import IndependentFit, Regression
from tests.unit import area_simulation as simulate

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", ["reml", "ml", "moments", "adjusted_reml", "adjusted_ml"])
def test_analytic_mse_with_only_thirty_sampled_areas(method):
    rng, is_sampled = np.random.default_rng(1), np.arange(130) < 30
    design = np.column_stack([np.ones(130), rng.uniform(-1, 1, 130)])
    variance, each = rng.uniform(0.3, 1.5, 130), sparse.eye_array(130, format="csr")
    estimated, real = np.zeros((2, 130))
    for _ in range(500):
        truth = rng.normal(size=130)
        direct = np.where(is_sampled, rng.normal(truth, np.sqrt(variance)), np.nan)
        fit = IndependentFit(Regression(design, direct, variance), method)
        estimated += fit.mse(each)
        real += (fit.prediction - truth) ** 2
    ratios = np.bincount(is_sampled, estimated) / np.bincount(is_sampled, real)
    np.testing.assert_allclose(ratios, 1, atol=0.1)


STUDIES = {
    "log": (lambda: simulate.independent(10_000, "log", replicates=30), 2),
    "arcsine": (lambda: simulate.independent(10_000, "arcsine", replicates=30), 2),
    "logit": (lambda: simulate.independent(10_000, "logit", replicates=30), 2),
    "spatial": (lambda: simulate.linked(160, space=True), 40),
    "temporal": (lambda: simulate.linked(200, space=False, periods=4), 30),
    "spatio-temporal": (lambda: simulate.linked(60, space=True, periods=3), 50),
    "multivariate": (lambda: simulate.multivariate(400), 20),
    "smoothed": (lambda: simulate.smoothed(10_000), 2),
    "benchmarked to the survey": (lambda: simulate.benchmarked(10_000, "ratio"), 2),
    "benchmarked to exact figures": (
        lambda: simulate.benchmarked(10_000, "additive", figure_variance=0.0),
        2,
    ),
    "benchmarked to noisy figures": (
        lambda: simulate.benchmarked(10_000, "mse_weighted", figure_variance=0.3),
        2,
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_mse_against_known_truth(name):
    study, n_replicates = STUDIES[name]
    ratios = simulate.calibration(study(), n_replicates)
    np.testing.assert_allclose(ratios[["sampled", "unsampled"]], 1, atol=0.1)
    if "region" in ratios and "exact" not in name:  # 1,000 regions: a Monte Carlo error of 5%
        assert ratios["region"] == pytest.approx(1, abs=0.15)
