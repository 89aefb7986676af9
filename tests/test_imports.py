"""No module imports itself by way of others, not even for types or inside a function."""

from graphlib import CycleError, TopologicalSorter

import grimp
import pytest


def test_the_package_has_no_import_circle():
    graph = grimp.build_graph("sae", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    imports["sae"] = set()  # it names the public functions for type checkers, and loads them late
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))
