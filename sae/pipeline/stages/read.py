"""Copies the columns that the pipeline file uses into `raw`, as they are."""

from collections.abc import Iterable

from sae.errors import InputError, SettingsError, suggestion
from sae.estimation.results import Note
from sae.pipeline.harmonising.inputs import Input, all_inputs
from sae.pipeline.harmonising.readings import raw_table, store_reading
from sae.pipeline.job import Job
from sae.pipeline.settings.sources import FileSettings
from sae.readers.expressions import columns_in, columns_mentioned
from sae.readers.names import find
from sae.readers.source import Source, open_source


def run(job: Job) -> None:
    for file in ("read/files", "read/labels", "read/missing_values"):
        job.warehouse.run(file)
    # Every header is checked before any rows are read, so that a misspelt name fails at once.
    planned = [plan for table in all_inputs(job.settings) for plan in _plans(job, table)]
    for table, source, columns in planned:
        reading = source.load(job.warehouse.connection, raw_table(table), columns)
        store_reading(job.warehouse, table.name, reading)
        for remark in reading.notes:
            job.note(Note("reading", remark))


def _plans(job: Job, main: Input) -> Iterable[tuple[Input, Source, list[str]]]:
    files = list(main.files.values())
    for table in (main, *files):
        source = open_source(table.source.path, table.source, scratch=job.scratch)
        if main.sql_file is None:
            columns = _columns_used(table, source)
        else:
            text = " ".join([main.sql(), *main.expressions.values()])
            columns = columns_mentioned(text, source.columns)
            for file in files if table is main else [table]:
                assert isinstance(file.source, FileSettings)
                columns += [_column(source, key, "`key`") for key in file.source.key]
        yield table, source, list(dict.fromkeys(columns))


def _columns_used(table: Input, source: Source) -> list[str]:
    columns = []
    for name, expression in table.given(source.columns).expressions.items():
        purpose = f"the {table.name}'s {name.lstrip('_')}"
        used = columns_in(expression, source.columns)
        if used is None and expression != name:
            raise SettingsError(
                f"{expression!r}, {purpose}, is neither a column of {source.files[0]} nor a DuckDB "
                f"expression. {suggestion(expression, source.columns)}"
            )
        # A name such as `2020` is a missing column, not a constant.
        names = [name] if used is None or expression == name else used
        columns += [_column(source, column, purpose) for column in names]
    return columns


def _column(source: Source, name: str, purpose: str) -> str:
    column = find(name, source.columns)
    if column is None:
        raise InputError(
            f"{source.files[0]}: has no column {name!r}, which is needed for {purpose}. "
            + suggestion(name, source.columns)
        )
    return column
