"""Loading a release into SQLite and into a real PostgreSQL server."""

import logging
import sqlite3
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import psycopg
import pytest
from hypothesis import example, given
from hypothesis import settings as examples
from hypothesis import strategies as st
from psycopg import sql

import sae
from sae import environment
from sae.cli.running import deliver as deliver_command
from sae.errors import OutputError
from sae.pipeline.delivery.database import deliver
from sae.pipeline.runs.opening import open_run
from sae.pipeline.settings.publishing import DeliverySettings
from tests.pipeline import postgres
from tests.pipeline.tiny import country, write_pipeline

pytestmark = pytest.mark.slow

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
    frames = [frame.replace({"state": {"north": "L'Aquila\"; --\\ Łódź"}}) for frame in country()]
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


def as_owner(server, statement, database="postgres"):
    with psycopg.connect(server.address, dbname=database, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


@pytest.fixture(scope="module")
def loader(server, runs):
    """A user, named as cloud services name them, who may only fill two tables that exist."""
    deliver(runs[0], DeliverySettings(postgres=server.address, table="filled"))
    as_owner(server, 'create user "a@b"; revoke create on schema public from public')
    as_owner(server, 'grant select, insert, delete on filled, filled_runs to "a@b"')

    def set_password(password):
        statement = sql.SQL('set password_encryption = md5; alter user "a@b" password {}')
        as_owner(server, statement.format(password))

    return set_password


@examples(max_examples=4)
@given(st.text(" @:/?#%&='\"\\[]+;é4", max_size=6).map("Zq{}qZ".format))
@example("Zq@x/y?z=qZ")
@example("Zq%40qZ")
@example("Zq 'x\\ qZ")
def test_any_password_logs_in_and_no_right_to_create_is_needed(server, runs, loader, password):
    loader(password)
    host, pairs = f"127.0.0.1:{server.port}/postgres", f"host=127.0.0.1 port={server.port} user=a@b"
    forms = [
        f"postgresql://a@b:{password}@{host}",
        f"postgresql://a%40b:{quote(password, safe='')}@{host}",
        f"postgres://{host}?password=${{MAP_PW}}&user=a@b",
        f"{pairs} password=${{MAP_PW}} dbname=postgres",
        "${MAP_ADDRESS}",
    ]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(environment, "_secrets", set())
        patch.setenv("MAP_PW", password)
        patch.setenv(
            "MAP_ADDRESS",
            psycopg.conninfo.make_conninfo(pairs, password=password, dbname="postgres"),
        )
        for address in forms:
            deliver(runs[0], DeliverySettings(postgres=address, table="filled"))
    assert as_owner(server, "select count(*) from filled") == [(len(released(runs[0])),)]


def test_a_password_in_the_pipeline_file_reaches_no_message_or_file(server, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "psycopg")
    address = f"postgresql://sae:Zqj@Zqj /Zqj%Zqj#@127.0.0.1:{server.port}/postgres"
    path = write_pipeline(tmp_path, delivery={"postgres": address})
    with pytest.raises(OutputError, match="password authentication failed") as failure:
        sae.run(path)
    assert "Zqj" not in f"{failure.value} {failure.value.__context__} {caplog.text}"
    run = open_run(path)
    assert run.manifest["settings"]["delivery"]["postgres"].startswith("postgresql://sae:***@127")
    for file in filter(Path.is_file, run.path.parent.parent.rglob("*")):
        assert b"Zqj@" not in file.read_bytes()
        assert b"%Zqj" not in file.read_bytes()


def test_names_are_limited_in_bytes(server, runs):
    for _ in range(2):
        deliver(runs[0], DeliverySettings(postgres=server.address, table="ж" * 29))
    assert len(as_owner(server, f"select * from {'ж' * 29}_runs")) == 1
    for table in ("ж" * 30, "ж" * 40, "ж" * 32 + ".a"):
        with pytest.raises(OutputError, match=r"63 bytes.*`table` needs a shorter name"):
            deliver(runs[0], DeliverySettings(postgres=server.address, table=table))


@pytest.mark.parametrize("encoding", ["WIN1252", "LATIN2", "SQL_ASCII"])
def test_text_arrives_whole_or_the_letter_that_cannot_is_named(server, runs, encoding):
    as_owner(
        server,
        f"create database \"{encoding}\" encoding '{encoding}' locale 'C' template template0",
    )
    address = server.address.removesuffix("postgres") + encoding
    if encoding == "WIN1252":
        with pytest.raises(OutputError, match=r"has no 'Ł'.*WIN1252.*encoding UTF8"):
            deliver(runs[0], DeliverySettings(postgres=address))
        assert as_owner(server, "select to_regclass('estimates')", encoding) == [(None,)]
    else:
        deliver(runs[0], DeliverySettings(postgres=address))
        with psycopg.connect(address, client_encoding="utf8") as connection:
            found = connection.execute("select state from estimates where state > ''").fetchall()
        assert {state for (state,) in found} == set(released(runs[0])["state"].dropna())


def test_a_table_from_before_the_column_withheld_needs_no_change(runs, tmp_path):
    settings = DeliverySettings.model_construct(sqlite=tmp_path / "old.db")
    deliver(runs[0], settings)
    with closing(sqlite3.connect(settings.sqlite, isolation_level=None)) as database:
        database.execute("alter table estimates drop column withheld")
        deliver(runs[0], settings)
        loaded = pd.read_sql("select * from estimates", database)
    assert list(loaded) == ["run_id", *released(runs[0]).columns.drop("withheld")]
    assert len(loaded) == len(released(runs[0]))
