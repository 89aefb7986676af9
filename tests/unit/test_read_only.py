"""A finished run can be queried beside an analyst's own connection, and no query changes a file."""

import duckdb
import pytest

from sae import open_run
from sae.errors import InputError, SettingsError
from sae.pipeline.runs.output import Output
from tests.unit.output_folder import add_run

TOTAL = "select sum(x) as total from results.estimates"


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    output = Output(tmp_path_factory.mktemp("l'office"))
    path = output.folder(add_run(output)) / "warehouse.duckdb"
    path.unlink()
    with duckdb.connect(path) as connection:
        connection.execute(
            "create schema results; create table results.estimates as select 3 x, 1 as copy, "
            "2 as load"
        )
    return open_run(output.path)


@pytest.mark.parametrize("config", [{}, {"threads": 1}])
def test_an_analysts_connection_in_the_same_process_is_no_obstacle(run, config):
    with duckdb.connect(run.path / "warehouse.duckdb", read_only=True, config=config) as theirs:
        assert run.sql(TOTAL)["total"][0] == 3
        with run.connect() as ours:
            assert ours.sql(TOTAL).fetchall() == theirs.sql(TOTAL).fetchall() == [(3,)]


def test_ours_is_no_obstacle_to_an_analysts(run):
    with run.connect() as ours, duckdb.connect(run.path / "warehouse.duckdb", True) as theirs:
        assert ours.cursor().sql(TOTAL).fetchall() == theirs.sql(TOTAL).fetchall()


def test_a_connection_that_may_write_is_named(run):
    with duckdb.connect(run.path / "warehouse.duckdb"), pytest.raises(InputError, match="close it"):
        run.sql(TOTAL)


@pytest.mark.parametrize(
    "query",
    [
        "copy results.estimates to 'written'",
        "explain analyze copy (select 1) to 'written'",
        "select 'é'; EXPLAIN (ANALYZE) /* ) */ COPY/**/results.estimates TO 'written'",
        "explain analyse export database 'written'",
        "explain analyze attach 'written' as other (read_only false)",
        "prepare p as copy (select 1) to 'written'; execute p",
        "copy (pivot results.estimates on x) to 'written'",
        "with c as (copy (select 1) to 'written') from c",
        "pragma enable_profiling = 'json'; pragma profiling_output = 'written.json'; select 1",
        "set log_query_path = 'written'; select 1",
        "call enable_logging(storage = 'file', storage_path = 'written'); select 1",
        "set temp_directory = 'written'",
        "explain analyze insert into results.estimates (x) values (1)",
    ],
)
def test_no_query_writes(run, tmp_path, monkeypatch, query):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SettingsError):
        run.sql(query)
    assert not list(tmp_path.iterdir())


def test_queries_that_only_read_all_run(run, tmp_path):
    (tmp_path / "prices.csv").write_text("x,price\n3,7\n")
    for query, value in {
        "select max(copy) + load as export from results.estimates group by load": 3,
        "select 'copy a to b' -- copy a to b": "copy a to b",
        f"select price from results.estimates join '{tmp_path / 'prices.csv'}' using (x)": 7,
        "set threads = 1; set variable y = 2; use results; create temp table t as from estimates;"
        "select x * getvariable('y') from t": 6,
        "explain analyze from results.estimates": "analyzed_plan",
    }.items():
        assert run.sql(query).iloc[0, 0] == value


def test_a_large_query_spills_outside_the_run(run):
    spilling = """
        set threads = 1; set memory_limit = '20MB';
        create temp table large as select hash(range) from range(4000000);
        select path from duckdb_temporary_files()
    """
    with run.connect() as connection:
        paths = [*run.sql(spilling)["path"], *connection.execute(spilling).df()["path"]]
    assert len(paths) >= 2
    assert not [path for path in paths if "runs" in path]
