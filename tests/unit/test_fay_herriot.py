import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.integrate import quad
from scipy.optimize import minimize
from scipy.stats import norm

import sae
from sae.errors import InputError, ModelError, SaeWarning, SettingsError
from sae.estimation.data.neighbours import adjoining, morans_i
from sae.estimation.methods.fay_herriot import correlated
from sae.estimation.methods.fay_herriot import covariance as structures
from sae.estimation.methods.fay_herriot.scales import SCALES
from tests.unit.area_simulation import JOINTLY, country, fit, observe, ring, two_indicators

LEVELS = {"levels": ["region", "area"], "population": "persons"}


@pytest.fixture
def areas():
    return observe(country(40), np.random.default_rng(3))


def parameters(result):
    return result.parameters.drop_duplicates("name").set_index("name")["value"]


def notes(result):
    return {note.name: note.message for note in result.notes}


def dense_blup(x, y, effects, errors):
    """Return the predictions, their error covariance and the restricted deviance."""
    seen = ~np.isnan(y)
    total = (effects + errors)[np.ix_(seen, seen)]
    precision = np.linalg.inv(total)
    k = np.linalg.inv(x[seen].T @ precision @ x[seen])
    residuals = y - x @ k @ x[seen].T @ precision @ y[seen]
    gain = effects[:, seen] @ precision
    exposure = x - gain @ x[seen]
    prediction = (exposure @ k @ x[seen].T @ precision + gain) @ y[seen]
    deviance = residuals[seen] @ precision @ residuals[seen]
    deviance += np.linalg.slogdet(total)[1] - np.linalg.slogdet(k)[1]
    return prediction, effects - gain @ effects[seen] + exposure @ k @ exposure.T, deviance


def design(areas):
    return np.column_stack([np.ones(len(areas)), areas.x])


def test_every_level_equals_dense_algebra(areas):
    result = fit(areas, **LEVELS)
    a = parameters(result).var_area
    mean, error, _ = dense_blup(design(areas), areas.y.to_numpy(), a * np.eye(40), np.diag(areas.v))
    total = (a + areas.v)[areas.is_sampled]
    error += np.diag(areas.is_sampled * 4 * areas.v**2 / (a + areas.v) ** 3 / np.sum(total**-2))
    members = np.vstack([np.ones(40), pd.get_dummies(areas.region).T, np.eye(40)])
    shares = members * areas.persons.to_numpy() / (members @ areas.persons)[:, None]
    np.testing.assert_allclose(result.estimates.estimate, shares @ mean)
    np.testing.assert_allclose(result.estimates.mse, np.diag(shares @ error @ shares.T))
    expected = areas.is_sampled * a / (a + areas.v)
    np.testing.assert_allclose(result.tables["shrinkage"].shrinkage, expected)


def test_diagnostics_equal_their_definitions(areas):
    areas = areas.assign(x=areas.x.where(areas.y.notna(), 30.0))
    result, seen = fit(areas), areas.dropna(subset="y")
    var_area = parameters(result)["var_area"]
    deviation = np.sqrt(var_area + seen.v.to_numpy())
    x, y = design(seen) / deviation[:, None], seen.y.to_numpy() / deviation
    slopes = np.linalg.lstsq(x, y)[0]
    without = [np.linalg.lstsq(np.delete(x, i, 0), np.delete(y, i))[0] for i in range(len(y))]
    distances = [np.sum((x @ (slopes - other)) ** 2) / 2 for other in without]
    np.testing.assert_allclose(result.tables["shrinkage"].cooks_distance.dropna(), distances)
    explained = np.var(design(seen) @ slopes)
    assert parameters(result)["r2_marginal"] == pytest.approx(explained / (explained + var_area))
    overreach = result.tables["extrapolation"].set_index("term").overreach
    assert overreach["x"] == pytest.approx((30 - seen.x.max()) / np.ptp(seen.x))


def test_multivariate_fit_equals_dense_algebra_with_values_missing():
    areas = two_indicators(country(40), np.random.default_rng(4))
    areas.loc[[1, 2], "y"] = np.nan
    result = fit(areas, **JOINTLY)
    x, y = np.kron(np.eye(2), design(areas)), np.concatenate([areas.y, areas.z])
    errors = np.kron([[1, 0.5], [0.5, 1]], np.diag(areas.v))

    def dense(values):
        first, second, rho = values
        across = rho * np.sqrt(first * second)
        return dense_blup(x, y, np.kron([[first, across], [across, second]], np.eye(40)), errors)

    bounds = [(0.01, 9), (0.01, 9), (-1, 1)]
    best = minimize(lambda values: dense(values)[2], [1, 1, 0], bounds=bounds, tol=1e-12).x
    np.testing.assert_allclose(parameters(result)[:3], best, rtol=1e-4)
    np.testing.assert_allclose(result.estimates.estimate, dense(best)[0], rtol=1e-5)


def test_periods_keep_their_gaps_and_a_panel_may_be_unbalanced():
    panel = country(40).merge(pd.DataFrame({"year": [2000, 2002, 2004, 2010]}), how="cross")
    rng = np.random.default_rng(5)
    walk = rng.normal(size=(40, 4)).cumsum(axis=1) + 2 * rng.normal(size=(40, 1))
    panel = observe(panel, rng, effects=walk.ravel()).drop([5, 6, 15])
    result = fit(panel, time="year")
    a, b, rho = parameters(result)[["var_area", "var_time", "rho_time"]]
    lags = abs(np.subtract.outer(*[panel.year.to_numpy()] * 2)) // 2
    effects = np.equal.outer(*[panel.area.to_numpy()] * 2) * (a + b * rho**lags / (1 - rho**2))
    expected = dense_blup(design(panel), panel.y.to_numpy(), effects, np.diag(panel.v))[0]
    np.testing.assert_allclose(result.estimates.estimate, expected)


def test_spatial_fit_with_islands_equals_dense_algebra(areas):
    links, matrix = ring(areas)
    result = fit(areas, neighbours=links)
    a, rho = parameters(result)[["var_area", "rho_space"]]
    spread = np.linalg.inv(np.eye(40) - rho * matrix)
    expected = dense_blup(
        design(areas), areas.y.to_numpy(), a * spread @ spread.T, np.diag(areas.v)
    )
    np.testing.assert_allclose(result.estimates.estimate, expected[0])


@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.7])
def test_kernels_have_the_derivatives_they_claim(rho):
    area, step = np.repeat(range(6), 3), np.tile([0, 1, 4], 6)
    weights = sparse.csr_array(ring(country(6))[1])
    for component in (structures.spatial(weights, area), structures.temporal(area, step)):
        below, at, above = (np.array(component.kernel(rho + h, 2)) for h in (-1e-6, 0, 1e-6))
        np.testing.assert_allclose((above - below)[:2] / 2e-6, at[1:], rtol=1e-6, atol=1e-7)


@given(st.sampled_from(["log", "arcsine", "logit"]), st.floats(-0.5, 2), st.floats(0.01, 1))
@settings(max_examples=20)
def test_bias_corrected_inverses_equal_their_integrals(name, mean, spread):
    scale = SCALES[name]
    kinks = [z for z in (-mean / spread, (np.pi / 2 - mean) / spread) if abs(z) < 9]
    integral = quad(
        lambda z: scale.inverse(mean + spread * z) * np.exp(-z * z / 2), -9, 9, points=kinks or None
    )
    found = scale.expectation(np.array([mean]), np.array([spread**2])).item()
    assert found == pytest.approx(integral[0] / np.sqrt(2 * np.pi), abs=1e-7)


def test_morans_i_has_its_null_distribution_and_sees_a_trend():
    rng, weights = np.random.default_rng(6), sparse.csr_array(ring(country(30))[1])
    z = [morans_i(rng.normal(size=30), weights)["z"] for _ in range(400)]
    assert (np.mean(z), np.std(z)) == pytest.approx((0, 1), abs=0.12)
    trend = morans_i(np.sin(np.arange(30) * 2 * np.pi / 28), weights)
    assert trend["p_value"] == pytest.approx(2 * norm.sf(trend["z"]))
    assert trend["morans_i"] > 0.9


def test_shapes_adjoin_across_slivers_and_in_parts():
    shapes = [shapely.box(x, 0, x + 1, 1) for x in (0, 1.00001, 5, 6, 9)]
    links = adjoining(shapes, np.array([0, 1, 1, 2, 3]), 4).toarray()
    assert links.tolist() == [[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]]


def test_split_fits_apart_and_adds_up(areas):
    together = fit(areas, **LEVELS, split="region").estimates
    apart = [fit(part, **LEVELS).estimates for _, part in areas.groupby("region")]
    np.testing.assert_allclose(together.estimate[3:], pd.concat(p.estimate[2:] for p in apart))
    shares = together.population[1:3].to_numpy() / together.population[0]
    assert together.mse[0] == pytest.approx(shares**2 @ [part.mse[0] for part in apart])


def test_the_lasso_finds_the_covariate():
    rng = np.random.default_rng(7)
    noise = {f"n{i}": rng.normal(size=200) for i in range(20)}
    areas = observe(country(200).eval("x = 3 * x"), rng).assign(**noise)
    result = fit(areas, covariates=[*noise, "x"], selection="lasso")
    assert result.coefficients.term.tolist() == ["(Intercept)", "x"]


def rates(areas):
    rate = np.clip((areas.y - 19) / 10, 0, 1)
    return areas.assign(y=rate, n=30 / areas.psi, v=rate * (1 - rate) * areas.psi / 30)


@pytest.mark.parametrize("transform", ["none", "log", "arcsine", "logit"])
def test_smoothing_lets_rates_of_zero_use_their_sample(areas, transform):
    areas, options = rates(areas), {"indicator": "fgt0", "n_sample": "n", "transform": transform}
    zeros = areas.y == 0
    raw, smooth = (fit(areas, **options, smooth_variances=on) for on in (False, True))
    assert areas.area[zeros].iloc[0] in notes(raw)["direct_estimates_unused"]
    assert not raw.tables["shrinkage"].shrinkage[zeros].any()
    assert smooth.tables["shrinkage"].is_used.tolist() == areas.is_sampled.tolist()
    assert (smooth.estimates.estimate[zeros] < raw.estimates.estimate[zeros]).all()
    assert (smooth.estimates.mse > 0).all()


def test_smoothing_recovers_the_variance_function():
    rng = np.random.default_rng(8)
    areas = observe(country(40_000), rng).assign(n=lambda t: 10 / t.psi)
    areas["v"] *= rng.chisquare(3, len(areas)) / 3
    table = fit(areas, smooth_variances=True, n_sample="n").tables["shrinkage"]
    np.testing.assert_allclose(table.model_variance, areas.psi.where(areas.is_sampled), rtol=0.1)


def test_estimates_outside_the_range_are_clipped_and_reported(areas):
    areas = rates(areas)
    areas.loc[0, "x"] = -30
    with pytest.warns(SaeWarning) as caught:
        result = sae.fay_herriot(
            areas, area="area", estimate="y", variance="v", covariates=["x"], indicator="fgt0"
        )
    assert "clipped: a00000" in str(caught[-1].message)
    assert result.estimates.estimate[0] == 0 < result.estimates.upper[0]


@pytest.mark.parametrize("is_spatial", [False, True])
def test_zero_area_variance_is_a_result(areas, is_spatial):
    result = fit(areas.eval("v = 50 * v"), neighbours=ring(areas)[0] if is_spatial else None)
    assert parameters(result).var_area == 0
    assert "zero_area_variance" in notes(result)
    assert (result.estimates.mse > 0).all()
    assert parameters(fit(areas.eval("v = 50 * v"), fit="adjusted_reml")).var_area > 0


@given(st.integers(0, 1000), st.sampled_from(["none", "log"]), st.sampled_from([1e-6, 1e9]))
@settings(max_examples=10)
def test_row_order_and_units_do_not_matter(seed, transform, unit):
    areas = observe(country(40), np.random.default_rng(seed), transform)
    other = areas.assign(y=areas.y * unit, v=areas.v * unit**2, x=(areas.x + 100) / unit)
    first, second = (
        fit(table, **LEVELS, transform=transform, replicates=20).estimates
        for table in (areas, other.sample(frac=1, random_state=seed))
    )
    np.testing.assert_allclose(second.estimate, first.estimate * unit, rtol=1e-8)
    np.testing.assert_allclose(second.mse, first.mse * unit**2, rtol=1e-7)


def with_value(areas, column, value):
    return areas.assign(**{column: areas[column].mask(areas.area == "a00005", value)})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("v", -1, "negative variance in a00005"),
        ("y", np.inf, "infinite value in a00005"),
        ("x", np.nan, "covariates x have no value in a00005"),
        ("area", "a00006", "lists a00006 more than once"),
    ],
)
def test_bad_values_are_named(areas, column, value, message):
    with pytest.raises(InputError, match=message):
        fit(with_value(areas, column, value))


def test_other_faults_are_named(areas):
    links = ring(areas)[0]
    with pytest.raises(ModelError, match=r"3 terms \(\(Intercept\), x, psi\) need at least 4"):
        fit(areas[:4], covariates=["x", "psi"])
    with pytest.raises(InputError, match="match no area: nowhere"):
        fit(areas, neighbours=with_value(links, "neighbour", "nowhere"))
    with pytest.raises(InputError, match="not percentages"):
        fit(areas, indicator="fgt0")
    with pytest.raises(InputError, match="not percentages"):
        fit(areas, transform="logit")
    with pytest.raises(InputError, match="not positive definite in a00005"):
        fit(with_value(areas.eval("z = y + x\nc = 0.0"), "c", 9), **JOINTLY)
    with pytest.raises(ModelError, match="three periods"):
        fit(areas.assign(year=1), time="year")
    with pytest.raises(SettingsError, match='"reml" or "ml"'):
        fit(areas, neighbours=links, fit="moments")
    with pytest.raises(SettingsError, match="is for rates"):
        fit(areas, indicator="mean", transform="arcsine")


def test_a_search_that_does_not_converge_is_an_error(areas, monkeypatch):
    monkeypatch.setattr(correlated, "_MOST_ITERATIONS", 1)
    with pytest.raises(ModelError, match="var_area, rho_space did not converge"):
        fit(areas, neighbours=ring(areas)[0])


def test_areas_adjoin_across_the_180th_meridian():
    shapes = [shapely.box(west, 0, west + 1, 1) for west in (179, -180, -178)]
    assert adjoining(shapes, np.arange(3), 3).toarray().tolist() == [
        [0, 1, 0],
        [1, 0, 0],
        [0, 0, 0],
    ]
