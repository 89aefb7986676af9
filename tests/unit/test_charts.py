"""Charts, and how a fitted model shows itself."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import stats

import sae
from sae.charts.estimates import estimate_figures
from sae.charts.figure import box_plot
from sae.charts.fits import _bins, fit_figures
from sae.charts.labels import unit_of
from sae.errors import SettingsError
from tests.pipeline.tiny import LINE, country

COMMON = {
    "welfare": "income",
    "weight": "weight",
    "area": "district",
    "levels": ["state", "district"],
    "indicators": ["mean", "fgt0"],
    "lines": {"<b>": LINE},
}


def data(figure, layer):
    return pd.DataFrame(figure.spec["layer"][layer]["data"]["values"])


@pytest.fixture(scope="module")
def fitted():
    survey, census = country()
    model = sae.census_eb(survey, census, covariates=["age", "school"], replicates=10, **COMMON)
    return model, sae.direct(survey, **COMMON)


def test_boxes_are_the_groups_quantiles_in_order_of_appearance():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"k": ["z", "a"] * 50 + ["few"], "v": rng.normal(size=101)})
    boxes = data(box_plot(frame, x="k", y="v", title="", advice="", fewest=2), 0).set_index("x")
    assert list(boxes.index) == ["z", "a"]
    expected = np.percentile(frame["v"][1:100:2], [5, 25, 50, 75, 95])
    found = boxes.loc["a", ["low", "q1", "median", "q3", "high"]].astype(float)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_qq_plot_follows_scipy_and_stops_short_of_the_extreme_units():
    values = np.sort(np.random.default_rng(0).standard_t(3, 2000))
    residuals = pd.DataFrame({"standardised": values, "fitted": values})
    points = data(fit_figures({"residuals": residuals})["residuals_qq"], 0)
    ranks = np.rint(stats.norm.cdf(points["normal"]) * 2000 - 0.5).astype(int)
    np.testing.assert_allclose(points["found"], values[ranks], atol=0.0051)
    assert ranks.min() >= 4
    assert ranks.max() <= 1995


def test_residual_bands_show_a_trend_with_the_weights():
    rng = np.random.default_rng(0)
    weight = rng.lognormal(size=4000)
    noise = rng.normal(size=(2, 4000))
    table = pd.DataFrame(
        {"standardised": np.log(weight) + 0.1 * noise[0], "fitted": noise[1], "weight": weight}
    )
    figures = fit_figures({"residuals": table})
    trend = data(figures["residuals_by_weight"], 3)
    np.testing.assert_allclose(trend["median"], stats.norm.ppf(trend["at"] / 100), atol=0.1)
    assert data(figures["residuals_by_fitted"], 3)["median"].abs().max() < 0.3


@given(st.lists(st.integers(0, 30), max_size=300))
def test_bins_are_never_small_and_never_part_equal_values(values):
    ordered = np.sort(values)
    bins = [ordered[rows] for rows in _bins(ordered, 20)]
    assert sum(map(len, bins)) == (len(values) if len(values) >= 20 else 0)
    assert all(len(part) >= 20 for part in bins)
    assert all(bins[at][-1] < bins[at + 1][0] for at in range(len(bins) - 1))


@pytest.mark.parametrize(("n_suppressed", "average"), [(1, 0.2), (2, 0.2), (3, 0.41)])
def test_an_average_never_gives_away_one_or_two_suppressed_estimates(n_suppressed, average):
    model = pd.DataFrame({"estimate": np.linspace(0.1, 0.3, 10), "cv": 0.1, "n_sample": 9})
    is_hidden = np.arange(10) < n_suppressed
    direct = model.assign(
        estimate=np.where(is_hidden, 0.9, 0.2), quality=np.where(is_hidden, "suppressed", "ok")
    )
    figure = estimate_figures(model, direct, "fgt0", None)["against_direct"]
    assert set(data(figure, 1)["direct"]) == {0.2}
    assert data(figure, 2)["direct"].to_list() == pytest.approx([average])


@pytest.mark.parametrize(
    ("indicator", "value", "text"),
    [("mean", 1814.2, "1,814"), ("gini", 0.41234, "0.412"), ("mean", 0.000123456, "0.000123")],
)
def test_digits_follow_the_size_of_an_indicator(indicator, value, text):
    assert unit_of(indicator, value).text(value) == text


def test_the_summary_has_the_estimates_the_fit_and_escaped_names(fitted):
    model, direct = fitted
    rates = model.estimates.query("indicator == 'fgt0' and level == 'district'")["estimate"]
    slope = model.coefficients.set_index("term")["estimate"]["age"]
    assert repr(model) == model.summary()
    for text in (model.summary(), model._repr_html_()):
        assert all(fact in text for fact in (f"{rates.max():.1%}", f"{slope:.4g}", "var_area"))
    assert "<b>" not in model._repr_html_()
    assert "Coefficients" not in direct.summary()


def test_a_result_has_the_reports_plots(fitted, tmp_path):
    model, direct = fitted
    plots = model.plots(direct=direct)
    assert list(plots) == [
        *("transform_profile", "residuals_qq", "district_effects_qq", "residuals_by_fitted"),
        *("residuals_by_weight", "ranked_intervals", "against_direct", "cv_by_sample_size"),
    ]
    rates = [
        result.estimates.query("indicator == 'fgt0' and level == 'district'") for result in fitted
    ]
    pairs = rates[0].merge(rates[1], on=["state", "district"]).sort_values("estimate_x")
    drawn = data(plots["against_direct"], 1)
    np.testing.assert_allclose(drawn, pairs[["estimate_x", "estimate_y"]], rtol=1e-6)
    shown = plots["ranked_intervals"]._repr_html_()
    assert "<svg" in shown
    assert "Poverty rate, &lt;b&gt; line" in shown
    plots["residuals_qq"].save(tmp_path / "qq.png")
    assert Image.open(tmp_path / "qq.png").width == 1050
    with pytest.raises(SettingsError, match=r"\.svg or \.png"):
        plots["residuals_qq"].save(tmp_path / "qq.gif")


def test_a_model_with_several_fits_shows_each():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(60), "x": rng.normal(size=60), "half": ["a", "b"] * 30})
    areas = areas.assign(y=10 + areas["x"] + rng.normal(size=60), v=0.2)
    result = sae.fay_herriot(
        areas, area="area", estimate="y", variance="v", covariates=["x"], split="half"
    )
    assert result.summary().count("Coefficients (") == 2
    plots = result.plots()
    assert sum(name.endswith(": residuals_qq") for name in plots) == 2
    ranked = data(plots["ranked_intervals"], 1)["estimate"]
    np.testing.assert_allclose(ranked, np.sort(result.estimates["estimate"]), rtol=1e-6)
