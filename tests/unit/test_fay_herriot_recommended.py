"""The recommended keys remove the plain model's biases, and work wherever the plain model does."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from sae.errors import ModelError
from sae.estimation.data.inputs import Areas, DirectEstimates
from sae.estimation.data.terms import Number
from sae.estimation.indicators.definitions import Line, build_indicators
from sae.estimation.methods.fay_herriot import FayHerriot
from sae.estimation.methods.fay_herriot.estimator import estimate_fay_herriot
from sae.estimation.methods.fay_herriot.recommended import recommended_keys
from sae.estimation.selection import SelectionOptions
from sae.estimation.targets import Geography, Targets

pytestmark = pytest.mark.slow

LINE = 0.16
RATE, MEAN = INDICATORS = build_indicators(["fgt0", "mean"], [Line("low", LINE)])
TARGETS = Targets(Geography(("area",), "area"), ("area",), INDICATORS)


def country(rng, n_areas, n_noise=0):
    """Return areas with 10 to 40 log-normal incomes, and true values whose rates average 5%."""
    x = rng.normal(size=(n_areas, 1 + n_noise))
    centre, n = 0.4 * x[:, 0] + rng.normal(0, 0.25, n_areas), rng.integers(10, 41, n_areas)
    area = np.repeat(np.arange(n_areas), n)
    income = pd.Series(np.exp(centre[area] + rng.normal(size=len(area))))
    direct = {}
    for indicator, values in ((RATE, income < LINE), (MEAN, income)):
        mean, variance = values.groupby(area).agg(["mean", "var"]).to_numpy().T
        direct[indicator] = DirectEstimates.of(mean, variance=variance / n, n_sample=1.0 * n)
    covariates = pd.DataFrame(x).add_prefix("x")
    labels = pd.DataFrame({"area": [f"a{i:04}" for i in range(n_areas)]})
    terms = [Number(name, is_context=True) for name in covariates]
    areas = Areas(labels, covariates, terms, np.full(n_areas, np.nan), direct)
    return areas, {"fgt0": ndtr(np.log(LINE) - centre), "mean": np.exp(centre + 0.5)}


def fit(areas, selection="lasso", **keys):
    if isinstance(selection, str):
        selection = {"method": selection}
    options = SelectionOptions(folds=3, **selection)
    return estimate_fay_herriot(areas, TARGETS, FayHerriot(**keys), options)


def fit_recommended(areas, method="lasso", **given):
    keys = {key: value for key, (value, _) in recommended_keys(areas, TARGETS, **given).items()}
    assert FayHerriot(**keys, **given)
    return fit(areas, {**keys.pop("selection"), "method": method}, **keys, **given)


@pytest.mark.parametrize("has_sizes", [True, False])
def test_the_biases_of_the_plain_model_are_gone(has_sizes):
    areas, truth = country(np.random.default_rng(0), 6000)
    if not has_sizes:
        bare = {
            i: DirectEstimates.of(d.estimate, variance=d.variance) for i, d in areas.direct.items()
        }
        areas = replace(areas, direct=bare)

    def relative_bias(result):
        found = result.estimates.groupby("indicator").estimate.mean()
        return {name: found[name] / values.mean() - 1 for name, values in truth.items()}

    plain, recommended = relative_bias(fit(areas)), relative_bias(fit_recommended(areas))
    assert plain["fgt0"] > 0.1
    assert plain["mean"] < -0.05
    # The average direct estimate's standard error is 1.2% for the rate, and 0.4% for the mean.
    assert abs(recommended["fgt0"]) < 0.04
    assert abs(recommended["mean"]) < 0.015


@pytest.mark.parametrize("method", ["lasso", "none"])
@pytest.mark.parametrize("n_noise", [0, 6])
def test_they_work_wherever_the_plain_model_does(method, n_noise):
    rng, n_compared = np.random.default_rng(1), 0
    for n_areas in range(2, 20):
        areas, _ = country(rng, n_areas, n_noise)
        try:
            fit(areas, method)
        except ModelError:
            continue
        result, n_compared = fit_recommended(areas, method), n_compared + 1
        assert result.tables["shrinkage"].is_used.all()
        assert np.isfinite(result.estimates[["estimate", "mse"]]).all(axis=None)
    assert n_compared > 2


def test_one_small_part_of_a_split_pools_its_variances():
    areas, _ = country(np.random.default_rng(2), 60)
    parts = np.where(np.arange(60) < 4, "small", "large")
    areas = replace(areas, covariates=areas.covariates.assign(zone=parts))
    with pytest.raises(ModelError, match="smoothing needs 5 areas"):
        fit(areas, smooth_variances=True, split="zone")
    table = fit_recommended(areas, split="zone").tables["shrinkage"]
    small = table.query("indicator == 'mean' and part == 'zone=small'")
    n = areas.direct[MEAN].n_sample[:4]
    np.testing.assert_allclose(small.model_variance, np.mean(small.direct_variance * n) / n)


def test_the_warning_about_dropped_areas_says_which_way_they_bias():
    areas, _ = country(np.random.default_rng(3), 60)
    rate = areas.direct[RATE]
    n_zeros = np.count_nonzero(rate.estimate == 0)
    for estimate, way in ((rate.estimate, "upwards"), (1 - rate.estimate, "downwards")):
        direct = {**areas.direct, RATE: replace(rate, estimate=estimate)}
        notes = {note.name: note.message for note in fit(replace(areas, direct=direct)).notes}
        assert f"biases the estimates {way}, as {n_zeros} of" in notes["direct_estimates_unused"]
        assert "Set `smooth_variances`" in notes["direct_estimates_unused"]
