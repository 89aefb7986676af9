"""Fay-Herriot models against R's sae 1.3 and emdi 2.2.3.

Both stop their searches at 1e-4, which sets the tolerances.
"""

import numpy as np
import pandas as pd
import pytest

import sae
from sae.errors import SaeWarning


def compare(result, expected, keys, *, rtol=1e-4, columns=("estimate", "mse")):
    expected = expected.astype(dict.fromkeys(keys, str)).set_index(keys)
    found = result.estimates.set_index(keys).loc[expected.index]
    for column in columns:
        np.testing.assert_allclose(found[column], expected[column], rtol=rtol)


def parameters(result):
    return result.parameters.set_index("name")["value"]


@pytest.mark.parametrize(("fit", "case"), [("reml", "REML"), ("ml", "ML"), ("moments", "FH")])
def test_milk(reference, fit, case):
    milk = pd.read_csv(reference / "textbook/milk.csv").eval("v = SD ** 2\narea = SmallArea")
    expected = pd.read_csv(reference / "textbook/expected/milk_fh.csv").query("fit == @case")
    result = sae.fay_herriot(
        milk, area="area", estimate="yi", variance="v", categorical=["MajorArea"], fit=fit
    )
    assert parameters(result).var_area == pytest.approx(expected.var_area.iloc[0], rel=1e-4)
    compare(result, expected, ["area"])


def test_grapes_spatial(reference):
    expected = pd.read_csv(reference / "textbook/expected/grapes_spatial_fh.csv")
    result = sae.fay_herriot(
        pd.read_csv(reference / "textbook/grapes.csv"),
        area="area",
        estimate="grapehect",
        variance="var",
        covariates=["surface", "workdays"],
        intercept=False,
        neighbours=pd.read_csv(reference / "textbook/grapes_neighbours.csv"),
    )
    found = parameters(result)[["var_area", "rho_space"]]
    np.testing.assert_allclose(found, expected.loc[0, ["var_area", "rho"]], rtol=1e-4)
    compare(result, expected, ["area"])
    assert result.tables["morans_i"].p_value.item() < 0.001


def test_spacetime(reference):
    folder = reference / "textbook"
    result = sae.fay_herriot(
        pd.read_csv(folder / "spacetime.csv"),
        area="Area",
        time="Time",
        estimate="Y",
        variance="Var",
        covariates=["X1", "X2"],
        neighbours=pd.read_csv(folder / "spacetime_neighbours.csv").rename(
            columns={"area": "Area"}
        ),
    )
    found = parameters(result)[["var_area", "rho_space", "var_time", "rho_time"]]
    np.testing.assert_allclose(
        found, pd.read_csv(folder / "expected/spacetime_fit.csv").value, 1e-4
    )
    expected = pd.read_csv(folder / "expected/spacetime_fh.csv")
    compare(result, expected, ["Area", "Time"], columns=["estimate"])


MEAN = {"estimate": "Mean", "variance": "Var_Mean", "covariates": ["cash", "self_empl"]}


def austria(reference, case, **options):
    folder = reference / "austria"
    areas = pd.read_csv(folder / "direct.csv").merge(pd.read_csv(folder / "area_covariates.csv"))
    expected = pd.read_csv(folder / "expected/fh.csv").rename(columns={"district": "Domain"})
    return sae.fay_herriot(areas, area="Domain", **options), expected[expected.case == case]


@pytest.mark.parametrize(
    ("fit", "case"),
    [("reml", "reml"), ("ml", "ml"), ("adjusted_reml", "amrl"), ("adjusted_ml", "ampl")],
)
def test_austria_mean(reference, fit, case):
    result, expected = austria(reference, case, **MEAN, fit=fit)
    assert parameters(result).var_area == pytest.approx(expected.var_area.iloc[0], rel=1e-4)
    compare(result, expected, ["Domain"], rtol=1e-5)


def test_austria_log(reference):
    options = {"transform": "log", "inverse": "crude", "replicates": 0}
    result, expected = austria(reference, "reml_log_crude", **MEAN, **options)
    assert parameters(result).var_area == pytest.approx(expected.var_area.iloc[0], abs=1e-4)
    compare(result, expected, ["Domain"], rtol=1e-4 / 0.0086)  # the search's share of the variance
    compare(result, expected, ["Domain"], rtol=1e-3, columns=["estimate"])


def test_austria_arcsine(reference):
    result, expected = austria(
        reference,
        "reml_arcsine_naive",
        estimate="MTMED",
        effective_n="n",
        covariates=["cash", "age_ben", "rent", "house_allow"],
        transform="arcsine",
        inverse="naive",
    )
    assert parameters(result).var_area == pytest.approx(expected.var_area.iloc[0], abs=1e-4)
    found = result.estimates.set_index("Domain").estimate[expected.Domain]
    np.testing.assert_allclose(found, expected.estimate, atol=2e-3)


def test_ghana_leaves_out_variances_that_are_zero_up_to_rounding(reference):
    census = pd.read_stata(reference / "ghana/FHcensus_district.dta", convert_categoricals=False)
    direct = pd.read_stata(reference / "ghana/direct_glss7.dta", convert_categoricals=False)
    census["district"] += 100 * census.region
    expected = pd.read_csv(reference / "ghana/expected/fh_reml.csv")
    with pytest.warns(SaeWarning) as caught:
        result = sae.fay_herriot(
            census.merge(direct, how="left"),
            area="district",
            estimate="fgt0",
            variance="dir_fgt0_var",
            covariates=["noschooling", "aghouse", "lighting1", "pc"],
        )
    assert "32 sampled areas have no usable" in str(caught[0].message)
    assert parameters(result).n_areas_fitted == 182
    compare(result, expected.assign(estimate=expected.estimate.clip(0)), ["district"])
