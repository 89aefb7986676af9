"""Replicate weights, against R's survey package and against linearised variances."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sae
from tests.unit.surveys import held
from tests.unit.surveys.held import JOB, R_SURVEY, assert_same, quietly, warned

INDICATORS = ["mean", "fgt0", "n_poor", "gini", "q50"]
METHODS = {
    "jk1": {"method": "jk1"},
    "jkn": {"method": "jkn"},
    "brr": {"method": "brr"},
    "fay": {"method": "fay", "rho": 0.3},
    "bootstrap": {"method": "bootstrap"},
    "negative": {"method": "other", "scale": 1 / 16, "rscales": [0.8, 1.2] * 8},
}
DATA = pd.read_csv(R_SURVEY / "survey.csv")
FACTORS = pd.read_csv(R_SURVEY / "factors.csv").set_index("psu").loc[DATA["psu"]]
EXPECTED = pd.read_csv(R_SURVEY / "expected.csv")
JACKKNIFE = {"columns": "rw*", "method": "jkn"}


def with_weights(case, as_factors=False):
    factors = FACTORS.filter(like="brr" if case == "negative" else case).to_numpy()
    if case == "negative":
        factors = factors + np.outer(DATA["size"] - 3, np.sin(np.arange(1, 17))) / 10
    values = factors if as_factors else factors * DATA[["weight"]].to_numpy()
    return DATA.join(pd.DataFrame(values).rename(columns=lambda at: f"rw{at + 1}"))


def direct(survey, keys, **changes):
    job = {"welfare": "y1", "area": "town", "weight": "weight", "size": "size", "lines": 600}
    job |= {
        "indicators": INDICATORS,
        "replicates": 0,
        "replicate_weights": {"columns": "rw*"} | keys,
    }
    return quietly(sae.direct, survey, **job | changes)


def beside_r(result, table, query):
    found = result.estimates.assign(df=result.tables[table]["degrees_of_freedom"])
    found = found.assign(place=found["town"].fillna("all"))
    both = EXPECTED.query(query).merge(found, on=["place", "indicator"], suffixes=("_r", ""))
    assert len(both) == 15
    return both


@pytest.mark.parametrize("centre", ["mean", "estimate"])
@pytest.mark.parametrize("case", METHODS)
def test_variances_are_those_of_r(case, centre):
    result = direct(with_weights(case, centre == "mean"), METHODS[case] | {"centre": centre})
    both = beside_r(result, "design_effects", f"case == '{case}' and centre == '{centre}'")
    np.testing.assert_allclose(both["estimate"], both["estimate_r"], rtol=1e-10)
    # A town's median has an interval that passes the ends of its sample. R then gives no error,
    # or takes the part that is left for the whole.
    is_cut = (both["indicator"] == "q50") & (both["place"] != "all")
    assert (both["mse"] > both["mse_r"].fillna(0) * (1 - 1e-6)).all()
    known = both[~is_cut]
    # The stored factors have six decimals, from which the stratified jackknife takes its scale.
    np.testing.assert_allclose(known["mse"], known["mse_r"], rtol=1e-6)
    if case != "negative":  # whose noise passes for a further dimension in R
        assert both["df"].tolist() == both["df_r"].tolist()
    assert "replicate_scale" not in warned(result)


def test_imputations_with_replicates_are_pooled_as_by_mitools():
    result = direct(with_weights("jkn"), METHODS["jkn"], welfare=["y1", "y2", "y3", "y4"])
    both = beside_r(result, "imputations", "case == 'imputed'")
    np.testing.assert_allclose(both["estimate"], both["estimate_r"], rtol=1e-10)
    known = both.query("place == 'all' or indicator != 'q50'")
    np.testing.assert_allclose(known["mse"], known["mse_r"], rtol=1e-6)
    known = known.query("place == 'all'")
    # R gives Rubin's degrees of freedom. Barnard and Rubin add those of the design: 24 - 6.
    share = np.sqrt(3 / known["df_r"])
    expected = 1 / (1 / known["df_r"] + 1 / (19 / 21 * 18 * (1 - share)))
    np.testing.assert_allclose(known["df"], expected, rtol=1e-6)


def test_some_replicates_miss_a_town_and_some_weights_are_negative():
    """What the comparisons with R must have met."""
    totals = with_weights("bootstrap").groupby("town").sum().filter(like="rw")
    assert (totals.loc[["a", "b"]] == 0).any(axis=None)
    assert (with_weights("negative").filter(like="rw") < 0).any(axis=None)


@settings(max_examples=3)
@given(st.integers(0, 2**20))
def test_a_jackknife_gives_a_total_its_linearised_variance(seed):
    survey = held.jackknifed(held.households(seed)[0])
    job = JOB | {"indicators": ["n_poor"], "size": "members"}
    design = {"strata": None, "psu": None, "replicate_weights": JACKKNIFE}
    found, expected = (quietly(sae.direct, survey, **job | own) for own in (design, {}))
    assert_same(found, expected, figures=["estimate", "mse"])


def test_calibrated_jackknife_weights_need_their_strata_or_scales():
    survey = with_weights("jkn")
    noise = np.random.default_rng(0).normal(1, 0.02, (120, 24))
    survey[[f"rw{at}" for at in range(1, 25)]] *= noise
    with pytest.raises(sae.InputError, match="`strata`, or give"):
        direct(survey, METHODS["jkn"])
    stated = direct(survey, {"method": "jkn", "rscales": 0.75})
    assert_same(direct(survey, METHODS["jkn"], strata="stratum"), stated)
    # Calibration gives one PSU a tiny variance, which says nothing of its precision.
    effects = direct(survey, {"method": "jkn", "rscales": 0.75}, area="psu").tables[
        "design_effects"
    ]
    assert set(effects.query("level == 'psu'")["status"]) == {"one PSU"}


@pytest.mark.parametrize("columns", ["rw1..rw16", ["rw1..rw9", "rw1?"], "RW*"])
def test_ranges_and_patterns_name_the_same_columns(columns):
    survey = with_weights("brr").rename(columns={"weight": "rw"})
    listed = [f"rw{at}" for at in range(1, 17)]
    found, expected = (
        direct(survey, {"method": "brr", "columns": c}, weight="rw") for c in (columns, listed)
    )
    assert_same(found, expected)


def test_weights_with_a_mean_of_one_are_not_taken_for_factors():
    survey = with_weights("brr")
    scaled = survey.assign(**(survey.filter(regex="rw|weight") / survey["weight"].mean()))
    found, expected = (direct(s, METHODS["brr"], indicators=["mean"]) for s in (scaled, survey))
    assert_same(found, expected, figures=["mse"])


def test_stated_degrees_of_freedom_cap_every_domain():
    result = direct(with_weights("jk1"), {"method": "jk1", "degrees_of_freedom": 10})
    assert set(result.tables["design_effects"]["degrees_of_freedom"]) == {1, 3, 10}


@pytest.mark.parametrize(
    ("case", "method"), [("jk1", "bootstrap"), ("bootstrap", "jk1"), ("fay", "brr"), ("brr", "sdr")]
)
def test_the_wrong_method_is_named(case, method):
    assert "replicate_scale" in warned(direct(with_weights(case), {"method": method}))


@pytest.mark.parametrize(
    ("change", "keys", "words"),
    [
        (lambda s: s.assign(rw3=s["rw3"].mask(s["rw3"] == 0)), {}, "rw3 are missing"),
        (lambda s: s.assign(rw_flag=1), {}, "rw_flag add up"),
        (lambda s: s.assign(weight=s["weight"] / 100), {"factors": False}, "100 times"),
        (lambda s: s.assign(rw3="x"), {}, "must hold numbers"),
        (lambda s: s, {"columns": "rw1..rw17"}, "no column 'rw17'"),
        (lambda s: s, {"columns": "rep*"}, "names 0 of"),
        (lambda s: s, {"columns": ["rw*", "rw1"]}, "twice"),
        (lambda s: s, {"rscales": [1, 2]}, "2 numbers, for 16"),
        (lambda s: s, {"method": "fay"}, "`rho`"),
        (lambda s: s, {"method": "other"}, "`scale`"),
    ],
)
def test_faults_are_named(change, keys, words):
    with pytest.raises(sae.SaeError, match=words):
        direct(change(with_weights("brr")), METHODS["brr"] | keys)


def test_fay_herriot_and_benchmarks_start_from_the_replicates():
    survey, census = held.households(districts=8)
    survey = held.jackknifed(survey)
    job = JOB | {"indicators": ["mean", "fgt0"], "strata": None, "psu": None}
    job |= {"replicate_weights": JACKKNIFE}
    alone = quietly(sae.direct, survey, **job).estimates
    model = {"method": "fay_herriot", "covariates": ["rooms"], "benchmark": "state"}
    tables = quietly(sae.estimate, survey, census, **job, **model, multivariate=True).tables
    both = tables["shrinkage"].merge(alone.query("level == 'district'"))
    assert len(both) == 42
    np.testing.assert_allclose(both["direct_variance"], both["mse"])


def test_known_populations_use_the_replicates():
    survey, census = held.households()
    people = census.groupby(["state", "district", "roof"]).size().reset_index(name="population")
    job = JOB | {"indicators": ["mean"], "population": people}
    design = {"strata": None, "psu": None, "replicate_weights": JACKKNIFE}
    for method in ({"method": "horvitz_thompson"}, {"method": "synthetic", "poststrata": "roof"}):
        found, expected = (
            quietly(sae.direct, held.jackknifed(survey), **job | method | own).estimates
            for own in (design, {})
        )
        rows = slice(None) if "poststrata" not in method else slice(1)
        assert_same(found[rows], expected[rows], figures=["estimate", "mse"])
