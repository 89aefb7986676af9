"""SQL that could give another result on the same tables is told from SQL that cannot."""

import pytest

from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.repeatability import are_repeatable, are_repeatable_scripts
from sae.pipeline.warehouse.templates import Templates


@pytest.fixture(scope="module")
def warehouse():
    return Warehouse(":memory:", Templates())


@pytest.mark.parametrize(
    "sql",
    [
        "select age, a is distinct from 'b' from harmonised.census",
        "select year(born) + 1, date_diff('year', born, counted), 'é 1.5' from staged.people as p",
        "-- from 'prices.csv', as of now()\nselect 'random()' /* current_date */",
        "select error('Two heads.') from range(3), unnest([1]) join b using (sample)",
        "create table a as pivot b on c; update a set x = nullif(x, 9); drop table a",
        "insert into audit.checks (stage) values ('a'); comment on table a is 'Ours.'",
        "create table temp as select 1 as temp",
        "create macro read_age(born) as 2020 - born",
    ],
)
def test_sql_on_tables_alone_is_repeatable(warehouse, sql):
    assert are_repeatable_scripts(warehouse, [sql])


@pytest.mark.parametrize(
    "sql",
    [
        "from read_csv('prices.csv')",
        "from READ_TEXT /* why */ ('prices')",
        "select * from a join 'prices.csv' using (state)",
        "select * from a, 'précios.csv'",
        'from "prices.parquet"',
        "from prices.csv",
        "from prices.csv.gz",
        "from 'prices.xlsx'",
        "from 'prices/*.jsonl'",
        "delete from a using 'gone.tsv' as g where a.id = g.id",
        "from parquet_metadata('prices')",
        "from query('fr' || 'om prices')",
        "copy a from 'prices'",
        "attach 'prices' as p",
        "set variable price = 1",
        "create temp table prices as select 1",
        "CREATE OR REPLACE TEMPORARY MACRO round(x) as x",
        "select year(current_date) - born",
        "select age(born)",
        "select ago(interval 1 year)",
        "select transaction_timestamp()",
        "select random()",
        'create macro noise() as "Random"()',
        "from a using sample 10",
        "from a tablesample 10%",
        "not SQL at all",
    ],
)
def test_sql_that_looks_outside_the_tables_is_not(warehouse, sql):
    assert not are_repeatable_scripts(warehouse, ["select 1", sql])


def test_an_expression_may_be_any_name_of_a_column(warehouse):
    assert are_repeatable(warehouse, ["avg.ed", "hh size", "age", "(null)", "l'âge", 'a"b.c'])
    assert not are_repeatable(warehouse, ["l'âge", "year(today()) - born"])
    assert not are_repeatable(warehouse, ["income / (select index from 'prices.csv')"])
