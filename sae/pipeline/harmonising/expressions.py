"""Finds the columns of a source that the pipeline file's expressions and SQL use."""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

import duckdb

from sae.readers.names import find, folded


def columns_in(expression: str, columns: Sequence[str]) -> list[str] | None:
    """Return the names that an expression uses, or None if it is not one expression.

    A column's own name is never parsed, so `avg.ed`, `hh size` and `order` need no quotes.

    >>> columns_in("INCOME / n", ["income", "members"]), columns_in("a b c", ["a b c"])
    (['income', 'n'], ['a b c'])
    """
    if (column := find(expression, columns)) is not None:
        return [column]
    with duckdb.cursor() as parser:
        parser.execute("select json_serialize_sql(?)", [f"select ({expression}\n)"])
        statements = json.loads(parser.fetchall()[0][0]).get("statements", [])
    if len(statements) != 1 or len(statements[0]["node"].get("select_list", [])) != 1:
        return None
    return list(dict.fromkeys(find(name, columns) or name for name in _references(statements)))


def _references(node: Any) -> Iterator[str]:
    if isinstance(node, list):
        for child in node:
            yield from _references(child)
    elif isinstance(node, dict):
        if node.get("class") == "COLUMN_REF":
            yield ".".join(node["column_names"])
        elif node.get("class") == "LAMBDA":
            yield from set(_references(node["expr"])) - set(_references(node["lhs"]))
        else:
            yield from _references(list(node.values()))


def columns_mentioned(sql: str, columns: Sequence[str]) -> list[str]:
    """Return the columns that a text may use: all of them, if it picks columns unnamed.

    >>> columns_mentioned("select max(Age) from roster using (hh)", ["hh", "age", "sex", "a"])
    ['hh', 'age']
    """
    text = folded(sql)
    if re.search(r"\bcolumns\s*\(|\bnatural\s", text):
        return list(columns)
    text += " " + text.replace('""', '"')
    return [
        column
        for column in columns
        if folded(column) in text and re.search(rf"(?<!\w){re.escape(folded(column))}(?!\w)", text)
    ]
