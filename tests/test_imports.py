"""No module imports itself by way of others, not even for types or inside a function."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest

# Imports that close a known circle: (importer, imported).
EXEMPT = {
    (f"sae.pipeline.settings.{module}", "sae.pipeline.settings.schema")
    for module in ("area_rules", "reporting", "source_names")
}


def test_the_package_has_no_import_circle():
    graph = grimp.build_graph("sae", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    for importer, imported in EXEMPT:
        assert imported in imports.get(importer, ()), f"{importer} needs no exemption any more."
        imports[importer].remove(imported)
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
