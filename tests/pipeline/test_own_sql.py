import pytest

import sae
from sae.errors import AuditError, SettingsError
from sae.resources import shipped
from tests.pipeline.harmonised import harmonised
from tests.pipeline.tiny import country, write_pipeline

FILES = {"survey.csv": "mun,income|1,5", "census.csv": "mun,x|1,1"}


def write_sql(folder, name, sql):
    (folder / "sql" / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / "sql" / name).write_text(sql, encoding="utf-8")


def test_own_files_replace_and_add_steps_and_auxiliaries_reach_the_model(tmp_path):
    survey, census = country()
    ours = (shipped("sql") / "harmonise" / "survey.sql").read_text(encoding="utf-8")
    doubled = "update harmonised.survey set _welfare = 2 * _welfare"
    write_sql(tmp_path, "harmonise/survey.sql", f"{ours};\n{doubled}")
    write_sql(
        tmp_path,
        "after_harmonise/1_total.sql",
        "-- Purpose: our total.\ncreate table staged.total as select sum(_welfare) as total "
        "from harmonised.survey",
    )
    lights = census.groupby(["state", "district"])["income"].median().rename("lights")
    lights.to_csv(tmp_path / "lights.csv")
    auxiliary = [{"path": "lights.csv", "level": "district", "columns": ["lights"]}]
    models = {"area": {"method": "fay_herriot", "covariates": ["lights"]}}
    run = sae.run(write_pipeline(tmp_path, sql="sql", auxiliary=auxiliary, models=models))
    assert run.table("staged.total")["total"][0] == pytest.approx(2 * survey["income"].sum())
    assert set(run.table("model.coefficients").query("term == 'lights'")["model"]) == {
        "main",
        "area",
    }
    assert run.table("context.district")["lights"].tolist() == pytest.approx(lights.tolist())


def test_a_step_that_loses_rows_stops_the_run(tmp_path):
    write_sql(tmp_path, "after_harmonise/a.sql", "delete from harmonised.census where _row = 1")
    with pytest.raises(AuditError, match=r"census's rows do not add up: 4,800 .* 4,799 harmonised"):
        sae.run(write_pipeline(tmp_path, sql="sql"))


@pytest.mark.parametrize(
    ("name", "sql", "message"),
    [
        ("harmonize/survey.sql", "select 1", "never run. Did you mean 'harmonise/survey.sql'"),
        ("harmonise/survey.sql", "select wrong from raw.survey", r'survey\.sql: .*"wrong"'),
        ("harmonise/survey.sql", "select {{ wrong }}", r"survey\.sql: 'wrong' is undefined"),
        ("macros.sql", "-- Ours.", r"macros\.sql: .*'computed_columns'"),
    ],
)
def test_a_fault_in_an_own_file_names_the_file(tmp_path, name, sql, message):
    write_sql(tmp_path, name, sql)
    with pytest.raises(SettingsError, match=message):
        harmonised(tmp_path, FILES, sql="sql")
