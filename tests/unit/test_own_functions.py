"""An indicator's modules are those on the disk when the run starts, here and on a worker."""

import importlib
import os
import pickle
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from sae.errors import SettingsError
from sae.pipeline.own_functions import OwnFunction, OwnModules

RETURN = "\ndef top(y, w):\n    return {}\n"
LAYOUTS = {
    "one module": {"mine.py": RETURN.format("<N>")},
    "a sibling": {"mine.py": "import shared" + RETURN.format("shared.N"), "shared.py": "N = <N>"},
    "an import in the function": {
        "mine.py": "def top(y, w):\n    from shared import N\n    return N",
        "shared.py": "import numpy\nN = numpy.float64(<N>)",
    },
    "a package": {
        "mine/__init__.py": "from .parts.rates import top",
        "mine/parts/rates.py": "from .. import lines" + RETURN.format("lines.N"),
        "mine/lines.py": "N = <N>",
    },
    "a folder that the module adds": {
        "mine.py": "import os, sys\nsys.path.append(os.path.dirname(__file__) + '/lib')\n"
        "import shared" + RETURN.format("shared.N"),
        "lib/shared.py": "N = <N>",
    },
    "importlib": {
        "mine.py": "import importlib\nN = importlib.import_module('shared').N" + RETURN.format("N"),
        "shared.py": "N = <N>",
    },
    "a circle and a dataclass": {
        "mine.py": "import shared" + RETURN.format("shared.Line().value"),
        "shared.py": "from __future__ import annotations\nimport dataclasses, mine\n"
        "@dataclasses.dataclass\nclass Line:\n    value: int = <N>",
    },
}


def write(folder, files, number):
    """Every version has the same size and date, so Python would trust its compiled copy."""
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace("<N>", str(number)))
        os.utime(folder / name, (10**9, 10**9))


def top(folder):
    return OwnFunction(OwnModules(folder), "top", "mine:top")


@pytest.mark.parametrize("files", LAYOUTS.values(), ids=LAYOUTS)
def test_each_run_and_each_pipeline_has_its_own_code(tmp_path, files):
    path_before, functions = list(sys.path), []
    for number, name in enumerate(["ours", "ours", "theirs"]):
        write(tmp_path / name, files, number)
        functions.append(top(tmp_path / name))
        assert functions[-1](None, None) == number
    assert sys.path == path_before
    assert not {"mine", "shared"} & sys.modules.keys()
    sent = pickle.dumps(functions)
    shutil.rmtree(tmp_path)  # as on a worker that lacks the folder
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda f: f(None, None), pickle.loads(sent))) == [0, 1, 2]


def test_what_the_session_has_imported_is_neither_used_nor_replaced(tmp_path, monkeypatch):
    files = LAYOUTS["a sibling"]
    write(tmp_path / "on the path", files, 1)
    monkeypatch.syspath_prepend(tmp_path / "on the path")
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    theirs = importlib.import_module("mine")
    try:
        write(tmp_path / "on the path", files, 2)
        assert top(tmp_path)(None, None) == 2
        assert sys.modules["mine"] is theirs
    finally:
        del sys.modules["mine"], sys.modules["shared"]


def test_libraries_are_shared_and_not_sent(tmp_path):
    write(tmp_path, {"mine.py": "import json, numpy, sae" + RETURN.format("json, numpy, sae")}, 0)
    modules = OwnModules(tmp_path)
    found = OwnFunction(modules, "top", "mine:top")(None, None)
    assert found == tuple(sys.modules[name] for name in ("json", "numpy", "sae"))
    assert OwnFunction(modules, "mean", "statistics.fmean")([1, 4], [2, 1]) == 2
    assert list(modules.sources) == ["mine"]


@pytest.mark.parametrize("text", ["def top(:", "import absent", "raise SystemExit('no')", ""])
def test_a_faulty_module_is_named(tmp_path, text):
    write(tmp_path, {"mine.py": text}, 0)
    with pytest.raises(SettingsError, match=r"functions\.top: cannot import 'mine:top'"):
        top(tmp_path)


def test_a_module_among_libraries_of_pip_install_target_is_still_the_users(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    files = {
        "mine.py": "import bought" + RETURN.format("<N>"),
        "bought.py": "",
        "bought-1.0.dist-info/RECORD": "bought.py,sha256=a,0\n",
    }
    for number in (1, 2):
        write(tmp_path, files, number)
        modules = OwnModules(tmp_path)
        assert OwnFunction(modules, "top", "mine:top")(None, None) == number
        assert list(modules.sources) == ["mine"]
    del sys.modules["bought"]
