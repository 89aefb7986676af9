"""The package as users get it: built, installed outside the checkout, and run."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from sae.pipeline.runs.opening import open_run

pytestmark = pytest.mark.slow

CHECKOUT = Path(__file__).parents[2]
SOURCES = ("sae", "sql", "expectations", "pipelines", "pyproject.toml", "README.md", ".gitignore")


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(what, target):
    """Install sae alone; its dependencies are this environment's."""
    options = ("--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile")
    call(sys.executable, "-m", "pip", "install", *options, "--target", target, what)
    return {path.relative_to(target) for path in (target / "sae").rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    call(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, CHECKOUT)
    (wheel,) = folder.glob("*.whl")
    return folder, install(wheel, folder / "site")


def test_the_wheel_runs_the_demo(installed):
    folder, _ = installed
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder / "site")}}
    where = "from sae.resources import shipped; print(shipped('sql'))"
    assert call(sys.executable, "-c", where, **options).strip() == str(folder / "site/sae/sql")

    shown = call(sys.executable, folder / "site" / "bin" / "sae", "demo", **options)

    run = open_run(folder / "demo" / "pipeline.toml")
    rates = run.estimates.query("level == 'municipality' and indicator == 'fgt0'")
    modelled = rates[rates["model"] == "main"]
    assert len(modelled) == 240
    assert (modelled["n_sample"] == 0).sum() > 60
    assert f"{modelled['estimate'].max():.1%}" in shown
    assert "What to try next" in shown
    assert (run.path / "report.html").exists()
    catalogues = {path.name for path in (folder / "site/sae/report/locales").iterdir()}
    assert catalogues == {"messages.pot", "es.po", "fr.po", "pt.po"}
    assert len(pd.read_csv(run.path / "release" / "estimates.csv")) == len(run.estimates)


def test_a_git_url_installs_the_same_files(installed, tmp_path):
    repository = tmp_path / "repository"
    repository.mkdir()
    for name in SOURCES:
        copy = shutil.copytree if (CHECKOUT / name).is_dir() else shutil.copy
        copy(CHECKOUT / name, repository / name)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
    for arguments in (["init"], ["add", "."], [*identity, "commit", "--message=All"]):
        call("git", *arguments, cwd=repository)
    assert install(f"git+{repository.as_uri()}", tmp_path / "site") == installed[1]
