import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sae
from sae.errors import InputError, SaeWarning, SettingsError
from sae.estimation.benchmarking.adjustment import Memberships, share_gap
from tests.unit.area_simulation import country, fit, observe
from tests.unit.test_direct import draw

FIGURES = pd.DataFrame({"region": ["r000", "r001"], "estimate": [20.5, 19.5]})


@pytest.fixture(scope="module")
def model():
    areas = observe(country(40), np.random.default_rng(3))
    return fit(areas, levels=["region", "area"], population="persons", indicator="mean")


@pytest.mark.parametrize("method", ["ratio", "additive", "mse_weighted"])
def test_each_method_follows_its_formula(model, method):
    result = sae.benchmark(model, to=FIGURES, level="region", method=method)
    before, after = (
        r.estimates.query("area.notna() and region == 'r000'") for r in (model, result)
    )
    pull = {"ratio": before.estimate, "additive": before.mse**0, "mse_weighted": before.mse}[method]
    shares = before.population / before.population.sum()
    change = (20.5 - shares @ before.estimate) * pull / (shares @ pull)
    np.testing.assert_allclose(after.estimate, before.estimate + change)
    np.testing.assert_allclose(after.mse, before.mse + change**2)
    np.testing.assert_allclose(after.upper, after.estimate + 1.959964 * np.sqrt(after.mse))
    assert result.tables["factors"].ratio[0] == pytest.approx(20.5 / (shares @ before.estimate))


def test_independent_figures_give_their_variance_to_their_level_and_above(model):
    figures = FIGURES.assign(mse=[0.01, 0.04])
    found = sae.benchmark(model, to=figures, level="region", independent=True).estimates
    shares = found.population[1:3] / found.population[0]
    np.testing.assert_allclose(found.mse[:3], [shares**2 @ figures.mse.to_numpy(), 0.01, 0.04])


@pytest.mark.parametrize("method", ["ratio", "additive", "mse_weighted"])
@pytest.mark.parametrize("independent", [False, True])
def test_all_levels_and_categories_add_up_afterwards(method, independent):
    survey = draw(np.random.default_rng(1), units=30).eval("region = area // 4")
    asked = {"welfare": "y", "area": "area", "levels": ["region", "area"], "weight": "w"}
    model = sae.direct(survey, **asked, by=["sex"], indicators=["fgt0", "n_poor", "gini"], lines=1)
    mse, indicator = model.estimates.mse, model.estimates.indicator
    as_totals = (mse * model.estimates.population**2)[indicator == "fgt0"].to_numpy()
    model.estimates.loc[indicator == "n_poor", "mse"] = as_totals  # as under any model
    figures = pd.DataFrame({"region": [0, 1], "indicator": "fgt0", "estimate": [0.97, 0.1]})
    with pytest.warns(SaeWarning) as caught:
        result = sae.benchmark(
            model, to=figures, level="region", method=method, independent=independent
        )
    assert "moves 4 figures by more than 10%" in str(caught[0].message)
    assert "no usable benchmark in 2" in str(caught[1].message)
    found = result.estimates
    rates, poor = (found[found.indicator == name] for name in ("fgt0", "n_poor"))
    cells = poor.dropna(subset=["area", "sex"])
    for _, row in poor.iterrows():
        keys = row[["region", "area", "sex"]].dropna()
        inside = (cells[keys.index] == keys).all(axis=1)
        assert row.estimate == pytest.approx(cells.estimate[inside].sum())
    np.testing.assert_allclose(poor.estimate, rates.estimate * rates.population)
    regions = rates.query("level == 'region' and sex.isna()")
    np.testing.assert_allclose(regions.estimate[:2], [0.97, 0.1])
    assert rates.estimate.between(0, 1).all()
    assert (rates.mse[rates.level == "area"] > 0).all()
    untouched = (found.indicator == "gini") | (found.region == "2")
    for column in ("estimate", "mse"):
        assert found[column][untouched].equals(model.estimates[column][untouched])


def test_benchmarks_to_the_direct_estimates_with_their_variance():
    survey = draw(np.random.default_rng(2))
    asked = {"welfare": "y", "area": "area", "indicators": ["mean"]}
    direct = sae.direct(survey, **asked, weight="w", psu="psu", by=["sex"])
    found = sae.benchmark(sae.direct(survey, **asked), to=direct).estimates
    for column in ("estimate", "mse"):
        assert found[column][0] == pytest.approx(direct.estimates[column][0])


RATE = st.one_of(st.sampled_from([0.0, 1.0]), st.floats(1e-9, 1))


@given(st.lists(st.tuples(RATE, st.integers(0, 1000)), max_size=8), RATE, RATE, st.booleans())
def test_any_rate_is_reached_from_any_rates_without_leaving_the_range(
    rest, first, target, is_ratio
):
    rates, persons = np.array([(first, 5), *rest]).T
    groups = Memberships.of(np.zeros(len(rates), dtype=int), persons)
    pull = rates if is_ratio else np.ones(len(rates))
    moved = share_gap(rates, target - groups.mean(rates), pull, groups, (0, 1))
    assert np.average(moved, weights=persons) == pytest.approx(target, abs=1e-12)
    assert ((moved >= 0) & (moved <= 1)).all()


@pytest.mark.parametrize(
    ("figures", "message"),
    [
        (FIGURES.replace("r001", "west"), "for west match no region"),
        (FIGURES.replace("r001", "r000"), "for r000 are given twice"),
        (FIGURES.replace(19.5, -1), "for r001 are outside"),
        (FIGURES.assign(mse=[1, -1]), "for r001 have a negative variance"),
        (FIGURES.assign(indicator="fgt0"), "are for fgt0, but the model estimates mean"),
    ],
)
def test_faulty_figures_are_named(model, figures, message):
    with pytest.raises(InputError, match=message):
        sae.benchmark(model, to=figures, level="region")


def test_the_level_must_lie_above_the_areas(model):
    with pytest.raises(SettingsError, match="not a reported level above"):
        sae.benchmark(model, to=FIGURES, level="area")
