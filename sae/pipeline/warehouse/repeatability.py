"""Asks DuckDB whether SQL gives the same result whenever the tables are the same.

DuckDB gives a syntax tree only for queries, and users also create and update tables. So this works
on its tokens, whatever their place: a doubt costs a stage done again, never a stale result.
"""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import pairwise, product

import duckdb

from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import identifier
from sae.pipeline.warehouse.tokens import Token, tokens_of

# Others reach files (copy, attach) or leave their mark on the connection alone (set).
_ON_TABLES = {"SELECT", "CREATE", "INSERT", "UPDATE", "DELETE", "MERGE_INTO", "ALTER", "DROP"}
_ON_TABLES |= {"MULTI", "TRANSACTION", "ANALYZE"}  # a pivot is of the type MULTI

# The catalogue does not say which table functions read files, so all but these are taken to.
_HARMLESS = {"range", "generate_series", "unnest", "repeat", "json_each", "json_tree", "histogram"}
_HARMLESS |= {"duckdb_tables", "duckdb_columns", "pragma_table_info"}
_HARMLESS |= {"error"}  # volatile only so that it is not evaluated early

# Grammar, which the catalogue does not list.
_CHANGING_WORDS = {"current_date", "current_time", "current_timestamp", "localtime"}
_CHANGING_WORDS |= {"localtimestamp", "tablesample"}
# What is temporary ends with the connection, so later stages would lack it after a reuse.
_CHANGING_PAIRS = {("using", "sample")}
_CHANGING_PAIRS |= {*product(("create", "replace", "local"), ("temp", "temporary"))}

# Operators and date parts have one form that depends on the time zone, hence `bool_and`. Of the
# functions that count from today, `age` alone also has a form that does not.
_FUNCTIONS = """
    select
        function_name,
        bool_or(function_type like 'table%' or stability = 'VOLATILE')
        or bool_and(stability != 'CONSISTENT') or function_name = 'age',
        string_agg(macro_definition, ' ')
    from duckdb_functions() where internal and function_name in ? group by function_name
"""


_END = Token("operator", ";")


def are_repeatable_scripts(warehouse: Warehouse, scripts: Iterable[str]) -> bool:
    """Like `are_repeatable`, for whole statements, which must also work on tables alone."""
    scripts = list(scripts)
    try:
        with _without_files().cursor() as parser:
            kinds = {each.type.name for sql in scripts for each in parser.extract_statements(sql)}
    except duckdb.Error:
        return False
    return kinds <= _ON_TABLES and are_repeatable(warehouse, scripts)


def are_repeatable(warehouse: Warehouse, texts: Iterable[str]) -> bool:
    """Return whether expressions or queries use no file, no clock and no random numbers."""
    tokens = [token for text in texts for token in (*tokens_of(text), _END)]
    pairs = [(first.text, second.text) for first, second in pairwise(tokens)]
    if _CHANGING_PAIRS.intersection(pairs) or any(each.text in _CHANGING_WORDS for each in tokens):
        return False
    if any(map(_is_taken_for_a_file, set(_dotted_names(tokens)))):
        return False
    called = {name for name, following in pairs if following == "("}
    return _are_stable(warehouse, called)


def _are_stable(warehouse: Warehouse, called: set[str]) -> bool:
    """The warehouse knows the extensions in use. A user's macro is judged where it is created."""
    seen = set(_HARMLESS)
    while new := called - seen:
        seen |= new
        for _, is_unstable, definition in warehouse.rows(_FUNCTIONS, [list(new)]):
            tokens = tokens_of(definition or "")
            if is_unstable or any(token.text in _CHANGING_WORDS for token in tokens):
                return False
            called |= {name.text for name, following in pairwise(tokens) if following.text == "("}
    return True


def _dotted_names(tokens: list[Token]) -> Iterator[str]:
    """Yield whatever could be a file's name: 'a.csv', "a.csv" and a.csv all are."""
    for before, token in pairwise([_END, *tokens]):
        if before.text.endswith("."):
            yield f"name.{token.text}"
            yield f"name.csv.{token.text}"  # as in a.csv.gz
        if "." in token.text and token.kind in ("string_const", "identifier"):
            yield token.text


@cache
def _is_taken_for_a_file(name: str) -> bool:
    """Where files are denied, DuckDB refuses a file's name, and merely fails to find any other."""
    try:
        with _without_files().cursor() as cursor:
            cursor.sql(f"from {identifier(name)}")
    except duckdb.Error as error:
        return not isinstance(error, duckdb.CatalogException)
    return True


@cache
def _without_files() -> duckdb.DuckDBPyConnection:
    return duckdb.connect(
        config={
            "enable_external_access": False,
            "autoinstall_known_extensions": False,
            "threads": 1,
        }
    )
