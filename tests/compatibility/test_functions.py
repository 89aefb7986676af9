"""The Python names keep their arguments, and what they return keeps its attributes."""

import inspect
import json
import logging

import pandas as pd
import pytest

import sae
from tests.compatibility.cases import assert_same, recorded, run_of
from tests.compatibility.harness import PINNED, new_office
from tests.compatibility.program import CALLS, result_of

SURFACE = json.loads((PINNED / "surface.json").read_text())
PLOTS = json.loads((PINNED / "outputs.json").read_text())["plots"]
MANIFEST_KEYS = {
    *("format_version", "run_id", "name", "status", "error", "exit_code", "started_at"),
    *("finished_at", "seconds", "pipeline_file", "seed", "settings", "versions", "inputs"),
    *("readings", "stages", "outputs", "checksum"),
}
RUN_OPTIONS = {"fresh": True, "threads": 2, "memory_limit": "4GB", "scheduler": None}


def test_every_name_is_exported():
    assert set(SURFACE["names"]) <= set(sae.__all__) & set(dir(sae))
    assert issubclass(sae.SaeError, Exception)
    assert issubclass(sae.SaeWarning, UserWarning)


@pytest.mark.parametrize("name", SURFACE["functions"])
def test_a_function_takes_its_released_arguments(name):
    released, signature = SURFACE["functions"][name], inspect.signature(getattr(sae, name))
    positional, keywords = released["positional"], dict.fromkeys(released["keywords"])
    by_position = signature.bind(*positional, **keywords).arguments
    assert by_position == signature.bind(**{p: p for p in positional}, **keywords).arguments


@pytest.mark.parametrize("name", SURFACE["functions"])
def test_the_program_uses_every_keyword(name):
    used = {key for call in CALLS.values() if call.function == name for key in call.keywords}
    used |= RUN_OPTIONS.keys() if name == "run" else set()
    assert set(SURFACE["functions"][name]["keywords"]) - used == set()


@pytest.mark.parametrize("name", PLOTS)
def test_a_result_keeps_its_attributes(name, office):
    result = result_of(name, office)
    pd.testing.assert_frame_equal(result.coefficients, result.tables["coefficients"])
    pd.testing.assert_frame_equal(result.parameters, result.tables["parameters"])
    assert "rooms" in result.summary()
    assert "rooms" in result._repr_html_()
    plots = result.plots(direct=result_of("direct/adjust", office))
    assert set(PLOTS[name]) <= plots.keys()
    assert all(figure.title and figure.advice and figure.spec for figure in plots.values())


def test_a_figure_is_drawn_and_saved(office, tmp_path):
    figure = next(iter(result_of("area/reml", office).plots().values()))
    assert "<svg" in figure.svg()
    figure.save(tmp_path / "figure.svg")
    figure.save(tmp_path / "figure.png")
    assert "<svg" in (tmp_path / "figure.svg").read_text("utf-8")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_a_warning_is_raised_and_kept_as_a_note(office):
    survey = pd.read_parquet(office / "data/survey.parquet")
    census = pd.read_parquet(office / "data/census.parquet")
    given = {"welfare": "income", "area": "place", "covariates": ["rooms"], "lines": 1000}
    with pytest.warns(sae.SaeWarning) as raised:
        result = sae.census_eb(
            survey, census, context=["place"], unit_context=True, replicates=2, **given
        )
    note = {note.name: note for note in result.notes}["unit_context_bias"]
    assert note.severity == "warning"
    assert note.message in [str(warning.message) for warning in raised]


@pytest.mark.parametrize(
    ("keywords", "exit_code"),
    [({"indicators": ["no_such"]}, 2), ({"welfare": "gaps"}, 3)],
    ids=["arguments", "data"],
)
def test_a_fault_is_a_value_error_with_an_exit_code(keywords, exit_code):
    survey = pd.DataFrame({"town": list("aabb"), "income": [1, 2, 3, 4], "gaps": [1, None, 3, 4]})
    with pytest.raises(sae.SaeError) as raised:
        sae.direct(survey, **{"welfare": "income", "area": "town", "lines": 2} | keywords)
    assert isinstance(raised.value, ValueError)
    assert raised.value.exit_code == exit_code


def test_a_run_from_python_equals_the_command_s(office, tmp_path, caplog):
    file = new_office(tmp_path) / "periods.toml"
    with caplog.at_level(logging.INFO, logger="sae"):
        run = sae.run(str(file), **RUN_OPTIONS)
    assert run.id in caplog.text
    assert run.status == "published"
    assert run.path.samefile(tmp_path / "out/periods/runs" / run.id)
    expected = recorded("estimates", run_of("periods", office).estimates)
    assert_same("estimates", run.estimates, expected)


def test_a_run_keeps_its_attributes(office):
    run = run_of("unit", office)
    for place in (office / "unit.toml", office / "out/unit", str(run.path)):
        assert sae.open_run(place).id == run.id
    assert sae.open_run(path=office / "unit.toml", run=run.id[:13]).id == run.id
    assert run.manifest.keys() >= MANIFEST_KEYS
    assert run.manifest["versions"].keys() >= {"sae", "code", "python"}
    query = "from results.estimates where level = ?"
    assert set(run.sql(query, ["national"])["level"]) == {"national"}
    assert set(run.sql(query=query, parameters=["region"])["level"]) == {"region"}
    pd.testing.assert_frame_equal(run.table(name="results.estimates"), run.estimates)
    with run.connect() as connection:
        assert connection.execute("select run_id from meta.run").fetchall() == [(run.id,)]
