"""Finds the columns of a source that a user's expressions and SQL use."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import duckdb

from sae.readers.names import find, folded

# Each gives back one of the values of its first argument.
_PICKERS = {"min", "max", "first", "last", "any_value", "mode"}
_PICKERS |= {"arg_min", "arg_max", "min_by", "max_by", "nullif"}


def columns_in(expression: str, columns: Sequence[str]) -> list[str] | None:
    """Return the names that an expression uses, or None if it is not one expression.

    A column's own name is never parsed, so `avg.ed`, `hh size` and `order` need no quotes.

    >>> columns_in("INCOME / n", ["income", "members"]), columns_in("a b c", ["a b c"])
    (['income', 'n'], ['a b c'])
    """
    if (column := find(expression, columns)) is not None:
        return [column]
    statements = _parsed(f"select ({expression}\n)")
    if len(statements) != 1 or len(statements[0]["node"].get("select_list", [])) != 1:
        return None
    return list(dict.fromkeys(find(name, columns) or name for name in _references(statements)))


def _parsed(sql: str) -> list[Any]:
    with duckdb.cursor() as parser:
        parser.execute("select json_serialize_sql(?)", [sql])
        return list(json.loads(parser.fetchall()[0][0]).get("statements", []))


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


def origins_of(sql: str, columns: Sequence[str]) -> dict[str, set[str]]:
    """Return the folded names of the columns whose values a query's columns hold unchanged.

    >>> origins_of("select max(p.sex) as head, age + 1 as age, id from p", ["head", "age", "id"])
    {'head': {'sex'}, 'age': set(), 'id': {'id'}}
    """
    definitions = defaultdict(set)
    for name, origin in _aliases(_parsed(sql)):
        definitions[folded(name)].add(origin and folded(origin))

    def origins(name: str | None, seen: frozenset[str]) -> set[str | None]:
        if name is None or name in seen or name not in definitions:
            return {name}
        return set().union(*(origins(origin, seen | {name}) for origin in definitions[name]))

    found = {column: origins(folded(column), frozenset()) for column in columns}
    return {c: set() if None in names else set(filter(None, names)) for c, names in found.items()}


def reads_files(sql: str) -> bool:
    """Return whether a query opens a file by itself.

    >>> [reads_files(f"from {table}") for table in ("'a.csv'", "read_csv('a')", "survey")]
    [True, True, False]
    """
    for node in _nodes(_parsed(sql)):
        if node.get("type") == "BASE_TABLE" and "." in node["table_name"]:
            return True
        if re.fullmatch(r"read_\w+|\w+_scan", node.get("function_name", "")):
            return True
    return False


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
        tree = list(tree.values())
    if isinstance(tree, list):
        for child in tree:
            yield from _nodes(child)


def _aliases(tree: Any) -> Iterator[tuple[str, str | None]]:
    """Yield each name that a query gives, with the column that it stands for, if any."""
    for node in _nodes(tree):
        named = (item for item in node.get("select_list", []) if item.get("alias"))
        yield from ((item["alias"], _origin(item)) for item in named)
        yield from ((item["key"], _origin(item["value"])) for item in node.get("replace_list", []))
        yield from ((item["value"], item["key"]["column"]) for item in node.get("rename_list", []))


def _origin(node: dict[str, Any]) -> str | None:
    match node:
        case {"class": "COLUMN_REF", "column_names": [*_, name]}:
            return str(name)
        case {"class": "CAST", "child": inner}:
            return _origin(inner)
        case {"function_name": function, "arguments": [first, *_]} if function in _PICKERS:
            return _origin(first["expression"])
        case {"case_checks": [only], "else_expr": {"literal": {"kind": "NULL_LITERAL"}}}:
            return _origin(only["then_expr"])
    return None
