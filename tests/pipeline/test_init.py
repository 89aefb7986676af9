import shutil
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from sae.cli import app
from sae.errors import InputError, OutputError
from sae.pipeline.drafting.draft import draft_pipeline
from tests.pipeline.audited import run_through
from tests.unit.saved_files import FORMATS
from tests.unit.small_country import small_country

pytestmark = pytest.mark.slow


def estimates_of(draft, folder):
    """Run a draft as far as the last stage that could refuse it."""
    (folder / "pipeline.toml").write_text(draft, encoding="utf-8")
    run = run_through(folder / "pipeline.toml", "audit_results")
    assert not run.error
    return run.sql("from results.estimates")


def test_the_draft_guesses_roles_and_compares_the_shared_columns(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    survey, census = small_country()
    census.loc[0, "rooms"] = None
    FORMATS["stata"](survey, tmp_path / "survey")
    FORMATS["csv"](census.rename(columns=str.upper).assign(**{'a "b"\nc': 1}), tmp_path / "census")
    draft = CliRunner().invoke(app, ["init", "survey.dta", "census.csv"]).stdout
    settings = tomllib.loads(draft)
    assert settings["survey"] == {
        "path": "survey.dta",
        "welfare": "income",
        "weight": "factor",
        "size": "members",
        "id": "folio",
    }
    assert settings["geography"] == {"levels": ["STATE", "MUN"], "area": "MUN"}
    assert settings["covariates"] == {"numeric": ["MEMBERS"], "categorical": ["SCHOOL"]}
    assert "1 missing" in next(line for line in draft.splitlines() if line.startswith("# ROOMS"))

    (tmp_path / "job").mkdir()
    command = ["init", "survey.dta", "census.csv", "--output", "job/pipeline.toml"]
    assert CliRunner().invoke(app, command).exit_code == 0
    assert (
        tomllib.loads((tmp_path / "job/pipeline.toml").read_text())["census"]["path"]
        == "../census.csv"
    )
    assert isinstance(CliRunner().invoke(app, command).exception, OutputError)


@pytest.mark.parametrize(
    ("survey", "census", "edits", "n_areas"),
    [
        ("austria/survey.csv", "austria/census.csv", {}, 94),
        (
            "california/survey_stratified.csv",
            "california/census.csv",
            {'welfare = ""': 'welfare = "api00"', '"api00", "api99", "growth", ': ""},
            57,
        ),
        (
            "spain/survey.csv",
            "spain/non_sampled_counts.csv",
            {"[geography]": 'includes_survey = false\n[geography]\nunmatched = "fit_only"'},
            5,
        ),
    ],
)
def test_the_draft_runs_on_the_reference_files(reference, tmp_path, survey, census, edits, n_areas):
    draft = draft_pipeline(reference / survey, reference / census, folder=tmp_path)
    for old, new in edits.items():
        assert old in draft
        draft = draft.replace(old, new)
    area = tomllib.loads(draft)["geography"]["area"]
    estimates = estimates_of(draft + "replicates = 5\n", tmp_path)
    rates = estimates.query(f"model == 'main' and indicator == 'fgt0' and level == '{area}'")
    assert rates["estimate"].between(0, 1).sum() == n_areas


def test_the_draft_takes_the_sheets_that_belong_together_and_says_so(tmp_path):
    survey, census = small_country()
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as book:
        pd.DataFrame({"code": [1], "name": ["North"]}).to_excel(book, sheet_name="Codes")
        census.to_excel(book, sheet_name="Census 2020", index=False)
        survey.to_excel(book, sheet_name="ENIGH", index=False)
    draft = draft_pipeline(tmp_path / "a.xlsx", tmp_path / "a.xlsx", folder=tmp_path)
    settings = tomllib.loads(draft)
    assert (settings["survey"]["sheet"], settings["census"]["sheet"]) == ("ENIGH", "Census 2020")
    assert "Is ENIGH the survey's sheet? There is also Codes, Census 2020." in draft


def test_the_draft_of_a_real_workbook_with_several_sheets(cases):
    path = cases / "files/init-multi-sheet/datasets.xlsx"
    draft = draft_pipeline(path, path, folder=path.parent)
    assert tomllib.loads(draft)["survey"]["sheet"] == "mtcars"
    assert "There is also chickwts, quakes." in draft


def test_the_draft_uses_a_dictionary_beside_the_data_and_prints_no_record(cases, tmp_path):
    shutil.copytree(cases / "files/init-on-cspro-dat", tmp_path, dirs_exist_ok=True)
    files = tmp_path / "survey.csv", tmp_path / "census.dat"
    draft = draft_pipeline(*files, folder=tmp_path)
    census = tomllib.loads(draft)["census"]
    assert (Path(census["dictionary"]).name, census["record"]) == ("census.dcf", "HOUSING")
    (tmp_path / "census.dcf").unlink()
    with pytest.raises(InputError, match="for a fixed-width file, set `layout`") as refusal:
        draft_pipeline(*files, folder=tmp_path)
    assert "10101030" not in draft + str(refusal.value)


def test_published_estimates_get_a_draft_of_an_area_level_model(reference, tmp_path):
    files = (reference / "ghana" / name for name in ("direct_glss7.dta", "FHcensus_district.dta"))
    draft = draft_pipeline(*files, folder=tmp_path)
    assert "share no code of district" in draft
    assert tomllib.loads(draft)["census"]["count"] == "pop"
    edit = '[columns]\ndistrict = { census = "region * 100 + district" }\n'
    rates = estimates_of(draft + edit, tmp_path).query("model == 'main'")
    assert rates.query("level == 'district'")["estimate"].between(0, 1).sum() == 216
