"""Three levels, ridge and the calibrated scale, against lme4, dense algebra and simulation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from sae.estimation.data.frames import census_from_frame
from sae.estimation.data.grouping import Nesting
from sae.estimation.execution import stream
from sae.estimation.indicators.definitions import Line, build_indicators
from sae.estimation.nested_error.fit.mixed import MixedModel
from sae.estimation.nested_error.model.calibrated import Calibrated
from sae.estimation.nested_error.model.errors import NORMAL
from sae.estimation.nested_error.model.moments import Welfare
from sae.estimation.nested_error.predict import estimates
from sae.estimation.nested_error.predict.cells import CONDENSED
from sae.estimation.targets import Targets
from tests.unit.unit_level.country import (
    GEOGRAPHY,
    LINE,
    country,
    fit,
    note_names,
    parameters,
    run,
    wide,
)
from tests.unit.unit_level.textbook import deviance

UNLINKED = ["state", "area", "survey.psu"]


def three_levels():
    survey = country([30] * 32, [*[8, 14, 20, 30] * 8], sd_area=0.3, sd_psu=0.25)[0]
    y = (
        survey["y"]
        + np.random.default_rng(1).normal(0, 0.3, 8)[survey["state"].str[1:].astype(int)]
    )
    return survey.assign(y=y, income=np.exp(y))


@pytest.mark.parametrize("effects", [["state", "area", "psu"], UNLINKED])
@pytest.mark.parametrize("mse", ["bootstrap", "posterior"])
def test_three_levels_equal_lme4(effects, mse, monkeypatch):
    monkeypatch.setattr("sae.estimation.nested_error.fit.penalised.TOLERANCE", 1e-9)
    stored = pd.read_csv(Path(__file__).with_name("lme4") / "expected.csv", comment="#")
    lme4 = {name: rows["value"].to_numpy() for name, rows in stored.groupby("name")}
    tables = fit(three_levels(), effects=effects, mse=mse).tables
    names = [*(f"var:{level}" for level in effects), "var_unit"]
    # lme4's search is free of derivatives, and finds the variances to about six digits.
    assert_allclose(parameters(tables)[names], lme4["variance"], rtol=1e-5)
    assert_allclose(tables["coefficients"]["estimate"], lme4["coefficient"], rtol=1e-6)
    assert_allclose(tables["coefficients"]["se"], lme4["se"], rtol=1e-5)
    found = tables["effects"].query("level == 'state'")["effect"]
    assert_allclose(found, lme4["state_effect"], atol=1e-6)


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), adjust=st.sampled_from([0.0, 1.0]))
def test_ridge_and_effects_equal_dense_algebra(seed, adjust):
    rng, n = np.random.default_rng(seed), 96
    groups = [np.arange(n) // size for size in (24, 8, 4)]
    nestings = [Nesting(np.arange(12) // 3), Nesting(np.arange(24) // 2), Nesting(groups[2])]
    x, blocks = (
        np.column_stack([np.ones(n), rng.normal(size=(n, 9))]),
        np.repeat([-1, 0, 1], [2, 5, 3]),
    )
    zs = [*(np.eye(g.max() + 1)[g] for g in groups), x[:, blocks == 0], x[:, blocks == 1]]
    precision, powers = rng.uniform(0.5, 2, n), np.array([0, adjust, 0])
    y = (
        3
        + x[:, 1]
        + sum(z @ rng.normal(0, 0.4, z.shape[1]) for z in zs)
        + rng.normal(0, precision**-0.5)
    )
    model = MixedModel(
        x,
        y,
        blocks,
        nestings,
        precision=precision,
        weights=np.ones(n),
        adjust=powers,
        tolerance=1e-8,
    )
    found = np.array([*model.variances.effects, *model.variances.ridge, model.variances.unit])
    parts = np.array([*(z @ z.T for z in zs), np.diag(1 / precision)])

    def criterion(logs):
        return (
            deviance(x[:, :2], y, np.tensordot(np.exp(logs), parts, 1), True)
            - 2 * powers @ logs[:3]
        )

    best = minimize(criterion, np.full(6, -1.5), bounds=[(-16, 2)] * 6)
    assert criterion(np.log(found)) < best.fun + 0.01

    # Given the variances, the coefficients and effects are jointly normal.
    design = np.hstack([x, *zs[:3]])
    priors = np.append(model.priors, np.repeat(found[:3], [4, 12, 24]))
    weighted = design.T * precision / found[-1]
    covariance = np.linalg.inv(weighted @ design + np.diag(1 / priors))
    mean = covariance @ weighted @ y
    assert_allclose(model.fitted, design @ mean, atol=1e-8)
    coefficients, effects = model.given(np.vstack([np.zeros(10), np.eye(10)]))
    shifts, spreads = effects.moments(groups)
    means = coefficients @ x.T + shifts
    variance = ((means[1:] - means[0]) ** 2).sum(axis=0) + spreads[0]
    assert_allclose(variance, np.vecdot(design @ covariance, design), rtol=1e-7)


def skewed_incomes(rng, n, zeros):
    welfare = np.exp(rng.normal(3, 0.6, n)) * rng.beta(2, 1, n) * (1 + rng.pareto(4, n))
    return np.where(rng.random(n) < zeros, 0.0, welfare)


@pytest.mark.parametrize("zeros", [0.0, 0.07, 0.3])
def test_the_calibrated_scale_gives_the_distribution_of_the_persons(zeros):
    rng = np.random.default_rng(0)
    welfare = skewed_incomes(rng, 20_000, zeros)
    persons = 1 + 20 / (10 + welfare)
    mean, sd = rng.gamma(4, 0.25, len(welfare)) - 1, np.full(len(welfare), 0.7)
    scale = Calibrated.of(welfare, persons, mean, sd)
    for line in (1e-9, *np.quantile(welfare[welfare > 0], [0.02, 0.1, 0.3, 0.6, 0.9])):
        expected = np.average(ndtr((scale.forward(np.array(line)) - mean) / sd), weights=persons)
        assert expected == pytest.approx(np.average(welfare < line, weights=persons), abs=0.015)


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), zeros=st.sampled_from([0, 0.2]), shift=st.sampled_from([0, 5]))
def test_its_moments_equal_numerical_integration(seed, zeros, shift):
    rng = np.random.default_rng(seed)
    scale = Calibrated.of(skewed_incomes(rng, 500, zeros) - shift, np.ones(500))
    mean, variance, lines = rng.normal(0, 0.8, 5), rng.uniform(0.2, 1, 5), rng.uniform(5, 20, 5)
    scores = ndtri((np.arange(200_000) + 0.5) / 200_000)
    welfare = scale.inverse(mean[:, None] + np.sqrt(variance)[:, None] * scores)
    gaps = np.maximum(1 - welfare / lines[:, None], 0)
    indicators = build_indicators(["mean", "fgt0", "fgt1", "fgt2"], [Line("z", column="z")])
    found = Welfare(scale, NORMAL, mean, variance).moments(
        indicators, {"z": lines}, with_variance=True
    )
    values = np.array([welfare, gaps > 0, gaps, gaps**2])
    assert_allclose(found[0], values.mean(axis=2), rtol=2e-3, atol=2e-5)
    # The grid of scores cuts off the last of the upper tail, which a variance feels.
    assert_allclose(found[1], values.var(axis=2), rtol=2e-2, atol=2e-5)


def test_estimates_and_errors_equal_a_literal_simulation(monkeypatch):
    monkeypatch.setattr(estimates, "_bins", lambda *_: CONDENSED)
    monkeypatch.setattr("sae.estimation.methods.census_eb.with_clustering", lambda drawn, *_: drawn)
    survey, census = country([150] * 16, [30] * 14 + [0, 0], sd_area=0.3, sd_psu=0.2)
    survey["income"] = np.exp(survey["y"] + (survey["y"] - 3) * survey["x1"] / 5).where(
        survey["y"] > 2.1, 0
    )
    keys = {"transform": "calibrated", "error_variance": ["covariates", "places"], "ridge": True}
    n = 4000
    model = fit(survey, effects=UNLINKED, replicates=n, simulations=1000, **keys)
    table = census_from_frame(census, GEOGRAPHY, numeric=["x1", "x2"], size="members")
    indicators = build_indicators(["mean", "fgt0", "fgt2", "gini"], [Line("z", LINE)])
    result = model.predict(table.streamed(), Targets(GEOGRAPHY, ("area",), indicators))

    own, rng = model.fits[None], np.random.default_rng(0)
    area, x = (
        np.arange(len(census)) // 150,
        np.array([census["x1"] ** 0, census["x1"], census["x2"]]),
    )
    size = census["members"].to_numpy().reshape(16, 150)
    weights = size / size.sum(axis=1, keepdims=True)

    def simulate(sets):
        def nested(effects):
            states, areas = effects.levels
            at = np.where(np.arange(16) < 14, np.arange(16), -1)
            above = states.mean[:, :4] + np.sqrt(states.variance[:, :4]) * rng.normal(size=(n, 4))
            noise = np.sqrt(areas.variance[:, at]) * rng.normal(size=(n, 16))
            return (areas.mean[:, at] + areas.carry[:, at] * above.repeat(4, axis=1) + noise)[
                :, area
            ]

        logs = np.clip(sets.unit.alpha @ x, -2, 2) + nested(sets.variance_effects)
        sd = np.sqrt(sets.unit.level[:, None] * np.exp(logs) + sets.unlinked[:, None])
        z = sets.coefficients @ x + nested(sets.effects) + sd * rng.normal(size=(n, len(area)))
        y = own.transform.inverse(z).reshape(n, 16, 150)
        order = y.argsort(axis=2)
        ranked, w = np.take_along_axis(y, order, 2), np.take_along_axis(weights[None], order, 2)
        gini = (ranked * w * (2 * w.cumsum(axis=2) - w)).sum(axis=2) / (y * weights).sum(axis=2) - 1
        gaps = np.maximum(1 - y / LINE, 0)
        return np.array([*((v * weights).sum(axis=2) for v in (y, gaps > 0, gaps**2)), gini])

    names = [indicator.name for indicator in indicators]
    expected = simulate(own.point).mean(axis=1)
    truths = simulate(own.draw(n, stream(0, "main", "parameters", "")))
    error = np.sqrt(((truths - expected[:, None]) ** 2).mean(axis=1))
    # 4,000 censuses give a mean to 0.016 of its deviation, and 1,000 to 0.032.
    assert (np.abs(wide(result)[names].to_numpy().T - expected) < 0.12 * error).all()
    ratio = np.sqrt(wide(result, "mse")[names].to_numpy().T) / error
    assert_allclose(ratio, 1, atol=0.08)
    assert_allclose(ratio.mean(axis=1), 1, atol=0.025)


def clustered(seed, sd_area, sd_psu):
    """Forty areas of thirty PSUs, of which the survey has three in each, under other codes."""
    rng = np.random.default_rng(seed)
    area, psu, unit = np.indices((40, 30, 12)).reshape(3, -1)
    x = rng.normal(size=len(area))
    effects = rng.normal(0, sd_area, 40)[area] + rng.normal(0, sd_psu, (40, 30))[area, psu]
    income = np.exp(3 + 0.3 * x + effects + rng.normal(0, 0.4, len(x)))
    census = pd.DataFrame({"area": area, "ea": psu, "x1": x, "income": income})
    return census.assign(ea="unknown", cluster=100 * area + psu)[(psu < 3) & (unit < 10)], census


# Plain REML often finds no area variance beside far larger PSU effects, and then covers only 90%.
# Adjusted REML errs on the safe side there.
@pytest.mark.parametrize(
    ("sd_area", "how", "most"), [(0.25, "reml", 0.98), (0.1, "adjusted_reml", 1)]
)
def test_the_surveys_own_psus_restore_coverage_and_their_absence_is_named(sd_area, how, most):
    covered = {"area": [], "psu": []}
    for seed in range(15):
        survey, census = clustered(seed, sd_area, 0.3)
        truth = (census["income"] < LINE).groupby(census["area"]).mean().to_numpy()
        common = {
            "levels": ["area", "ea"],
            "covariates": "x1",
            "psu": "cluster",
            "indicators": "fgt0",
            "fit": how,
        }
        for finest, found in covered.items():
            result = run(survey, census, effects=list({"area", finest}), replicates=100, **common)
            rows = result.estimates[1:]
            found += list((rows["lower"] <= truth) & (truth <= rows["upper"]))
            assert ("psu_effects" in note_names(result)) == (finest == "area")
    assert np.mean(covered["area"]) < 0.8
    assert 0.9 < np.mean(covered["psu"]) < most
    assert "psu_effects" not in note_names(run(*clustered(0, sd_area, 0), replicates=0, **common))
