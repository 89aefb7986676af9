"""Keeps what reading found in the warehouse, and gives it back to later stages."""

import json
from typing import Any

import pandas as pd

from sae.pipeline.harmonise.inputs import Input
from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import identifier
from sae.readers.casts import Casts
from sae.readers.part import cell_text
from sae.readers.source import Reading


def raw_table(table: Input) -> str:
    return f"raw.{identifier(table.name)}"


def store_reading(warehouse: Warehouse, source: str, reading: Reading) -> None:
    files = [
        (source, number, file.pop("file"), file.pop("n_rows"), json.dumps(file))
        for number, file in enumerate(map(dict, reading.detected["files"]), start=1)
    ]
    labels: list[tuple[Any, ...]] = [
        (source, column, None, label) for column, label in reading.variable_labels.items()
    ]
    labels += [
        (source, column, cell_text(code), label)
        for column, by_code in reading.value_labels.items()
        for code, label in by_code.items()
    ]
    missing = [
        (source, column, spelling, n_rows)
        for column, counts in reading.missing.items()
        for spelling, n_rows in counts.items()
    ]
    for table, rows in (
        ("meta.files", files),
        ("meta.labels", labels),
        ("audit.missing_values", missing),
    ):
        if rows:
            warehouse.store(table, pd.DataFrame(rows, columns=warehouse.columns(table)))


def detected(warehouse: Warehouse) -> dict[str, list[dict[str, Any]]]:
    """Return how each source's files were read, for the manifest."""
    found: dict[str, list[dict[str, Any]]] = {}
    query = "select source, file, n_rows, detected from meta.files order by source, position"
    for source, file, n_rows, details in warehouse.rows(query):
        found.setdefault(source, []).append({"file": file, "n_rows": n_rows} | json.loads(details))
    if warehouse.has("meta", "decimal_marks"):
        for source, column, mark in warehouse.rows("from meta.decimal_marks order by all"):
            for file in found[source]:
                file.setdefault("decimal", {})[column] = mark
    return found


def stored_reading(warehouse: Warehouse, table: Input) -> Reading:
    files = detected(warehouse)[table.name]
    reading = Reading({file["file"]: file["n_rows"] for file in files}, {"files": files})
    query = "select column_name, code, label from meta.labels where source = ? and code is not null"
    for column, code, label in warehouse.rows(query, [table.name]):
        reading.value_labels.setdefault(column, {})[code] = label
    return reading


def raw_casts(warehouse: Warehouse, table: Input) -> Casts:
    reading = stored_reading(warehouse, table)
    return Casts(warehouse.connection, raw_table(table), reading, table.source)


def store_decimal_marks(warehouse: Warehouse, table: Input, casts: Casts) -> None:
    for column, mark in casts.decimals.items():
        warehouse.connection.execute(
            "insert into meta.decimal_marks select ?, ?, ? except from meta.decimal_marks",
            [table.name, column, mark],
        )
