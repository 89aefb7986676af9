"""The same data gives the same estimates, however it was saved and whatever it is called."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sae
from tests.pipeline.harmonised import harmonised, write_files
from tests.unit.saved_files import FORMATS, TEXT_FORMS
from tests.unit.small_country import SCHOOLING, small_country

pytestmark = pytest.mark.slow

FILES = Path(__file__).parents[1] / "unit" / "files"
FORMS = FORMATS | TEXT_FORMS
FORMS["sas"] = lambda frame, stem: {"path": str(FILES / f"{stem.name}.sas7bdat.gz")}
MODEL = {
    "geography": {"levels": ["state", "mun"]},
    "covariates": {"numeric": ["rooms"], "categorical": ["school"]},
    "selection": {"method": "none"},
}


def sources(folder, survey_form, census_form):
    survey, census = small_country()
    return {
        "survey": FORMS[survey_form](survey, folder / "survey")
        | {"weight": "factor", "size": "members"},
        "census": FORMS[census_form](census, folder / "census") | {"size": "members"},
    }


def in_order(estimates):
    """Return the estimates by place, whether or not its codes have leading zeros."""
    estimates = estimates.astype({"state": float, "mun": float})
    return estimates.sort_values(["indicator", "state", "mun"])["estimate"].to_numpy()


def estimated(survey, census, **columns):
    model = {"area": "mun", "levels": ["state", "mun"], "lines": 2000, "transform": "log"}
    covariates = {"covariates": ["rooms"], "categorical": ["school"]}
    return in_order(
        sae.census_eb(survey, census, **columns, **model, **covariates, replicates=0).estimates
    )


@pytest.fixture(scope="module")
def expected():
    """The estimates from the data frames, which no reader has touched."""
    return estimated(*small_country(), welfare="income", weight="factor", size="members")


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_estimates(form, expected, tmp_path):
    warehouse = harmonised(tmp_path, **sources(tmp_path, form, form), **MODEL)
    survey, census = (warehouse.frame(f"from harmonised.{side}") for side in ("survey", "census"))
    names = {"_welfare": "income", "_weight": "factor", "_size": "members"}
    frames = (frame.rename(columns=names) for frame in (survey, census))
    found = estimated(*frames, welfare="income", weight="factor", size="members")
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_a_whole_run_on_two_different_forms_gives_them_too(expected, tmp_path):
    run = sae.run(write_files(tmp_path, **sources(tmp_path, "spss", "cspro"), **MODEL))
    np.testing.assert_allclose(
        in_order(run.estimates.query("model == 'main'")), expected, rtol=1e-8
    )
    assert run.table("audit.row_counts").to_numpy().tolist() == [
        ["survey", 100, 0, 100, 0, 100],
        ["census", 300, 0, 300, 0, 300],
    ]


def test_awkward_names_and_values_pass_through_every_stage(expected, tmp_path):
    names = {
        "state": "select",
        "mun": 'Município "d\'Água"',
        "rooms": "order by; -- {{ 1 }}",
        "school": "école.group",
        "income": "a+b",
    }
    states = {1: "L'Aquila\"; --", 2: "Müller, {x} %s", 3: "null;\\"}
    for side, frame in zip(("survey", "census"), small_country(), strict=True):
        renamed = frame.assign(state=frame["state"].map(states)).rename(columns=names)
        renamed.to_csv(tmp_path / f"{side}.csv", index=False)
    levels = [names["state"], names["mun"]]
    pipeline = write_files(
        tmp_path,
        survey={"welfare": "a+b", "weight": "factor", "size": "members"},
        census={"size": "members"},
        geography={"levels": levels, "area": levels[1]},
        covariates={"numeric": [names["rooms"]], "categorical": [names["school"]]},
        selection={"method": "none"},
    )
    run = sae.run(pipeline)
    assert set(run.table("harmonised.census")[names["school"]]) == set(SCHOOLING)
    assert names["rooms"] in set(run.table("model.coefficients")["term"])
    released = pd.read_parquet(run.path / "release" / "estimates.parquet")
    assert set(released["select"].dropna()) == set(states.values())
    found = run.estimates.query("model == 'main'").rename(columns={names["mun"]: "mun"})
    found["state"] = found["select"].map({name: code for code, name in states.items()})
    np.testing.assert_allclose(in_order(found), expected, rtol=1e-8)
