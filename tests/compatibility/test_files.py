"""Pipeline and study files keep every released key, and runs keep every documented table."""

import json
import tomllib

import pandas as pd
import pytest
import tomli_w

from tests.compatibility.cases import run_of, study_of, tables_in
from tests.compatibility.harness import PINNED, PIPELINES, STUDIES, command, text_of

SURFACE = json.loads((PINNED / "surface.json").read_text())
OUTPUTS = json.loads((PINNED / "outputs.json").read_text())

READING = {
    "format": "csv",
    "member": "*.csv",
    "encoding": "cp1250",
    "delimiter": ";",
    "decimal": ",",
    "thousands": ".",
    "header_row": 2,
    "sheet": 1,
    "table": "figures",
    "layout": {"x": {"start": 1, "width": 3, "decimals": 1}},
    "dictionary": "absent.dcf",
    "record": "H",
    "missing": {"x": [99, "none"]},
    "missing_text": ["-"],
}
# Every table that names a file of data, and a file that has such a table.
READERS = {
    "survey": ("unit", "survey"),
    "survey.files.*": ("unit", "survey.files.heads"),
    "census": ("unit", "census"),
    "census.files.*": ("indicators", "census.files.heads"),
    "direct": ("published", "direct"),
    "direct.files.*": ("published", "direct.files.sizes"),
    "crosswalk": ("unit", "crosswalk"),
    "auxiliary": ("unit", "auxiliary"),
    "report.names": ("published", "report.names"),
    "models.*.benchmark": ("published", "models.main.benchmark"),
    "models.fay_herriot.neighbours": ("published", "models.weighted_links.neighbours"),
}


def _values(value, path):
    """Return the values at a dotted key, in which `*` is any name."""
    if isinstance(value, list):
        return [found for item in value for found in _values(item, path)]
    if not path:
        return [value]
    if not isinstance(value, dict):
        return []
    children = value.values() if path[0] == "*" else [value.get(path[0], [])]
    return [found for child in children for found in _values(child, path[1:])]


def _documents(names):
    """Return the files and their scenarios, with the models listed under their methods."""
    documents = [tomllib.loads(text_of(name)) for name in names]
    documents += _values(documents, ["scenarios", "*"])
    for document in documents:
        by_method = {}
        for model in document.get("models", {}).values():
            by_method.setdefault(model.get("method", "census_eb"), []).append(model)
        document["models"] = by_method
    return documents


def _is_for_reading(key, readers):
    return any(f"{key}.".startswith(f"{table}.{name}.") for table in readers for name in READING)


@pytest.mark.parametrize(
    ("keys", "files", "readers"),
    [
        ("pipeline_keys", [*PIPELINES, "unrun"], READERS),
        ("study_keys", STUDIES, ["census", "survey"]),
    ],
    ids=["pipelines", "studies"],
)
def test_the_files_use_every_released_key_and_choice(keys, files, readers):
    documents, unused = _documents(files), []
    for key, choices in SURFACE[keys].items():
        if _is_for_reading(key, readers):
            continue
        path = key.split(".")
        if not _values(documents, path):
            unused.append(key)
        # Where unit-level methods share a key, one of them is enough for each choice.
        if path[0] == "models" and path[1:2] != ["fay_herriot"] and len(path) > 2:
            path[1] = "*"
        unused += [f"{key} = {c}" for c in choices if c not in _values(documents, path)]
    assert unused == []


def test_some_file_is_read_with_every_reading_key_and_format():
    assert list(READING) == SURFACE["reading_keys"]
    documents = _documents([*PIPELINES, "unrun"])
    tables = [table for name in READERS for table in _values(documents, name.split("."))]
    assert [key for key in READING if not _values(tables, [key])] == []
    assert set(_values(tables, ["format"])) == set(SURFACE["pipeline_keys"]["census.format"])


def _exit_code(folder, line, document):
    """With no data and no run, a file that is accepted ends in 3, and one that is not in 2."""
    for name in ("survey.sql", "census.sql", "direct.sql", "checks.yml"):
        (folder / name).touch()
    (folder / "file.toml").write_text(tomli_w.dumps(document))
    return command(folder, line).code


def _reading_choices():
    yield from READING.items()
    for key in ("decimal", "thousands"):
        yield from ((key, choice) for choice in SURFACE["pipeline_keys"][f"census.{key}"])


def _refused(folder, line, text, table):
    refused = []
    for key, value in [*_reading_choices(), ("no_such_key", 1)]:
        document = tomllib.loads(text)
        _values(document, table.split("."))[0][key] = value
        if _exit_code(folder, line, document) != 3:
            refused.append(key)
    return refused


@pytest.mark.parametrize("reader", READERS)
def test_a_pipeline_takes_every_reading_key(reader, tmp_path):
    name, table = READERS[reader]
    text = tomli_w.dumps(tomllib.loads(text_of(name)) | {"delivery": {"sqlite": "loads.db"}})
    assert _refused(tmp_path, "deliver file.toml", text, table) == ["no_such_key"]


@pytest.mark.parametrize("table", ["census", "scenarios.hybrid_survey.survey"])
def test_a_study_takes_every_reading_key(table, tmp_path):
    line, text = "simulate file.toml --threads 1", text_of("study_designs")
    assert _refused(tmp_path, line, text, table) == ["no_such_key"]


def test_keys_that_need_a_server_or_a_rare_file_are_accepted(tmp_path):
    assert _exit_code(tmp_path, "deliver file.toml", tomllib.loads(text_of("unrun"))) == 3


@pytest.mark.parametrize("stage", [*SURFACE["stages"], "no_such_stage"])
def test_a_step_can_be_added_after_each_stage(stage, tmp_path):
    step = tmp_path / f"sql/after_{stage}/step.sql"
    step.parent.mkdir(parents=True)
    step.write_text("select 1")
    document = tomllib.loads(text_of("periods")) | {"sql": "sql"}
    expected = 3 if stage in SURFACE["stages"] else 2
    assert _exit_code(tmp_path, "audit file.toml --threads 1", document) == expected


@pytest.mark.parametrize("name", PIPELINES)
def test_documented_tables_keep_their_columns_and_types(name, office):
    with run_of(name, office).connect() as connection:
        tables = tables_in(connection)
    lost = [
        f"{table}: {column}"
        for table, columns in OUTPUTS["pipelines"][name]["tables"].items()
        for column in columns.split(", ")
        if column not in [" ".join(found) for found in tables.get(table, {}).items()]
    ]
    assert lost == []


@pytest.mark.parametrize("name", PIPELINES)
def test_a_run_keeps_its_files_and_the_names_of_its_checks(name, office):
    run, pinned = run_of(name, office), OUTPUTS["pipelines"][name]
    assert [file for file in pinned["files"] if not (run.path / file).is_file()] == []
    assert set(pinned["checks"].split()) - set(run.table("audit.checks")["name"]) == set()


def test_the_office_s_own_sql_runs(office):
    run = run_of("unit", office)
    counts = run.sql("select job, sum(n) as n from harmonised.office_counts group by job")
    assert counts.to_numpy().tolist() == [["households", len(run.table("harmonised.census"))]]
    assert 0 < run.table("results.office_poorest")["rate"].item() <= 1


def test_a_study_keeps_its_files_and_types(office):
    output = study_of("study", office)
    files = {path.name for path in output.iterdir()}
    assert files >= {"report.html", "summary.csv", "areas.parquet", "replicates.sqlite"}
    types = pd.read_parquet(output / "areas.parquet").dtypes
    assert {name: types[name].kind for name in OUTPUTS["study_areas"]} == OUTPUTS["study_areas"]
