"""Loading a release into SQLite and into a real PostgreSQL server."""

import sqlite3
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pandas as pd
import psycopg
import pytest

import sae
from sae.cli.running import deliver as deliver_command
from sae.errors import OutputError
from sae.pipeline.delivery.database import deliver
from sae.pipeline.runs.opening import open_run
from sae.pipeline.settings.publishing import DeliverySettings
from tests.pipeline import postgres
from tests.pipeline.tiny import country, write_pipeline

TABLE = 'poverty "map" 100%'
QUOTED = '"poverty ""map"" 100%"'


@pytest.fixture(scope="module")
def server():
    binaries = postgres.find_binaries()
    if binaries is None:
        pytest.skip("PostgreSQL's server is not installed")
    with tempfile.TemporaryDirectory() as folder:
        server = postgres.Server(binaries, Path(folder))
        server.start()
        yield server
        server.stop()


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Two runs, the second with one more column."""
    frames = [frame.replace({"state": {"north": "L'Aquila\"; --\\"}}) for frame in country()]
    folder = tmp_path_factory.mktemp("delivery")
    changes = ({}, {"indicators": {"by": ["sex"]}})
    return [sae.run(write_pipeline(folder, frames, **change)) for change in changes]


@pytest.fixture(params=["sqlite", "postgres"])
def database(request, tmp_path):
    """The settings of an empty destination, and a function that queries it."""
    if request.param == "sqlite":
        address, connect = str(tmp_path / "map.db"), sqlite3.connect
    else:
        address, connect = request.getfixturevalue("server").address, psycopg.connect

    def query(sql):
        with closing(connect(address)) as connection:
            cursor = connection.execute(sql)
            names = [column[0] for column in cursor.description or ()]
            rows = cursor.fetchall() if names else []
            connection.commit()
        return pd.DataFrame(rows, columns=names)

    query(f"drop table if exists {QUOTED}")
    query(f'drop table if exists {QUOTED[:-1]}_runs"')
    return DeliverySettings(**{request.param: address}, table=TABLE), query


def released(run):
    return pd.read_parquet(run.path / "release" / "estimates.parquet")


def test_each_run_is_loaded_once_however_often_it_is_sent(runs, database):
    settings, query = database
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda run: deliver(run, settings), [runs[0], runs[0], runs[0], runs[1]]))
    loaded = query(f"select * from {QUOTED}")
    for run in runs:
        expected = released(run)
        found = loaded.loc[loaded["run_id"] == run.id, expected.columns]
        assert sorted(found.to_csv(index=False).splitlines()) == sorted(
            expected.to_csv(index=False).splitlines()
        )
    log = query(f'select run_id, n_rows from {QUOTED[:-1]}_runs"')
    assert dict(log.to_numpy()) == {run.id: len(released(run)) for run in runs}


def test_a_load_that_fails_halfway_changes_nothing(runs, database):
    settings, query = database
    query(f"create table {QUOTED} (run_id text, model text check (model != 'main'))")
    query(f"insert into {QUOTED} values ('{runs[0].id}', 'earlier')")
    with pytest.raises(OutputError, match="nothing of it was loaded"):
        deliver(runs[0], settings)
    assert query(f"select * from {QUOTED}").to_numpy().tolist() == [[runs[0].id, "earlier"]]


def test_delivery_is_retried_alone_after_the_database_was_down(server, tmp_path, monkeypatch):
    monkeypatch.setenv("MAP_DATABASE", server.address)
    path = write_pipeline(tmp_path, delivery={"postgres": "${MAP_DATABASE}"})
    server.stop()
    try:
        with pytest.raises(OutputError, match="sae deliver") as failure:
            sae.run(path)
    finally:
        server.start()
    run = open_run(path)
    assert run.status == "published"
    deliver_command(path)
    with psycopg.connect(server.address) as connection:
        counts = connection.execute("select run_id, count(*) from estimates group by 1").fetchall()
    assert counts == [(run.id, len(released(run)))]
    assert postgres.PASSWORD not in str(failure.value)
    for file in filter(Path.is_file, run.path.rglob("*")):
        assert postgres.PASSWORD.encode() not in file.read_bytes()


@pytest.mark.parametrize(
    "address",
    [
        "postgresql://sae:wrong-Pa55@127.0.0.1:{port}/postgres",
        "postgresql://sae:wrong%zzPa55@127.0.0.1:{port}/postgres",
        "host=127.0.0.1 port={port} user=sae password=wrong-Pa55",
    ],
)
def test_a_refused_password_is_not_shown(runs, server, address):
    with pytest.raises(OutputError) as failure:
        deliver(runs[0], DeliverySettings(postgres=address.format(port=server.port)))
    assert "Pa55" not in str(failure.value)
