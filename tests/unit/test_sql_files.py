"""The SQL stays readable to an analyst who knows little Jinja."""

import re

import jinja2
import pytest
from jinja2 import meta, nodes

from sae.pipeline.warehouse.templates import FILTERS
from sae.resources import shipped

FILES = {
    path.relative_to(shipped("sql")).as_posix(): path.read_text(encoding="utf-8")
    for path in sorted(shipped("sql").rglob("*.sql"))
}
LIBRARIES = [name for name, text in FILES.items() if "{% macro" in text]
QUERIES = [name for name in FILES if name not in LIBRARIES]
HEADER = re.compile(r"-- Purpose: .+\n(?:--.*\n)+(?:\{# Variables\n(?P<list>(?: {4}.+\n)+)#\}\n)?")
CONTROL = re.compile(r"\{%-? *(?:end)?(?:for|if|elif|else)\b|\{\{[^}]* if [^}]*\}\}")


def parsed(name):
    environment = jinja2.Environment()
    environment.filters.update(FILTERS)
    return environment.parse(FILES[name])


@pytest.mark.parametrize("name", QUERIES)
def test_a_file_lists_the_variables_that_it_uses(name):
    header = HEADER.match(FILES[name])
    listed = re.findall(r"^ {4}(\w+): \S", header["list"] or "", re.MULTILINE)
    assert sorted(listed) == sorted(meta.find_undeclared_variables(parsed(name)))


@pytest.mark.parametrize("name", QUERIES)
def test_loops_and_conditions_do_not_dominate_a_file(name):
    body = HEADER.sub("", FILES[name], count=1)
    lines = [line for line in body.splitlines() if line.strip() and line.split()[0] != "--"]
    assert sum(bool(CONTROL.search(line)) for line in lines) <= 0.3 * len(lines)
    assert not any(loop.find(nodes.For) for loop in parsed(name).find_all(nodes.For))


@pytest.mark.parametrize("name", LIBRARIES)
def test_a_macro_is_explained_and_sees_only_its_arguments(name):
    assert FILES[name].count("#}\n{% macro") == FILES[name].count("{% macro")
    assert not meta.find_undeclared_variables(parsed(name))


def test_no_view_borrows_the_if_function_that_duckdb_1_lacks():
    views = [name for name in QUERIES if "create view" in FILES[name]]
    borrowed = {other for name in views for other in meta.find_referenced_templates(parsed(name))}
    assert "macros.sql" in borrowed
    assert [name for name in borrowed if re.search(r"\bif\(", FILES[name])] == []
