"""Reads one record of a CSPro database (.csdb), as the same data in a text file would be read.

It is a SQLite file with a table for each record, and one for the id items of each level.
"""

import re
import sqlite3
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from sae.errors import listed
from sae.readers.formats.cspro import parse_dictionary
from sae.readers.formats.databases import open_sqlite
from sae.readers.formats.described import chosen_record, read_dictionary, take_labels
from sae.readers.formats.dictionaries import Item
from sae.readers.missing import without_missing
from sae.readers.names import identifier
from sae.readers.part import Part, cell_text, rows_per_chunk

# Special values that the dictionary gives no code are kept as numbers above this.
_SPECIAL = 1e49


class CsproDatabasePart(Part):
    def open(self) -> pa.Schema:
        with open_sqlite(self.file.path) as database:
            if not _columns(database, "cases"):
                raise self.fault('is not a CSPro database. Set `format` to "sqlite".')
            if not _columns(database, "level-1"):
                raise self.fault(
                    "is a database of an old CSPro, which has no table for each record. Export "
                    "it with CSPro as a text file, and set `dictionary`."
                )
            if self.options.dictionary is not None:
                dictionary = read_dictionary(self.options.dictionary)
            else:
                (text,) = database.execute("select dictionary from meta").fetchone()
                dictionary = parse_dictionary(text.removeprefix("\ufeff"))
            record = chosen_record(self, dictionary)
            self.rows, stored = _joined(database, record.lower())
        self.items = dictionary.records[record][1]
        if lacking := [item.name for item in self.items if item.name.lower() not in stored]:
            raise self.fault(
                f"lacks the items {listed(lacking)} of its dictionary. Leave `dictionary` out, "
                "to use the one in the file."
            )
        self.stored = [stored[item.name.lower()] for item in self.items]
        take_labels(self, self.items)
        return pa.schema((item.name, _type(item)) for item in self.items)

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        columns = ", ".join(self.stored[position] for position in positions)
        with open_sqlite(self.file.path) as database:
            cursor = database.execute(f"select {columns} from {self.rows}")
            while rows := cursor.fetchmany(rows_per_chunk(len(positions)) // 4):
                yield list(map(self._column, zip(*rows, strict=True), positions))
            n_deleted, n_partial = database.execute(
                "select total(deleted), total(not deleted and partial_save_mode <> '') from cases"
            ).fetchone()
        self.detected["deleted_cases"] = int(n_deleted)
        if n_partial:
            self.notes.append(
                f"{self.file.name}: {n_partial:,.0f} of its cases were saved before the interview "
                "ended. They are read like the others."
            )

    def _column(self, cells: Sequence[Any], position: int) -> pa.Array:
        item = self.items[position]
        if item.is_right_aligned:
            cells = [c if isinstance(c, int | float) and c < _SPECIAL else None for c in cells]
        else:
            cells = list(map(cell_text, cells))
        values = pa.array(cells, _type(item))
        return without_missing(values, item.missing_codes(), self.missing[position])


def _type(item: Item) -> pa.DataType:
    # CSPro's own numbers are doubles, of at most 15 digits.
    return pa.float64() if item.is_right_aligned else pa.string()


def _columns(database: sqlite3.Connection, table: str) -> list[str]:
    return [name for (name,) in database.execute("select name from pragma_table_info(?)", [table])]


def _joined(database: sqlite3.Connection, record: str) -> tuple[str, dict[str, str]]:
    """Return the SQL for a record's rows in their order, and for each item by its name."""
    tables, stored, joins = [record], {}, identifier(record)
    for table in tables:
        others = _columns(database, table)[1:]
        for name in others:
            item = re.sub(r"\((\d+)\)$", r"_\1", name.lower())
            stored[item] = f"{identifier(table)}.{identifier(name)}"
        # The second column leads to the level above, and from the first level to the case.
        if others and others[0] != "case-id":
            tables.append(others[0].removesuffix("-id"))
            joins += f" join {identifier(tables[-1])} using ({identifier(others[0])})"
    order = ", ".join(f"{identifier(table)}.rowid" for table in reversed(tables))
    cases = 'join cases on cases.id = "level-1"."case-id" where not cases.deleted'
    return f"{joins} {cases} order by cases.file_order, {order}", stored
