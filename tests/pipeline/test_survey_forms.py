"""Persons' rows, imputations and replicate weights in a pipeline file."""

import numpy as np
import pandas as pd
import pytest

import sae
from sae.pipeline.harmonise import units
from sae.simulation.study import load_study
from tests.pipeline.audited import audited
from tests.pipeline.cased import run_case
from tests.pipeline.tiny import write_pipeline
from tests.unit.simulation.test_own_job import prepared
from tests.unit.surveys import held
from tests.unit.surveys.held import JOB, assert_same, quietly

SURVEY, CENSUS = held.households(districts=5)
PLAIN = {
    "survey": {"psu": "ea"},
    "geography": {"levels": ["state", "district"]},
    "covariates": {"numeric": ["rooms", "child"], "categorical": ["roof"], "context": ["state"]},
    "indicators": {"names": ["fgt0", "n_poor"], "lines": {"national": None, "line": held.LINE}},
    "models": {"main": {"method": "eb", "replicates": 4}},
}
PERSONS = PLAIN | {
    "survey": {"psu": "ea", "household": "hh", "size": None, "id": "person"},
    "census": {"household": ["ea", "hh"], "size": None, "id": "person"},
}
JACKKNIFE = {"columns": "rw*", "method": "jkn"}


def changed(settings, **tables):
    return settings | {name: settings.get(name, {}) | keys for name, keys in tables.items()}


def estimates(run, model, where="true"):
    assert not run.error
    return run.sql(f"from model.estimates where model = '{model}' and {where}").drop(
        columns="model"
    )


def warnings(run):
    return {name for (name,) in run.rows("select name from audit.checks where not passed")}


def all_forms(survey):
    wide = held.jackknifed(held.imputed(survey, m=2))
    rows = held.stacked(held.persons(wide), m=2, divided=True)
    settings = changed(PERSONS, survey={"imputation": "imp", "replicate_weights": JACKKNIFE})
    return wide, rows, settings


@pytest.mark.slow
def test_the_audit_sees_the_same_units_in_every_form(tmp_path, monkeypatch):
    monkeypatch.setattr(units, "_VALUES_AT_ONCE", 20_000)
    wide, rows, settings = all_forms(SURVEY)
    run = audited(tmp_path / "forms", (rows, held.persons(CENSUS)), through="context", **settings)
    plain = (wide.assign(income=wide["y1"]), CENSUS)
    expected = audited(tmp_path / "plain", plain, through="context", **PLAIN)
    assert warnings(run) == warnings(expected)
    for query in (
        "select * exclude (n_read) from audit.row_counts order by source",
        "from audit.weight_totals",
        "from context.state order by state",
        "from design.domains order by all",
    ):
        pd.testing.assert_frame_equal(run.sql(query), expected.sql(query))
    assert run.rows("select n_rows, n_units from audit.merged_rows order by source") == [
        (CENSUS["members"].sum(), len(CENSUS)),
        (len(rows), len(SURVEY)),
    ]


def test_merged_places_keep_their_households_apart(tmp_path):
    frames = (held.persons(f.assign(ea=f["ea"] % 4)) for f in (SURVEY, CENSUS))
    recode = {"district": {"survey": {"3": "2"}, "census": {"3": "2"}}}
    run = audited(tmp_path, tuple(frames), through="harmonise", recode=recode, **PERSONS)
    counts = run.rows("select n_units from audit.merged_rows order by source")
    assert counts == [(len(CENSUS),), (len(SURVEY),)]


def test_persons_read_twice_are_not_taken_for_larger_households(tmp_path):
    census = held.persons(CENSUS)
    census = pd.concat([census, census.query("state == 'west' and district == 2")])
    settings = changed(PERSONS, census={"id": "id"}, survey={"id": "id"})
    run = audited(tmp_path, (held.persons(SURVEY), census), **settings)
    assert "every row is repeated in west/2" in run.error


def test_a_place_too_large_for_memory_is_merged_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(units, "_VALUES_AT_ONCE", 700)
    census = CENSUS.query("state == 'north' and district < 3")
    census = census.assign(district=census["district"].where(census["ea"] > 0))
    frames = held.persons(SURVEY.query("id in @census.id")), held.persons(census)
    run = audited(tmp_path, frames, through="harmonise", **PERSONS)
    found = run.sql("select _size, child from harmonised.census order by _id::integer")
    np.testing.assert_allclose(found, census[["members", "child"]])


@pytest.mark.slow
def test_a_pipeline_and_the_functions_agree_on_all_forms_at_once(tmp_path):
    _, rows, settings = all_forms(SURVEY)
    census, area = held.persons(CENSUS), {"method": "fay_herriot", "covariates": ["rooms"]}
    census.loc[::50, "sex"] = None
    settings = changed(settings, indicators={"by": ["age", "sex"]}, models={"area": area})
    run = audited(tmp_path, (rows, census), through="audit_results", **settings)
    job = JOB | {"by": ["age", "sex"], "indicators": ["fgt0", "n_poor"], "id": "person"}
    job |= {"household": ["ea", "hh"], "imputation": "imp", "replicate_weights": JACKKNIFE}
    job |= {"covariates": ["rooms", "child", "roof"], "context": "state", "replicates": 4}
    assert_same(estimates(run, "main"), quietly(sae.eb, rows, census, **job, transform="log"), 1e-6)
    job |= {"covariates": ["rooms"], "context": (), "replicates": 200}
    assert_same(estimates(run, "area"), quietly(sae.estimate, rows, census, **job | area), 1e-6)
    counts = census.groupby(["age", "sex"]).size().tolist()
    assert run.sql(
        "select population from design.domains where level = 'national' and age is not null "
        "and sex is not null order by age, sex"
    )["population"].tolist() == pytest.approx(counts)
    assert "complete_groups" in warnings(run)
    query = """
        select max(abs(mse / (within + 1.5 * "between") - 1)) from model.estimates e
        join model.imputations i using (model, level, indicator)
        where level = 'national' and coalesce(e.age, e.sex, i.age, i.sex) is null
    """
    assert run.rows(query)[0][0] < 1e-9


@pytest.mark.slow
def test_rows_set_aside_and_a_census_without_the_sample(tmp_path):
    """EB keeps each imputation's welfare, also of a household that the fit leaves out."""
    survey = held.imputed(SURVEY, m=2)
    survey.loc[::30, "rooms"] = np.nan
    census = CENSUS[~CENSUS["id"].isin(SURVEY["id"])]
    census = census.assign(rooms=census["rooms"].mask(census["id"] % 40 == 0))
    frames = held.persons(survey), held.persons(census)
    settings = changed(PERSONS, census={"includes_survey": False}, indicators={"by": ["age"]})
    runs = [
        audited(
            tmp_path / str(at), frames, through=last, **changed(settings, survey={"welfare": y})
        )
        for at, (y, last) in enumerate(
            [(["y1", "y2"], "audit_results"), ("y1", "predict"), ("y2", "predict")]
        )
    ]
    both, first, second = (estimates(run, "main") for run in runs)
    np.testing.assert_allclose(both["estimate"], (first["estimate"] + second["estimate"]) / 2)
    nation = both.query("level == 'national' and indicator == 'n_poor'").set_index("age")
    assert nation.loc["child", "population"] == pytest.approx(CENSUS["children"].sum())
    assert nation["estimate"].iloc[1:].sum() == pytest.approx(nation["estimate"].iloc[0])


def test_a_unit_that_one_imputation_lacks_is_set_aside_from_all(tmp_path):
    rows = held.stacked(held.imputed(SURVEY))
    rows.loc[(rows["imp"] == 3) & (rows["id"] == SURVEY["id"][0]), "income"] = np.nan
    run = audited(tmp_path, (rows, CENSUS), **changed(PLAIN, survey={"imputation": "imp"}))
    assert run.rows("select reason from audit.excluded_rows") == [("missing welfare",)]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"household": "hh", "psu": None}, "survey.csv: The survey's welfare differs"),
        ({"replicate_weights": {"columns": "rep*", "method": "brr"}}, "survey.csv: `replicate_"),
        ({"replicate_weights": {"columns": "a1..a2", "method": "brr"}}, "has no column 'a1'"),
        ({"replicate_weights": JACKKNIFE, "weight": None}, "needs `weight`"),
        ({"replicate_weights": JACKKNIFE | {"scal": 1}}, "Did you mean 'scale'"),
    ],
)
def test_faults_name_the_file_or_the_key(tmp_path, keys, words):
    with pytest.raises(sae.SaeError, match=words):
        audited(tmp_path, (held.persons(SURVEY), CENSUS), **changed(PLAIN, survey=keys))


@pytest.mark.slow
def test_stacked_implicates_have_at_least_one_imputations_mse(cases, tmp_path):
    run = run_case(cases, "stacked-implicates", tmp_path, survey={"imputation": "imp"})
    assert not run.error
    assert not warnings(run) & {"repeated_rows", "weight_totals", "imputation_weights"}
    [(mse, within)] = run.rows(
        "select avg(mse), avg(within) from model.estimates e join model.imputations i "
        "using (model, level, region, district, indicator) "
        "where model = 'main' and indicator = 'fgt0' and n_sample > 0"
    )
    folder = cases / "numbers" / "stacked-implicates"
    survey, census = (pd.read_csv(folder / f"{name}.csv") for name in ("survey", "census"))
    job = {"welfare": "income", "levels": ["region", "district"], "area": "district"}
    job |= {"covariates": ["rooms", "members"], "categorical": "edu", "size": "members"}
    one = sae.census_eb(
        survey.query("imp == 1"), census, **job, lines=900, transform="log", replicates=20
    ).estimates.query("level == 'district' and indicator == 'fgt0' and n_sample > 0")
    assert mse > max(within, one["mse"].mean())


@pytest.mark.slow
def test_person_rows_have_the_households_error(cases, tmp_path):
    """The case's census has no household numbers, but lists each household's persons together."""
    alone = run_case(
        cases, "person-rows", tmp_path / "alone", survey={"household": "hh"}, through="audit_inputs"
    )
    assert not alone.error
    assert "census_households" in warnings(alone)
    census = pd.read_csv(cases / "numbers" / "person-rows" / "census.csv")
    census["hh"], row = 0, 0
    while row < len(census):
        census.loc[row, "hh"], row = 1, row + census.loc[row, "members"]
    census.assign(hh=census["hh"].cumsum()).to_csv(tmp_path / "census.csv", index=False)
    keys = {"household": "hh", "path": str(tmp_path / "census.csv")}
    run = run_case(cases, "person-rows", tmp_path, survey={"household": "hh"}, census=keys)
    found = estimates(run, "main", "level = 'district' and n_sample > 0")
    assert np.sqrt(found["mse"].mean()) == pytest.approx(0.07, abs=0.01)


@pytest.mark.slow
def test_a_census_without_household_numbers_can_count_its_persons_as_fractions(tmp_path):
    census = held.persons(CENSUS).assign(child=lambda rows: rows["children"] / rows["members"])
    keys = {"census": {"count": "1 / members", "id": None}, "survey": PERSONS["survey"]}
    model = {"method": "census_eb", "replicates": 4}
    settings = changed(PLAIN, **keys, models={"main": model})
    run = audited(tmp_path, (held.persons(SURVEY), census), through="predict", **settings)
    job = JOB | {"indicators": ["fgt0", "n_poor"], "size": "members", "transform": "log"}
    job |= {"covariates": ["rooms", "child", "roof"], "context": "state"}
    # Censuses above 5,000 rows are condensed, which moves an MSE by under 1%.
    assert_same(estimates(run, "main"), quietly(sae.estimate, SURVEY, CENSUS, **job | model), 0.01)


@pytest.mark.slow
def test_a_study_takes_persons_as_their_households(tmp_path):
    frames = held.persons(held.jackknifed(SURVEY)), held.persons(CENSUS)
    settings = changed(PERSONS, indicators={"by": ["sex"]}, survey={"replicate_weights": JACKKNIFE})
    world, procedure, _ = prepared(write_pipeline(tmp_path, frames, **settings))
    assert sorted(world.census.columns["_size"]) == sorted(CENSUS["members"])
    assert len(procedure.data.direct_survey().welfare) == pytest.approx(len(SURVEY), rel=0.1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"imputation": "imp"}, "error of imputing"),
        ({"welfare": ["y1", "y2"]}, "error of imputing"),
        ({"replicate_weights": JACKKNIFE, "psu": None}, "Set `survey.psu`"),
    ],
)
def test_a_study_refuses_what_it_cannot_imitate(tmp_path, keys, words):
    with pytest.raises(sae.SettingsError, match=words):
        load_study(write_pipeline(tmp_path, (SURVEY, CENSUS), **changed(PLAIN, survey=keys)))
