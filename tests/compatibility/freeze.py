"""Makes the fixtures with the code of a release. README.md says when and how to run it.

This script alone looks inside sae, to list all that the release accepts.
"""

import argparse
import inspect
import json
import lzma
import os
import re
import shutil
import subprocess
import sys
import tarfile
import types
import typing
from pathlib import Path

import duckdb
import pandas as pd
import pydantic
import typer

import sae
from tests.compatibility import cases, harness
from tests.compatibility.country import write_country
from tests.compatibility.harness import command
from tests.compatibility.program import result_of

# Runs record their paths, so they are made in a folder that says nothing about the machine.
FOLDER = Path("/tmp/office")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["stored", "pinned"])
    parser.add_argument("checkout", type=Path, help="a checkout of the release")
    given = parser.parse_args()
    checkout = given.checkout.resolve()
    if Path(sae.__file__).resolve().parent != checkout / "sae":
        if not (checkout / "sae/__init__.py").is_file():
            parser.error(f"{checkout} is not a checkout of sae")
        path = os.pathsep.join(map(str, (checkout, harness.HERE.parents[1])))
        again = [sys.executable, "-P", __file__, given.what, checkout]
        sys.exit(subprocess.call(again, env=os.environ | {"PYTHONPATH": path}))
    FOLDER.mkdir()
    try:
        store() if given.what == "stored" else pin(checkout)
    finally:
        shutil.rmtree(FOLDER)


def store():
    if not harness.DATA.exists():
        write_country(FOLDER / "data")
        _pack(harness.DATA)
    harness.new_office(FOLDER)
    unit, published = FOLDER / "unit.toml", FOLDER / "published.toml"
    text = unit.read_text()
    unit.write_text(text.replace("national = 1000", "national = 950"))
    command(FOLDER, "run unit.toml --threads 1").succeeded()
    unit.write_text(text)
    command(FOLDER, "run unit.toml --threads 1").succeeded()
    text = published.read_text()
    published.write_text(text.replace('estimate = "fgt0"', 'estimate = "fgt0 * 100"'))
    assert command(FOLDER, "run published.toml --threads 1").code != 0
    published.write_text(text)
    command(FOLDER, "audit published.toml --threads 1").succeeded()
    command(FOLDER, "run published.toml --threads 1").succeeded()
    command(FOLDER, "simulate study.toml --threads 1").succeeded()

    outputs = ("unit", "published")
    contents = {
        "runs": {name: command(FOLDER, f"runs out/{name} --json").json() for name in outputs},
        "diff": command(FOLDER, "diff unit.toml --json").json(),
        "n_rows": {path.parent.name: _n_rows(path) for path in FOLDER.rglob("warehouse.duckdb")},
    }
    _write_json(FOLDER / "contents.json", contents)
    version = sae.open_run(unit).manifest["format_version"]
    shutil.rmtree(FOLDER / "data")
    _pack(harness.STORED / f"format-{version}.tar.xz")


def _pack(target):
    # Files of one name lie side by side, where the compression finds what they share.
    files = sorted(FOLDER.rglob("*"), key=lambda path: (path.name, path))
    with tarfile.open(target, "x:xz", preset=9) as archive:
        for path in files:
            if (path.is_symlink() or path.is_file()) and path.suffix != ".pyc":
                archive.add(path, path.relative_to(FOLDER), filter=_without_owner)


def _without_owner(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


def _n_rows(warehouse):
    with duckdb.connect(warehouse, read_only=True) as connection:
        return {name: len(connection.sql(f"from {name}")) for name in cases.tables_in(connection)}


def pin(checkout):
    harness.new_office(FOLDER)
    numbers = {
        case: {
            name: cases.recorded(name, table)
            for name, table in sorted(cases.tables_of(case, FOLDER).items())
        }
        for case in cases.all_cases(FOLDER)
    }
    (harness.PINNED / "numbers.json.xz").write_bytes(lzma.compress(json.dumps(numbers).encode()))
    _write_json(harness.PINNED / "surface.json", _surface(checkout))
    _write_json(harness.PINNED / "outputs.json", _outputs(checkout))


def _write_json(path, content):
    path.write_text(json.dumps(content, indent=1) + "\n")


def _surface(checkout):
    from sae.cli import app
    from sae.pipeline.settings.schema import Settings
    from sae.pipeline.stages import STAGES
    from sae.readers.options import ReadOptions
    from sae.simulation.study import Scenario

    commands = typer.main.get_command(app).commands
    reading = list(ReadOptions.model_fields)
    studies = {
        path.stem: re.findall(r"^\[scenarios\.([\w-]+)\]", path.read_text(), re.MULTILINE)
        for path in sorted((checkout / "pipelines/studies").glob("*.toml"))
        if path.stem != "california"
    }
    pipeline, study = dict(_keys(Settings)), dict(_keys(Scenario))
    del study["models.fay_herriot.time"]  # always refused
    return {
        "names": sae.__all__,
        "functions": {name: _arguments(name) for name in sae.__all__ if name.islower()},
        "commands": {
            name: [flag for p in found.params for flag in p.opts if flag.startswith("--")]
            for name, found in commands.items()
        },
        "stages": list(STAGES),
        "studies": studies,
        "reading_keys": reading,
        "pipeline_keys": pipeline,
        "study_keys": study,
    }


def _options_of(method):
    from sae.estimation.nested_error.options import _METHODS_OF, UnitOptions

    return [key for key in UnitOptions.model_fields if method in _METHODS_OF.get(key, [method])]


def _arguments(name):
    parameters = inspect.signature(getattr(sae, name)).parameters.values()
    keywords = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        keywords += [key for key in _options_of(name) if key != "method"]
    positional = [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD]
    return {"positional": positional, "keywords": keywords}


def _keys(kind, path=()):
    """Yield each dotted key under a type, with its choices.

    `*` stands for a name that the user chooses, and a model's method stands for its name.
    """
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is typing.Annotated:
        yield from _keys(arguments[0], path)
    elif origin in (typing.Union, types.UnionType, tuple, list):
        for argument in arguments:
            yield from _keys(argument, path)
    elif origin is dict and path != ("scenarios",):
        yield from _keys(arguments[1], (*path, "*"))
    elif inspect.isclass(kind) and issubclass(kind, pydantic.BaseModel):
        fields = kind.model_fields
        groups = {path: fields}
        if path == ("models", "*"):
            groups = {
                ("models", method): fields
                if method == "fay_herriot"
                else [*_options_of(method), "covariates", "benchmark"]
                for method in _choices(fields["method"].annotation)
            }
        for start, names in groups.items():
            for name in names:
                annotation = fields[name].annotation
                is_method = len(start) == 2 and start[0] == "models" and name == "method"
                yield ".".join((*start, name)), [] if is_method else _choices(annotation)
                # A benchmark's keys are the same whatever the method.
                yield from _keys(annotation, (*(path if name == "benchmark" else start), name))


def _choices(kind):
    if typing.get_origin(kind) is typing.Literal:
        return list(typing.get_args(kind))
    return [choice for argument in typing.get_args(kind) for choice in _choices(argument)]


def _outputs(checkout):
    documents = "\n".join(path.read_text() for path in (checkout / "docs").rglob("*.md"))
    named = {*re.findall(r"\b[a-z]+\.[a-z_]+\b", documents), *cases.MODEL_TABLES}
    families = ("raw.", "context.", "harmonised.auxiliary_", "design.areas")
    outputs = {"pipelines": {}}
    for name in harness.PIPELINES:
        run = cases.run_of(name, FOLDER)
        with run.connect() as connection:
            tables = cases.tables_in(connection)
        outputs["pipelines"][name] = {
            "tables": {
                table: ", ".join(f"{column} {kind}" for column, kind in columns.items())
                for table, columns in tables.items()
                if table in named or table.startswith(families)
            },
            "files": sorted(run.manifest["outputs"]),
            "checks": " ".join(sorted(set(run.table("audit.checks")["name"]))),
        }
    areas = pd.read_parquet(cases.study_of("study", FOLDER) / "areas.parquet")
    outputs["study_areas"] = {column: kind.kind for column, kind in areas.dtypes.items()}
    direct = result_of("direct/adjust", FOLDER)
    outputs["plots"] = {
        name: list(result_of(name, FOLDER).plots(direct=direct))
        for name in ("unit/census_eb", "unit/hb", "area/reml")
    }
    return outputs


if __name__ == "__main__":
    main()
