"""The data-frame functions as a user meets them: results, notes and refusals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae
from sae.errors import InputError, ModelError, SettingsError
from tests import engine
from tests.unit.unit_level.country import (
    GEOGRAPHY,
    LINE,
    country,
    note_names,
    parameters,
    run,
    wide,
)

SURVEY, CENSUS = country([60] * 12, [20] * 10 + [0, 0])


def test_every_domain_has_a_row_and_domains_add_up():
    given = {
        "indicators": ["n_poor", "fgt0"],
        "size": "members",
        "report": ["state", "area", "psu"],
    }
    rows = run(SURVEY, CENSUS, by="sex", **given).estimates
    assert list(rows) == [
        *("level", "state", "area", "psu", "sex", "indicator", "line", "estimate", "mse", "cv"),
        *("lower", "upper", "n_sample", "population"),
    ]
    assert len(rows) == (1 + 3 + 12 + 36) * 3 * 2
    poor = rows[rows["indicator"] == "n_poor"].assign(whole=rows["sex"].isna())
    sums = poor.groupby(["level", "whole"])[["estimate", "n_sample", "population"]].sum()
    assert_allclose(sums, [[poor["estimate"].iloc[0], len(SURVEY), CENSUS["members"].sum()]] * 8)
    rates = rows[rows["indicator"] == "fgt0"]
    assert_allclose(poor["mse"], rates["mse"] * rates["population"] ** 2)
    cell = poor.query("level == 'area' and area == 'a003' and sex == 'f'").iloc[0]
    assert cell["n_sample"] == len(SURVEY.query("area == 'a003' and sex == 'f'"))
    assert cell["population"] == CENSUS.query("area == 'a003' and sex == 'f'")["members"].sum()


def test_two_by_columns_are_crossed():
    survey, census = (frame.assign(band=frame["x1"] > 0) for frame in (SURVEY, CENSUS))
    rows = run(
        survey, census, by=["sex", "band"], report=[], indicators=["gini"], replicates=0
    ).estimates
    assert len(rows) == 9
    crossed = rows.dropna(subset=["sex", "band"])
    assert crossed["population"].tolist() == census.groupby(["sex", "band"]).size().tolist()


def test_a_split_equals_separate_runs():
    whole = run(SURVEY, CENSUS, split="sex", by="sex", transform="log_shift", replicates=0)
    for sex in "fm":
        frames = (frame[frame["sex"] == sex] for frame in (SURVEY, CENSUS))
        alone = run(*frames, transform="log_shift", replicates=0)
        assert_allclose(
            whole.estimates.query("sex == @sex")["estimate"], alone.estimates["estimate"]
        )
        assert_allclose(whole.parameters.query("split == @sex")["value"], alone.parameters["value"])


def test_a_census_without_the_sample_equals_one_linked_by_id():
    given = {"indicators": ["fgt1", "q50"], "size": "members", "replicates": 20}
    others = CENSUS[~CENSUS["id"].isin(SURVEY["id"])]
    appended = run(SURVEY, others, "eb", includes_survey=False, **given).estimates
    assert_frame_equal(appended, run(SURVEY, CENSUS, "eb", id="id", **given).estimates)


def test_eb_is_exact_where_everyone_was_sampled():
    result = run(CENSUS, CENSUS, "eb", id="id", indicators=["mean", "q50"], replicates=5)
    assert_allclose(wide(result), CENSUS.groupby("area")["income"].agg(["mean", "median"]))
    assert_allclose(result.estimates["mse"], 0, atol=1e-20)


@pytest.mark.parametrize("options", [{}, {"effects": ["area", "psu"]}, {"method": "ell"}])
def test_with_no_area_variance_all_areas_are_alike(options):
    centred = SURVEY["y"] - SURVEY.groupby(["area", "psu"])["y"].transform("mean")
    result = run(
        SURVEY.assign(income=np.exp(3 + centred)),
        CENSUS,
        covariates=[],
        indicators=["fgt0"],
        **options,
    )
    assert np.ptp(wide(result)) < 1e-12
    assert (result.estimates["mse"] > 0).all()


def test_negative_welfare_works_under_log_shift():
    result = run(
        SURVEY.assign(income=SURVEY["income"] - 10), CENSUS, transform="log_shift", lines=LINE - 10
    )
    assert_allclose(wide(result)["fgt0"], wide(run(SURVEY, CENSUS))["fgt0"], atol=0.02)


def test_a_mean_that_does_not_exist_is_left_empty():
    given = {"indicators": ["mean", "gini", "fgt1", "q50"], "replicates": 5}
    result = run(SURVEY, CENSUS, transform="box_cox", transform_parameter=-0.9, **given)
    assert wide(result)[["mean", "gini"]].isna().all(axis=None)
    assert wide(result, "mse")[["fgt1", "q50"]].notna().all(axis=None)
    assert {"no_mean", "clamped"} <= note_names(result)


def test_draws_under_the_box_cox_range_are_counted():
    functions = {"at_zero": lambda welfare, weights: weights[welfare < 1e-9].sum()}
    given = {"indicators": ["ge0"], "functions": functions, "report": [], "replicates": 0}
    result = run(SURVEY, CENSUS, transform="box_cox", transform_parameter=1, **given)
    message = next(note.message for note in result.notes if note.name == "clamped")
    assert float(message.split()[4]) == pytest.approx(result.estimates["estimate"][1], rel=0.05)


def test_selection_drops_noise_and_unit_context_keeps_only_context():
    survey, census = country([50] * 40, [25] * 40)
    given = {"covariates": ["x1", "x2", "w", "sex"], "context": ["psu"], "replicates": 0}
    lasso = run(survey, census, selection={"force": ["sex"]}, **given)
    assert lasso.coefficients["term"].tolist() == ["(Intercept)", "x1", "x2", "sex=m"]
    assert len(lasso.tables["selection"]) == 9
    context = run(survey, census, unit_context=True, **given)
    assert context.coefficients["term"][1:].str.startswith("psu_mean_").all()
    assert "unit_context_bias" in note_names(context)
    means = census.groupby(["area", "psu"])[["x1"]].mean().add_prefix("mean_")
    joined = (frame.join(means, on=["area", "psu"]) for frame in (survey, census))
    by_hand = run(*joined, covariates=["mean_x1"], replicates=0)
    built_in = run(survey, census, unit_context=True, **given | {"covariates": ["x1"]})
    assert_allclose(wide(built_in), wide(by_hand))


def test_tables_have_the_same_types_for_every_model():
    plain = run(SURVEY, CENSUS, replicates=0).tables
    rich = run(SURVEY, CENSUS, "hb", split="sex", transform="box_cox", draws=20).tables
    assert set(rich) - set(plain) == {"rho_posterior", "cross_validation"}
    for name, table in plain.items():
        assert table.dtypes.equals(rich[name].dtypes)
    assert sorted(rich["residuals"]["survey_row"]) == list(range(len(SURVEY)))


def test_warnings_reach_the_caller():
    with pytest.warns(sae.SaeWarning, match="not an MSE"):
        sae.ell(SURVEY, CENSUS, welfare="income", area="area", covariates="x1", lines=LINE)


def test_unmatched_areas_are_dropped_or_only_fitted():
    census, given = CENSUS[CENSUS["area"] != "a000"], {"replicates": 0}
    fit_only, dropped = (
        run(SURVEY, census, unmatched=way, **given) for way in ("fit_only", "drop")
    )
    assert_allclose(wide(fit_only), wide(run(SURVEY, CENSUS, **given))[1:])
    assert parameters(dropped.tables)["n_sample"] == len(SURVEY) - 20


def test_ell_clusters_need_not_link():
    survey = SURVEY.assign(psu="own" + SURVEY["psu"])
    linked, unlinked = (run(each, CENSUS, "ell", effects="psu") for each in (SURVEY, survey))
    assert_frame_equal(unlinked.estimates, linked.estimates)
    needs = engine.method(method="ell", effects="psu").needs
    assert (needs.levels, needs.linked_levels) == (("psu",), ())


def test_codes_match_whatever_their_type():
    number = {"levels": ["area"], "replicates": 0}
    survey, census = (
        frame.assign(area=frame["area"].str[1:].astype(int)) for frame in (SURVEY, CENSUS)
    )
    mixed = run(
        survey.astype({"area": float}),
        census.astype({"area": str}).astype({"area": "category"}),
        **number,
    )
    assert_frame_equal(mixed.estimates, run(survey, census, **number).estimates)


def spoilt(frame, column, value):
    return frame.assign(**{column: frame[column].where(frame.index != 3, value)})


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"welfare": "incme"}, InputError, "no column 'incme'. Did you mean 'income'"),
        (
            {"survey": spoilt(SURVEY, "x1", np.nan)},
            InputError,
            r"survey's column 'x1' is missing.*index 3",
        ),
        (
            {"census": spoilt(CENSUS, "x2", np.inf)},
            InputError,
            "census's column 'x2' is missing or infinite",
        ),
        ({"census": spoilt(CENSUS, "area", None)}, InputError, "'area' is missing"),
        ({"census": CENSUS.astype({"x1": str})}, InputError, "'x1' must hold numbers"),
        ({"census": CENSUS[:0]}, InputError, "census has no rows"),
        ({"census": "census.csv"}, InputError, "must be a pandas data frame"),
        ({"survey": spoilt(SURVEY, "w", 0), "weight": "w"}, InputError, "'w' is not positive"),
        ({"census": spoilt(CENSUS, "w", -1), "count": "w"}, InputError, "'w' is not zero or more"),
        ({"survey": spoilt(SURVEY, "area", "zz")}, InputError, "lacks 1 of .* area: s0/zz"),
        ({"survey": spoilt(SURVEY, "psu", "9"), "effects": "psu"}, InputError, "psu: s0/a000/9"),
        (
            {"census": spoilt(CENSUS, "sex", "x"), "covariates": "sex"},
            InputError,
            "survey lacks: x",
        ),
        ({"census": spoilt(CENSUS, "sex", "x"), "split": "sex"}, ModelError, "whose sex is x"),
        ({"method": "eb"}, SettingsError, "Set `id`"),
        (
            {"method": "eb", "id": "id", "census": spoilt(CENSUS, "id", 0)},
            InputError,
            "repeats in 1",
        ),
        (
            {"method": "eb", "id": "id", "survey": spoilt(SURVEY, "id", -1)},
            InputError,
            "1 survey rows",
        ),
        (
            {"method": "eb", "id": "id", "survey": spoilt(SURVEY, "id", 700)},
            InputError,
            "another area",
        ),
        ({"replicats": 3}, SettingsError, "Did you mean 'replicates'"),
        ({"draws": 50}, SettingsError, "`draws` applies to hb"),
        ({"method": "hb", "effects": ["area", "psu"]}, SettingsError, "one level"),
        ({"fit": "h3", "effects": ["area", "psu"]}, SettingsError, "need fit"),
        ({"transform_parameter": 3}, SettingsError, "has no parameter"),
        ({"refit_transform": True}, SettingsError, "chosen from the data"),
        ({"effects": "county"}, SettingsError, "`effects` names 'county'"),
        ({"weighted": True}, SettingsError, "needs the survey's `weight`"),
        ({"unit_context": True}, SettingsError, "there are none"),
        ({"lines": None}, SettingsError, "needs a poverty line"),
        ({"covariates": ["income"]}, SettingsError, "covariate of itself"),
        ({"by": "area"}, SettingsError, "two columns area"),
        ({"selection": {"force": ["x3"]}}, SettingsError, "force` names 'x3'"),
    ],
)
def test_bad_input_is_refused_by_name(change, error, message):
    with pytest.raises(error, match=message):
        run(**{"survey": SURVEY, "census": CENSUS, **change})


def test_options_survive_being_written_out_and_name_their_columns():
    options = engine.method(
        method="eb",
        heteroskedasticity=["a", "b*yhat^2", "yhat"],
        split="c",
        effects=["psu", "area"],
    )
    assert type(options).model_validate_json(options.model_dump_json()) == options
    assert options.needs.regressors == ("a", "b")
    assert options.effect_levels(GEOGRAPHY) == ["area", "psu"]


def test_the_eblup_equals_eb_on_the_whole_census():
    areas = CENSUS.groupby("area", as_index=False).agg(
        x1=("x1", "mean"), x2=("x2", "mean"), n=("id", "size")
    )
    given = {"welfare": "y", "area": "area", "covariates": ["x1", "x2"]}
    found = sae.eblup(SURVEY, areas, count="n", **given).estimates
    whole = sae.eb(SURVEY, CENSUS, id="id", transform="none", indicators=["mean"], **given)
    assert_frame_equal(found, whole.estimates, rtol=1e-6)
    with pytest.raises(InputError, match="more units than 'n' in a000"):
        sae.eblup(SURVEY, areas.assign(n=5), count="n", **given)
    with pytest.raises(InputError, match="repeats a000"):
        sae.eblup(SURVEY, pd.concat([areas, areas[:1]]), count="n", **given)


def test_hb_says_when_its_mean_rests_on_a_few_draws():
    few = SURVEY[SURVEY["area"] < "a002"].assign(
        income=lambda rows: rows["income"] * (1 + 9 * (rows["area"] == "a000"))
    )
    assert "unstable_posterior" in note_names(run(few, CENSUS, "hb"))
    assert "unstable_posterior" not in note_names(run(SURVEY, CENSUS, "hb"))


def test_a_domain_that_stands_for_nobody_is_left_empty():
    census = CENSUS.assign(n=1.0 * (CENSUS["area"] != "a011"))
    result = run(
        SURVEY, census, count="n", indicators=["fgt0", "gini"], replicates=5, simulations=5
    )
    assert wide(result).isna().sum(axis=1).tolist() == [0] * 11 + [2]
    assert not result.notes


def test_a_missing_mean_may_be_all_that_was_asked_for():
    result = run(SURVEY, CENSUS, transform="box_cox", transform_parameter=-0.1, indicators=["mean"])
    assert result.estimates[["estimate", "mse"]].isna().all(axis=None)
    assert "no_mean" in note_names(result)


def test_the_eblup_and_a_benchmark_match_codes_as_the_models_do():
    survey, census = (f.assign(area=f["area"].str[1:]) for f in (SURVEY, CENSUS))
    areas = census.groupby("area", as_index=False).agg(x1=("x1", "mean"), n=("id", "size"))
    given = {"welfare": "y", "area": "area", "covariates": ["x1"], "count": "n", "replicates": 5}
    numbers = survey.astype({"area": int})
    assert_frame_equal(*(sae.eblup(s, areas, **given).estimates for s in (numbers, survey)))

    model = run(SURVEY, CENSUS, indicators=["mean"], replicates=5)
    common = {
        "welfare": "income",
        "area": "area",
        "levels": ["state", "area"],
        "indicators": "mean",
    }
    shouted = SURVEY.assign(state=SURVEY["state"].str.upper())
    directs = (sae.direct(each, **common) for each in (shouted, SURVEY))
    moved = (sae.benchmark(model, to=to, level="state", warn_above=9) for to in directs)
    assert_frame_equal(*(result.estimates for result in moved))


def test_a_unit_context_model_takes_a_category_that_is_constant_within_places():
    survey, census = (
        f.assign(kind=f["sex"].mask(f["psu"] == "0", "urban")) for f in (SURVEY, CENSUS)
    )
    result = run(survey, census, unit_context=True, covariates=["kind", "x1"], replicates=0)
    assert result.coefficients["term"].tolist() == ["(Intercept)", "kind=urban"]


@pytest.mark.parametrize("method", ["direct", "census_eb"])
def test_a_lines_column_can_also_divide_the_estimates(method):
    frames, more = (
        ([SURVEY], {}) if method == "direct" else ([SURVEY, CENSUS], {"covariates": "x1"})
    )
    given = {"welfare": "income", "area": "area", "by": "own_line", "indicators": "fgt0", **more}
    own, fixed = (
        getattr(sae, method)(*frames, lines={"z": line}, replicates=0, **given).estimates
        for line in ({"column": "own_line"}, 12)
    )
    assert_frame_equal(own.query("own_line == '12'"), fixed.query("own_line == '12'"))
