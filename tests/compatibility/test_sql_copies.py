"""An office's edited copy of a released SQL file still finds every name that it uses."""

from pathlib import Path

import jinja2
from jinja2 import meta, nodes

from sae.pipeline.warehouse.templates import FILTERS, Templates
from sae.resources import shipped
from tests.pipeline.audited import audited
from tests.pipeline.tiny import country

_LINES = Path(__file__).with_name("sql_names.txt").read_text("utf-8").splitlines()[1:]
RELEASED = {file: set(names) for file, *names in map(str.split, _LINES)}


def names_in(file):
    environment = jinja2.Environment()
    environment.filters.update(FILTERS)
    parsed = environment.parse((shipped("sql") / f"{file}.sql").read_text("utf-8"))
    macros = {macro.name for macro in parsed.find_all(nodes.Macro)}
    return macros | meta.find_undeclared_variables(parsed)


def test_every_file_keeps_its_variables_and_macros(tmp_path, monkeypatch):
    # What a shipped file uses it must be given. What it no longer uses is seen only in a run.
    found = {file: names_in(file) for file in RELEASED}
    render = Templates.render

    def recording(templates, file, /, **names):
        found.setdefault(file, set()).update(names)
        return render(templates, file, **names)

    monkeypatch.setattr(Templates, "render", recording)
    survey, census = country()
    census.loc[0, "age"] = None  # so that a row is set aside, and others stand for it
    audited(tmp_path, (survey, census), through="audit_models")
    lost = {file: names - found[file] for file, names in RELEASED.items()}
    assert {file: names for file, names in lost.items() if names} == {}


def test_every_filter_stays():
    released = {"identifier", "identifiers", "literal", "same", "found_in", "recoded", "in_order"}
    assert released <= FILTERS.keys()
