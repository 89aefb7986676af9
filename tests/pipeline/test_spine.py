"""From files to `results.estimates`: the tables between the stages, against pandas."""

import re

import numpy as np
import pandas as pd
import pytest

import sae
from sae.errors import SettingsError
from sae.pipeline.data import census as model_census
from sae.pipeline.harmonise import staged_view
from sae.resources import shipped
from tests.pipeline.tiny import LINE, country, write_pipeline

pytestmark = pytest.mark.slow

AREA = ["state", "district"]
KEYS = ["model", "level", *AREA, "psu", "sex", "indicator", "line"]
LINES = {"relative": {"median": 0.6}, "regional": {"column": "own_line"}}
EVERYTHING = {
    "columns": {"own_line": "if(state = 'north', 700, 1000)"},
    "covariates": {"context": ["psu", "district"]},
    "selection": {"method": "lasso", "force": ["psu_mean_rooms"]},
    "indicators": {"names": ["mean", "fgt0", "n_poor"], "lines": LINES, "by": ["sex"]},
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return sae.run(write_pipeline(tmp_path_factory.mktemp("spine"), **EVERYTHING))


@pytest.mark.parametrize("path", [["state"], AREA, [*AREA, "psu"]])
def test_context_means_are_the_census_means(run, path):
    _, census = country()
    found, level = run.table(f"context.{path[-1]}").set_index(path), path[-1]
    means = (
        census.assign(is_none=census["school"] == "none").groupby(path)[["age", "is_none"]].mean()
    )
    np.testing.assert_allclose(found[f"{level}_mean_age"], means["age"], rtol=1e-12)
    np.testing.assert_allclose(found[f"{level}_share_school_none"], means["is_none"], rtol=1e-12)
    assert found.index.tolist() == means.index.tolist()


@pytest.mark.parametrize("source", ["survey", "census"])
def test_context_is_joined_to_both_sources(run, source):
    means = country()[1].groupby([*AREA, "psu"])["rooms"].mean().rename("expected")
    joined = run.table(f"design.{source}").join(means, on=[*AREA, "psu"])
    np.testing.assert_allclose(joined["psu_mean_rooms"], joined["expected"], rtol=1e-12)


def test_every_place_has_its_rows_with_sample_and_population(run):
    survey, census = country()
    rows = run.estimates.query("model == 'main' and level == 'district' and sex.isna()")
    assert rows.groupby(["indicator", "line"], dropna=False).size().tolist() == [24] * 7
    means = rows.query("indicator == 'mean'").set_index(AREA)
    assert means["population"].to_dict() == census.groupby(AREA)["members"].sum().to_dict()
    sampled = survey.groupby(AREA).size().reindex(means.index, fill_value=0)
    assert means["n_sample"].tolist() == sampled.tolist()
    assert (rows["mse"] > 0).all()


def test_each_kind_of_line_gives_the_weighted_rate_of_the_survey(run):
    survey = country()[0].sort_values("income")
    persons = survey["weight"] * survey["members"]
    median = survey["income"][persons.cumsum() >= persons.sum() / 2].iloc[0]
    regional = np.where(survey["state"] == "north", 700, 1000)
    lines = {"national": LINE, "relative": 0.6 * median, "regional": regional}
    rows = run.estimates.query("model == 'direct' and level == 'national' and sex.isna()")
    assert dict(
        rows.query("indicator == 'fgt0'")[["line", "estimate"]].to_numpy()
    ) == pytest.approx(
        {name: np.average(survey["income"] < line, weights=persons) for name, line in lines.items()}
    )


def test_every_table_and_column_has_a_comment(run):
    bare = run.sql(
        """
        select schema_name, table_name, column_name from duckdb_columns()
        where not internal and coalesce(comment, '') = '' union all
        select schema_name, table_name, null from duckdb_tables()
        where coalesce(comment, '') = '' union all
        select schema_name, view_name, null from duckdb_views()
        where not internal and coalesce(comment, '') = ''
        """
    )
    assert bare.to_numpy().tolist() == []


def test_the_file_has_the_storage_format_of_duckdb_1(run):
    header = (run.path / "warehouse.duckdb").read_bytes()[8:20]
    assert header == b"DUCK" + (64).to_bytes(8, "little")


def test_no_view_uses_the_if_function_that_duckdb_1_lacks():
    files = {path: path.read_text() for path in shipped("sql").rglob("*.sql")}
    views = {name: sql for name, sql in files.items() if "create view" in sql}
    assert "release.sql" in {path.name for path in views}
    assert [name for name, sql in views.items() if re.search(r"\bif\(", sql)] == []


def test_results_do_not_depend_on_row_order_threads_or_parts(run, tmp_path, monkeypatch):
    monkeypatch.setattr(model_census, "ROWS_PER_PART", 300)
    monkeypatch.setattr(model_census, "_VALUES_PER_BATCH", 1000)
    monkeypatch.setattr(staged_view, "_VALUES_PER_STRETCH", 1)
    monkeypatch.setattr(staged_view, "_ROW_GROUP", 700)
    shuffled = [frame.sample(frac=1, random_state=1) for frame in country()]
    other = sae.run(write_pipeline(tmp_path, shuffled, **EVERYTHING), threads=1)
    pd.testing.assert_frame_equal(other.estimates, run.estimates, rtol=1e-10, atol=0)


def test_domains_add_up_though_rows_are_set_aside(tmp_path):
    survey, census = country()
    census["age"] = census["age"].mask((census["district"] == "01") & (census.index % 5 == 0))
    run = sae.run(write_pipeline(tmp_path, (survey, census), **EVERYTHING))
    assert len(run.table("audit.excluded_rows")) == 120
    rows = run.estimates.query("model == 'main' and line == 'national'")
    rates, counts = (rows.query(f"indicator == '{name}'") for name in ("fgt0", "n_poor"))
    np.testing.assert_allclose(rates["estimate"] * rates["population"], counts["estimate"])
    totals = counts.groupby(["level", counts["sex"].isna()])[["estimate", "population"]].sum()
    np.testing.assert_allclose(totals["estimate"], totals["estimate"].iloc[0])
    assert set(totals["population"]) == {census["members"].sum()}


def test_a_census_of_counts_equals_its_expansion(tmp_path):
    survey, census = country()
    columns = [*AREA, "psu", "rooms", "school", "members"]
    counts = census.groupby(columns).size().reset_index(name="n")
    changes = {"covariates": {"numeric": ["rooms"], "context": ["district"]}}
    expanded = sae.run(write_pipeline(tmp_path / "a", (survey, census), **changes))
    changes["census"] = {"count": "n", "id": None}
    counted = sae.run(write_pipeline(tmp_path / "b", (survey, counts), **changes))
    pd.testing.assert_frame_equal(counted.estimates, expanded.estimates, rtol=1e-8)


def test_a_level_whose_codes_repeat_is_refused_as_a_covariate(tmp_path):
    path = write_pipeline(tmp_path, covariates={"categorical": ["state", "district"]})
    with pytest.raises(SettingsError, match=r"district.*01.*state"):
        sae.run(path)
