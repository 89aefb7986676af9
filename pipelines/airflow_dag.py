"""An Airflow 3 DAG that runs the pipeline every night. sae has an environment of its own."""

import json
import subprocess
from datetime import UTC, datetime, timedelta

from airflow.sdk import dag, task

try:
    from airflow.sdk.exceptions import AirflowFailException
except ImportError:  # before Airflow 3.2
    from airflow.exceptions import AirflowFailException

SAE = "/srv/poverty/.venv/bin/sae"
PIPELINE = "/srv/poverty/pipeline.toml"
WORTH_RETRYING = (3, 6)  # an input may be late, and a disk or database may come back


def sae(*arguments: str) -> str:
    """Return what a command prints. Its messages go to the task's log."""
    done = subprocess.run([SAE, *arguments], stdout=subprocess.PIPE, encoding="utf-8", check=False)
    if done.returncode in WORTH_RETRYING:
        raise RuntimeError(f"sae exited with {done.returncode}")
    if done.returncode:
        raise AirflowFailException(f"sae exited with {done.returncode}")
    return done.stdout


@dag(
    schedule="30 2 * * *",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 3, "retry_delay": timedelta(minutes=20)},
)
def poverty_map() -> None:
    @task
    def run() -> str:
        return json.loads(sae("run", PIPELINE, "--json", "--memory-limit", "4GB"))["path"]

    @task
    def verify(folder: str) -> None:
        sae("verify", folder)

    verify(run())


poverty_map()
