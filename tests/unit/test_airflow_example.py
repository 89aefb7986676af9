"""The example DAG, under the modules that each release of Airflow 3 has."""

import runpy
import sys
from types import SimpleNamespace

import pytest

from sae.resources import shipped


class AirflowFailException(Exception):
    pass


@pytest.mark.parametrize(
    "home", ["airflow.exceptions", "airflow.sdk.exceptions"], ids=["3.0", "3.2"]
)
def test_only_the_faults_that_may_pass_are_retried(home, monkeypatch):
    for name in ("airflow", "airflow.exceptions", "airflow.sdk.exceptions"):
        monkeypatch.setitem(sys.modules, name, SimpleNamespace())
    sdk = SimpleNamespace(dag=lambda **options: lambda tasks: lambda: None, task=None)
    monkeypatch.setitem(sys.modules, "airflow.sdk", sdk)
    sys.modules[home].AirflowFailException = AirflowFailException
    call = runpy.run_path(shipped("pipelines") / "airflow_dag.py")["sae"]
    monkeypatch.setitem(call.__globals__, "SAE", sys.executable)
    assert call("-c", "print(7)").strip() == "7"
    for code, error in ((6, RuntimeError), (4, AirflowFailException)):
        with pytest.raises(error, match=f"exited with {code}"):
            call("-c", f"raise SystemExit({code})")
