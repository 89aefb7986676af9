"""Totals agree: with their rates, with their parts, and with or without a breakdown."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sae
from tests.pipeline.audited import audited
from tests.pipeline.cased import figure, run_case
from tests.pipeline.tiny import LINE, country

NATION = "level = 'national' and sex is null"
PLACE = ["state", "district"]
LOG = {"transform": "log", "replicates": 3, "simulations": 3}
MODELS = {
    "main": {"method": "census_eb", "benchmark": "state", **LOG},
    "auto": {"method": "auto", "replicates": 3, "simulations": 3},
    "eb": {"method": "eb", "benchmark": "national", **LOG},
    "hb": {"method": "hb", "transform": "log", "draws": 20},
    "ell": {"method": "ell", "transform": "log", "simulations": 3},
    "areas": {"method": "fay_herriot", "covariates": ["rooms"], "smooth_variances": True},
}


def test_a_gap_in_a_by_column_moves_no_total(cases, tmp_path):
    run = run_case(cases, "by-gap-moves-totals", tmp_path, through="results")
    assert figure(run, "direct", "fgt0", NATION) == pytest.approx(0.437, abs=5e-4)
    assert figure(run, "main", "fgt0", NATION) == pytest.approx(0.397, abs=5e-4)
    run.assert_found({"complete_groups": "sex missing in 22 rows of the survey"})


def test_the_number_of_poor_covers_those_without_an_area(cases, tmp_path):
    run = run_case(cases, "n-poor-omits-unplaced", tmp_path)
    assert not run.error
    assert figure(run, "main", "n_poor", column="population") == 13_613
    assert figure(run, "main", "n_poor") == pytest.approx(figure(run, "main", "fgt0") * 13_613)
    assert figure(run, "main", "n_poor") == pytest.approx(5_400, rel=2e-3)
    regions = figure(run, "main", "n_poor", "level = 'region'", "sum(estimate)")
    assert regions == pytest.approx(figure(run, "main", "n_poor"))


def test_eb_keeps_the_welfare_of_units_that_lack_a_covariate(cases, tmp_path):
    run = run_case(cases, "eb-drops-sampled-welfare", tmp_path, through="results")
    assert figure(run, "main", "fgt0", "district = '1'") == pytest.approx(0.7617, abs=5e-5)
    assert figure(run, "main", "n_poor", "district = '1'") == pytest.approx(105.9, abs=0.05)


def test_an_area_that_was_sampled_whole_gets_its_observed_rate(cases, tmp_path):
    run = run_case(cases, "wholly-sampled-area", tmp_path)
    run.assert_found({"areas_sampled_whole": "/3"})
    observed = figure(run, "direct", "fgt0", "district = '3'")
    assert figure(run, "main", "fgt0", "district = '3'") == pytest.approx(observed)
    assert figure(run, "main", "fgt0", "district = '3'", "mse") == 0
    assert figure(run, "main", "fgt0", column="population") == 2_755
    assert figure(run, "main", "fgt0") == pytest.approx(0.4270, abs=5e-5)


def test_weights_on_another_scale_give_the_right_count(cases, tmp_path):
    run = run_case(cases, "weights-other-scale", tmp_path)
    assert figure(run, "direct", "n_poor") == pytest.approx(5_950, rel=2e-3)
    for column, power in (("lower", 1), ("mse", 2)):
        rate = figure(run, "direct", "fgt0", column=column)
        assert figure(run, "direct", "n_poor", column=column) == pytest.approx(rate * 13_613**power)
    assert run.failed.keys() & {"weight_totals", "national_totals"} == {"weight_totals"}


@pytest.mark.slow
def test_vacant_dwellings_are_as_if_they_were_not_listed(cases, tmp_path):
    changes = {"through": "results", "audit": None, "covariates": {"context": ["district"]}}
    run = run_case(cases, "vacant-dwellings", tmp_path, **changes)
    assert not run.error
    assert "rows_set_aside" in run.passed
    assert "7.7%" in run.rows("select detail from audit.checks where name like 'vacant%'")[0][0]
    census = pd.read_csv(cases / "numbers" / "vacant-dwellings" / "census.csv")
    census[census["members"] > 0].to_csv(clean := tmp_path / "clean.csv", index=False)
    changes["census"] = {"path": str(clean)}
    expected = run_case(cases, "vacant-dwellings", tmp_path / "clean", **changes)
    query = "from results.estimates"
    pd.testing.assert_frame_equal(run.sql(query), expected.sql(query))


def gappy_country(seed):
    """Gaps in every kind of column, and a district without one usable row."""
    (survey, census), rng = country(seed % 5), np.random.default_rng(seed)
    for frame, columns in ((survey, ["weight"]), (census, ["state", "district", "members"])):
        frame["old"] = np.where(frame["age"] > 60, "yes", "no")
        for column in ("sex", "old", "rooms", *columns):
            # The poor have more gaps, so that leaving rows out would show.
            share = rng.uniform(0, 0.04) * np.where(frame["income"] < LINE, 2, 0.5)
            frame[column] = frame[column].mask(rng.random(len(frame)) < share)
    census.loc[(census["state"] == "west") & (census["district"] == "08"), "members"] = None
    return survey, census


def estimates_of(folder, frames, models, by, names=("fgt0", "n_poor", "mean")):
    run = audited(
        folder,
        frames,
        through="audit_results",
        indicators={"names": list(names), "by": by},
        models={"main": None} | {name: MODELS[name] for name in models},
        audit={"max_missing": 0.3, "waivers": {"comparable_means": "gaps were planted"}},
    )
    assert not run.error
    return run.sql("from results.estimates")


def assert_totals_agree(folder, seed, models, **names):
    frames, by = gappy_country(seed), ["sex", "old"]
    plain, divided = (estimates_of(folder, frames, models, each, **names) for each in ([], by))
    whole = divided[divided[by].isna().all(axis=1)].drop(columns=by).reset_index(drop=True)
    pd.testing.assert_frame_equal(whole, plain, rtol=1e-9)
    assert set(divided["sex"].dropna()) == {"f", "m"}
    rate, count = (divided[divided["indicator"] == name] for name in ("fgt0", "n_poor"))
    expected = rate["estimate"].to_numpy() * rate["population"].to_numpy()
    np.testing.assert_allclose(count["estimate"], expected, rtol=1e-9)
    persons = frames[1]["members"].fillna(1)
    assert set(plain.loc[plain["level"] == "national", "population"]) == {persons.sum()}


@pytest.mark.slow
@settings(max_examples=2)
@given(seed=st.integers(0, 10_000))
def test_totals_agree_whatever_the_gaps(tmp_path_factory, seed):
    assert_totals_agree(tmp_path_factory.mktemp("gaps"), seed, ["main", "areas"])


@pytest.mark.slow
def test_totals_agree_in_every_method(tmp_path):
    assert_totals_agree(tmp_path, 1, MODELS, names=("fgt0", "n_poor", "mean", "gini"))


@pytest.mark.slow
def test_groups_add_up_to_their_place_and_keep_their_difference(tmp_path):
    survey, census = country()
    survey["income"] *= np.where(survey["sex"] == "f", 0.6, 1)
    census.loc[(census["sex"] == "f") & (census.index % 9 == 0), "rooms"] = None
    found = estimates_of(tmp_path, (survey, census), ["auto", "eb"], ["sex"])
    counts = found[(found["indicator"] == "n_poor") & found["model"].isin(["auto", "eb"])]
    is_group, keys = counts["sex"].notna(), ["model", *PLACE]
    sums = [
        counts[rows].groupby(keys, dropna=False)["estimate"].sum() for rows in (is_group, ~is_group)
    ]
    np.testing.assert_allclose(*sums, rtol=1e-9)
    rates = found.query("model == 'auto' and indicator == 'fgt0' and level == 'national'")
    truth = census["income"] * np.where(census["sex"] == "f", 0.6, 1) < LINE
    for sex, rate in rates.set_index("sex")["estimate"].drop(np.nan).items():
        assert rate == pytest.approx(truth[census["sex"] == sex].mean(), abs=0.06)


@pytest.mark.parametrize("method", ["eb", pytest.param("hb", marks=pytest.mark.slow)])
def test_a_linked_unit_keeps_its_welfare_whatever_it_lacks(tmp_path, method):
    survey, census = country()
    is_there = (census["state"] == "north") & (census["district"] == "01")
    census = census[~is_there | census["id"].isin(survey["id"])].copy()
    own = survey[(survey["state"] == "north") & (survey["district"] == "01")].copy()
    survey.loc[own.index[:4], "rooms"] = None
    survey.loc[own.index[4:7], "weight"] = None
    census.loc[census["id"].isin(own["id"][2:12]), ["age", "school"]] = None
    run = audited(
        tmp_path,
        (survey, census),
        through="results",
        indicators={"names": ["mean", "q50"]},
        models={"main": None, method: MODELS[method]},
    )
    there = "state = 'north' and district = '01'"
    mean = np.average(own["income"], weights=own["members"])
    assert figure(run, method, "mean", there) == pytest.approx(mean)
    median = np.median(np.repeat(own["income"], own["members"]))
    assert figure(run, method, "q50", there) == pytest.approx(median)


@pytest.mark.slow
def test_a_census_that_only_lists_the_areas_leaves_the_count_to_the_weights(tmp_path):
    survey, census = country()
    areas = census.groupby(PLACE, as_index=False)["rooms"].mean()
    run = audited(
        tmp_path,
        (survey, areas),
        through="audit_results",
        census={"size": None, "id": None},
        geography={"levels": PLACE},
        covariates={"numeric": ["rooms"], "categorical": []},
        indicators={"names": ["fgt0", "n_poor"]},
        models={"main": None, "areas": MODELS["areas"]},
    )
    poor = (survey["weight"] * survey["members"])[survey["income"] < LINE].sum()
    assert run.blocked == {"counts_have_populations"}
    query = "select model from audit.poor_counts where lacks_populations = 1"
    assert run.rows(query) == [("areas",)]
    assert figure(run, "direct", "n_poor") == pytest.approx(poor)


@pytest.mark.filterwarnings("ignore::sae.SaeWarning")
def test_data_frames_follow_the_same_rules():
    survey, census = country()
    census = census[~census["id"].isin(survey["id"])]
    census = census[(census["state"] != "north") | (census["district"] != "01")]
    shared = {"welfare": "income", "area": "district", "levels": PLACE, "size": "members"}
    shared |= {"lines": LINE, "indicators": ["fgt0", "gini"]}
    model = {"covariates": ["rooms"], "includes_survey": False, **LOG}
    plain = sae.eb(survey, census, **shared, **model).estimates
    vacant = census[:50].assign(members=0, rooms=np.nan)
    survey["sex"] = survey["sex"].mask(survey["income"] < 500)
    census = pd.concat([census.assign(sex=census["sex"].mask(census["rooms"] == 1)), vacant])
    result = sae.eb(survey, census, by="sex", **shared, **model)
    whole = result.estimates[result.estimates["sex"].isna()].drop(columns="sex")
    pd.testing.assert_frame_equal(whole.reset_index(drop=True), plain)
    notes = {"vacant_dwellings", "complete_groups", "areas_sampled_whole"}
    assert notes <= {note.name for note in result.notes}
    direct = sae.direct(survey, by="sex", **shared).estimates
    first = "state == 'north' and district == '01' and sex.isna()"
    assert whole.assign(sex=None).query(first)["estimate"].tolist() == pytest.approx(
        direct.query(first)["estimate"].tolist()
    )
    with pytest.raises(sae.InputError, match="north/01"):
        sae.eb(survey, census, weight="weight", **shared, **model)


def test_a_direct_interval_from_two_psus_has_one_degree_of_freedom(cases, tmp_path):
    run = run_case(cases, "direct-interval-two-psus", tmp_path, through="results")
    reach = "(upper - estimate) / sqrt(mse)"
    assert figure(run, "direct", "mean", "district = '2'", reach) == pytest.approx(12.706, abs=1e-3)
