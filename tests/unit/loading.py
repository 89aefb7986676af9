"""Loads a file into one table, for the tests of the readers."""

from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from sae.readers.casts import Casts
from sae.readers.options import ReadOptions
from sae.readers.source import open_source

DATABASE = duckdb.connect(config={"threads": 1})


def load(path, columns=None, codes=(), **options):
    options = ReadOptions(**options)
    with TemporaryDirectory() as scratch:
        source = open_source(Path(path), options, scratch=Path(scratch))
        reading = source.load(DATABASE, "loaded", columns or source.columns)
    return reading, Casts(DATABASE, "loaded", reading, options, codes)


def values(expression):
    query = f"select {expression} from loaded order by _row"
    return [row[0] for row in DATABASE.sql(query).fetchall()]


def numbers(path, column="x", **options):
    return values(load(path, **options)[1].number(column))


def saved(folder, content, name="data.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name
