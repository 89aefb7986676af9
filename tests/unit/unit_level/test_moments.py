"""Transformations, and the expected indicators under them against brute-force integration."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import ndtri

from sae.estimation.indicators.definitions import Line, build_indicators
from sae.estimation.indicators.measures import line_values, unit_values
from sae.estimation.nested_error.model.errors import (
    NORMAL,
    Empirical,
    ErrorDistribution,
    MixturePart,
)
from sae.estimation.nested_error.model.moments import Welfare
from sae.estimation.nested_error.model.transformations import BoxCox, Log, transformation

WELFARE = np.random.default_rng(0).lognormal(3, 0.6, 400)
CASES = [
    ("none", 0),
    ("log", 0),
    ("log_shift", 9),
    ("log_shift", 1e5),  # where the closed form would cancel to nothing
    ("box_cox", 0),
    ("box_cox", 0.5),
    ("box_cox_log", 1.2),
    ("dual", 0.4),
    ("ordered_quantile", 0),
]


@given(
    st.sampled_from(["box_cox", "box_cox_log", "dual"]), st.floats(-1, 2), st.sampled_from([0, 30])
)
def test_power_transforms_invert_and_know_their_slope(name, power, debt):
    welfare = np.sort(WELFARE) - debt
    transform = transformation(name, welfare, power)
    values = transform.forward(welfare)
    assert (np.diff(values) > 0).all()
    assert_allclose(transform.inverse(values), welfare, atol=1e-8)
    slope = (transform.forward(welfare + 1e-5) - transform.forward(welfare - 1e-5)) / 2e-5
    assert_allclose(np.exp(transform.log_slope(welfare)), slope, rtol=1e-5)


def test_ordered_quantiles_are_normal_scores_and_invert_beyond_the_sample():
    transform = transformation("ordered_quantile", np.array([-4.0, 1, 1, 7]))
    assert_allclose(transform.forward(np.array([-4.0, 1, 7])), ndtri([1 / 8, 1 / 2, 7 / 8]))
    welfare = np.linspace(-60, 90, 31)
    assert (np.diff(transform.forward(welfare)) > 0).all()
    assert_allclose(transform.inverse(transform.forward(welfare)), welfare, atol=1e-8)


def test_box_cox_clamps_on_the_side_where_the_draw_fell():
    assert BoxCox(0.5).inverse(np.array([-3.0]))[0] == pytest.approx(0)
    assert 1e30 < BoxCox(-0.5).inverse(np.array([3.0]))[0] < np.inf


@pytest.mark.parametrize("errors", ["normal", "empirical"])
@pytest.mark.parametrize("orders", [["fgt0", "fgt1", "fgt2", "fgt3"], ["fgt0.5", "fgt0"]])
@pytest.mark.parametrize(("name", "parameter"), CASES)
def test_moments_equal_brute_force(name, parameter, orders, errors):
    transform = transformation(name, WELFARE, parameter)
    y = transform.forward(WELFARE)
    mean, sd = np.quantile(y, [0.05, 0.4, 0.8]), y.std() * np.array([0.5, 0.8, 0.7])
    nodes = np.linspace(-9, 9, 40_001)
    shape, weights = NORMAL, np.exp(-(nodes**2) / 2)
    if errors == "empirical":
        shape = Empirical.of(np.random.default_rng(0).gamma(9, size=3000))
        nodes, weights = shape.pool, None
    welfare = transform.inverse(mean + sd * nodes[:, None])
    lines = {"own": np.array([11.0, 17.5, 30.0])}
    indicators = build_indicators(["mean", *orders], [Line("z", 15), Line("own", column="own")])
    moments = Welfare(transform, shape, mean, sd**2).moments(indicators, lines, with_variance=True)
    for indicator, first, variance in zip(indicators, *moments, strict=True):
        values = unit_values(indicator, welfare, line_values(indicator.line, lines))
        expected = np.average(values, axis=0, weights=weights)
        spread = np.average((values - expected) ** 2, axis=0, weights=weights)
        # A pool is summed in classes, at a thirtieth of its own sampling error of 0.01.
        close = 1e-4 if errors == "normal" else 3e-4
        assert_allclose(first, expected, rtol=5e-4, atol=close, err_msg=indicator.name)
        assert_allclose(variance, spread, rtol=5e-3, atol=2e-4, err_msg=indicator.name)


def test_nobody_is_under_a_line_below_the_least_possible_welfare():
    indicators = build_indicators(["fgt0", "fgt1", "fgt0.5"], [Line("z", 2)])
    law = Welfare(Log(-5), NORMAL, np.zeros(1), np.ones(1))
    for some in (indicators, indicators[:2]):
        assert_allclose(law.moments(some, {}, with_variance=False)[0], 0, atol=1e-100)


class TwoNormals(ErrorDistribution):
    """A skewed mixture, which is exact under a normal effect because each part stays normal."""

    parts = ((0.2, -1.2, 1.2), (0.8, 0.3, 0.44**0.5))
    share_below = from_normal = nodes = None

    def draw(self, generator, shape):
        _, means, sds = np.transpose(self.parts)
        part = (generator.random(shape) > 0.2).astype(int)
        return generator.normal(means[part], sds[part])

    def plus_normal(self, mean, error_variance, normal_variance):
        return [
            MixturePart(
                share,
                NORMAL,
                mean + centre * np.sqrt(error_variance),
                np.sqrt(sd**2 * error_variance + normal_variance),
            )
            for share, centre, sd in self.parts
        ]


def test_another_error_distribution_needs_no_change_to_the_moments():
    rng, errors = np.random.default_rng(0), TwoNormals()
    welfare = np.exp(1 + 0.5 * errors.draw(rng, 2_000_000) + rng.normal(0, 0.3, 2_000_000))
    values = [welfare, welfare < 2, np.maximum(1 - welfare / 2, 0)]
    indicators = build_indicators(["mean", "fgt0", "fgt1"], [Line("z", 2)])
    units = Welfare(Log(), errors, np.ones(1), np.full(1, 0.25), 0.09)
    means, variances = units.moments(indicators, {}, with_variance=True)
    assert_allclose(np.ravel(means), np.mean(values, axis=1), rtol=0.005)
    assert_allclose(np.ravel(variances), np.var(values, axis=1), rtol=0.01)
