"""`auto`: its choices, its parts of the MSE, and awkward data."""

import tomllib

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae
from tests.unit.unit_level.country import LEVELS, LINE, country, note_names, parameters, run, wide

SURVEY, CENSUS = country([120] * 24, [24] * 20 + [0] * 4, sd_psu=0.15)
DESIGN = {"psu": "psu", "weight": "w", "size": "members", "covariates": ["x1", "x2", "sex"]}


def auto(survey=SURVEY, census=CENSUS, **given):
    return run(
        survey, census, "auto", **DESIGN | {"transform": "calibrated", "replicates": 40} | given
    )


def chosen(result):
    rows = result.tables["choices"]
    return tomllib.loads("\n".join(rows["key"] + " = " + rows["value"]))


def test_the_recorded_keys_give_the_same_numbers():
    result = auto(indicators=["mean", "fgt1", "gini"])
    keys = chosen(result)
    assert keys["effects"] == ["state", "area", "survey.psu"]
    pinned = run(SURVEY, CENSUS, indicators=["mean", "fgt1", "gini"], **DESIGN | keys)
    assert_frame_equal(pinned.estimates, result.estimates)


@pytest.mark.parametrize(
    ("change", "effects"),
    [
        ({"psu": None}, ["state", "area"]),
        ({"psu": "area"}, ["state", "area"]),
        ({"psu": "id"}, ["state", "area"]),
        ({"levels": ["area", "psu"]}, ["area", "survey.psu"]),
        ({"survey": SURVEY[SURVEY["state"] < "s2"]}, ["area", "survey.psu"]),
        ({"effects": ["area"]}, ["area"]),
    ],
)
def test_effects_follow_what_the_job_offers(change, effects):
    assert chosen(auto(replicates=0, **change))["effects"] == effects


def test_without_covariates_of_units_it_is_an_area_level_model():
    given = {"welfare": "income", "area": "area", "covariates": [], "indicators": ["mean"]}
    result = sae.auto(SURVEY, CENSUS, **given)
    keys = chosen(result)
    assert keys["method"] == "fay_herriot"
    assert_frame_equal(sae.estimate(SURVEY, CENSUS, **given | keys).estimates, result.estimates)
    with pytest.raises(sae.SettingsError, match="area-level model, which takes no `robust`"):
        sae.auto(SURVEY, CENSUS, robust=False, **given)


def test_the_parts_add_up_to_the_mse_and_totals_follow_rates():
    result = auto(indicators=["fgt0", "n_poor", "gini"], by=["sex"], report=LEVELS, simulations=20)
    parts = result.tables["mse_parts"]["variance"].to_numpy().reshape(len(result.estimates), -1)
    assert (parts >= 0).all()
    assert_allclose(parts.sum(axis=1), result.estimates["mse"])
    rates, totals = (result.estimates["indicator"] == name for name in ("fgt0", "n_poor"))
    squares = result.estimates.loc[rates, ["population"]].to_numpy() ** 2
    assert_allclose(parts[totals], parts[rates] * squares, rtol=1e-8)


def test_the_misfit_term_finds_a_bias_that_the_textbook_mse_misses():
    survey, census = country([400] * 30, [200] * 30)
    for frame in (survey, census):
        frame["income"] = np.maximum(frame["income"] - 9, 0.05)  # far from log-normal
    given = {"indicators": ["fgt0"], "lines": 3, "replicates": 50}
    truth = (census["income"] < 3).mean()
    plain, honest = (
        run(survey, census, misfit=m, **given).estimates.iloc[0] for m in (False, True)
    )
    assert plain["estimate"] == honest["estimate"]
    assert not plain["lower"] < truth < plain["upper"]
    assert honest["lower"] < truth < honest["upper"]


def test_the_unit_of_welfare_changes_nothing():
    given = {"indicators": ["fgt0", "fgt2", "mean"]}
    small, large = (
        auto(**given),
        auto(SURVEY.assign(income=1e6 * SURVEY["income"]), lines=1e6 * LINE, **given),
    )
    assert_allclose(wide(large) / [1, 1, 1e6], wide(small), rtol=1e-6)
    assert_allclose(wide(large, "mse") / [1, 1, 1e12], wide(small, "mse"), rtol=1e-6)


def test_zero_incomes_are_a_mass_of_the_distribution():
    survey, census = country([200] * 24, [100] * 24)
    for frame in (survey, census):
        frame["income"] = frame["income"].where(frame["y"] > 2.5, 0)
    given = {"indicators": ["fgt0", "fgt1", "mean"], "weight": None, "size": None}
    nation = auto(survey, census, lines={"zero": 1e-6, "z": LINE}, **given).estimates[:5]
    income = census["income"]
    truth = [np.mean(income == 0), np.mean(income < LINE), np.mean(income == 0)]
    truth += [np.maximum(1 - income / LINE, 0).mean(), income.mean()]
    assert_allclose(nation["estimate"], truth, rtol=0.06)
    assert ((nation["lower"] < truth) & (truth < nation["upper"])).all()


def test_the_variance_model_recovers_what_makes_welfare_more_spread():
    survey, census = country([300] * 30, [300] * 30)
    rng, area = np.random.default_rng(1), survey["area"].str[1:].astype(int)
    log_variance = 0.5 * survey["x1"] + np.where(area % 2, 0.4, -0.4)
    survey["income"] = np.exp(3 + rng.normal(0, 0.4 * np.exp(log_variance / 2)))
    found = parameters(auto(survey, census, transform="log", replicates=0, psu=None).tables)
    assert found["log_variance:x1"] == pytest.approx(0.5, abs=0.07)
    assert found["var_log_variance:area"] == pytest.approx(0.16, rel=0.35)


def test_splines_and_products_learn_what_a_line_cannot():
    survey, census = country([300] * 20, [150] * 20)
    for frame in (survey, census):
        bend = 0.5 * np.abs(frame["x1"]) + 0.4 * frame["x1"] * (frame["sex"] == "m")
        frame["income"] = frame["income"] * np.exp(bend)
    given = {"transform": "log", "replicates": 0, "error_variance": [], "robust": False}
    bent, straight = (
        auto(survey, census, splines=on, interactions=on, **given) for on in (True, False)
    )
    assert parameters(bent.tables)["var_unit"] == pytest.approx(0.25, rel=0.06)
    assert parameters(straight.tables)["var_unit"] > 0.33


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_census_outlier_counts_as_one_rich_unit():
    wild = auto(census=CENSUS.assign(x2=CENSUS["x2"].mask(CENSUS.index == 5, 999)), size=None)
    moved = wide(wild)["mean"].iloc[0] - wide(auto(size=None))["mean"].iloc[0]
    assert 0 < moved < 3 * SURVEY["income"].max() / 120


def test_more_candidates_than_units():
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(CENSUS), 150))).add_prefix("n")
    census = CENSUS.join(noise)
    survey = census[census["id"].isin(SURVEY["id"][::4])]
    result = auto(survey, census, covariates=["x1", "x2", *noise], indicators=["fgt0"])
    truth = np.average(census["income"] < LINE, weights=census["members"])
    assert result.estimates["lower"][0] < truth < result.estimates["upper"][0]


@pytest.mark.parametrize(
    ("method", "keys", "message"),
    [
        ("census_eb", {"splines": True}, "need `ridge`"),
        ("census_eb", {"ridge": True, "bootstrap": "wild"}, "cannot be combined with a wild"),
        ("census_eb", {"effects": ["survey.psu"]}, "needs a level of the census"),
        ("census_eb", {"effects": ["area", "survey.psu"]}, "needs the survey's `psu`"),
        ("census_eb", {"robust": True}, "`robust` needs transform"),
        ("auto", {"fit": "ml"}, 'use method = "census_eb"'),
        ("hb", {"ridge": True}, "`ridge` applies to auto, census_eb, eb"),
        ("ell", {"transform": "calibrated"}, "cannot use the calibrated"),
    ],
)
def test_keys_that_do_not_go_together_are_refused(method, keys, message):
    with pytest.raises(sae.SettingsError, match=message):
        run(SURVEY, CENSUS, method, **keys)


def test_a_census_that_has_drifted_is_named_and_widens_the_intervals():
    given = {"indicators": ["fgt0"], "report": ["area"]}
    same, older = (auto(census=CENSUS.assign(x1=CENSUS["x1"] - by), **given) for by in (0, 0.6))
    assert "census_drift" not in note_names(same)
    assert "census_drift" in note_names(older)
    truth = np.average(CENSUS["income"] < LINE, weights=CENSUS["members"])
    assert older.estimates["estimate"][0] > truth + 0.05
    assert older.estimates["lower"][0] < truth


def test_a_by_column_is_modelled_or_else_named():
    survey, census = country([200] * 24, [50] * 24)
    for frame in (survey, census):
        frame["income"] *= np.where(frame["sex"] == "f", 0.8, 1.0)
    given = {"by": ["sex"], "covariates": ["x1", "x2"], "indicators": ["fgt0"], "size": None}
    rows = auto(survey, census, **given).estimates.query("level == 'national'").dropna(subset="sex")
    truth = (census["income"] < LINE).groupby(census["sex"]).mean().to_numpy()
    assert ((rows["lower"] < truth) & (truth < rows["upper"])).all()
    assert rows["lower"].iloc[0] > rows["upper"].iloc[1]
    assert "by_not_modelled" in note_names(run(survey, census, replicates=0, **given))
    assert "by_not_modelled" not in note_names(run(SURVEY, CENSUS, replicates=0, **given))


def test_heaped_welfare_is_named():
    heaped = SURVEY.assign(income=SURVEY["income"].mask(SURVEY["income"].between(8, 22), 15))
    assert "model_misfit" in note_names(auto(heaped, indicators=["fgt0"]))
    assert "model_misfit" not in note_names(auto(indicators=["fgt0", "mean"]))


def test_rates_keep_an_error_where_nearly_everyone_is_sampled():
    errors = []
    for seed in range(6):
        survey, census = country([100] * 30, [90] * 30, seed=seed)
        result = auto(survey, census, weight=None, size=None, psu=None, indicators=["fgt0"])
        truth = (census["income"] < LINE).groupby(census["area"]).mean()
        errors += list((wide(result)["fgt0"] - truth) / np.sqrt(wide(result, "mse")["fgt0"]))
    assert np.mean(np.abs(errors) < 1.96) > 0.9


def test_other_choices_follow_a_stated_key():
    keys = chosen(auto(ridge=False, transform="log", replicates=0))
    assert not any(keys[key] for key in ("splines", "interactions", "robust"))


def test_unmatched_areas_can_inform_the_fit():
    result = auto(census=CENSUS[CENSUS["area"] != "a000"], unmatched="fit_only")
    assert parameters(result.tables)["n_sample"] == len(SURVEY)
    assert chosen(result)["context"] == []


def test_few_areas_are_named_and_give_a_sane_mean():
    result = auto(SURVEY[SURVEY["area"] < "a002"], indicators=["mean"])
    assert "few_areas" in note_names(result)
    assert result.estimates["upper"][0] < 10 * SURVEY["income"].mean()
