"""Summarises the columns of a file, from its first rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import duckdb

from sae.errors import InputError, listed
from sae.estimation.codes import number_key
from sae.pipeline.harmonise.codes import Labels
from sae.readers.casts import Casts
from sae.readers.limits import MAX_CATEGORIES
from sae.readers.options import ReadOptions
from sae.readers.source import Reading, Source

MAX_CELLS = 5_000_000
FEW_CATEGORIES = 20


@dataclass(frozen=True)
class Profile:
    """One column. `codes` is empty past the limit on categories; `span` is min, mean and max."""

    name: str
    label: str
    n_rows: int
    n_missing: int
    n_distinct: int
    codes: frozenset[str]
    names: frozenset[str]  # the codes, or their labels where they have any
    span: tuple[float, float, float] | None
    has_fractions: bool

    @property
    def is_unique(self) -> bool:
        return self.n_distinct == self.n_rows and not self.has_fractions

    @property
    def is_quantity(self) -> bool:
        return self.span is not None and (self.names == self.codes or self.n_distinct <= 2)

    def covers(self, other: "Profile") -> bool:
        """Return whether every category of another column is one of this one's."""
        return bool(other.codes) and (other.codes <= self.codes or other.names <= self.names)

    def is_apart_from(self, other: "Profile") -> bool:
        """Return whether both columns' categories are known, and none is in both."""
        ours, theirs = self.codes | self.names, other.codes | other.names
        return bool(ours and theirs) and ours.isdisjoint(theirs)

    def __str__(self) -> str:
        if self.span is not None and self.is_quantity:
            low, mean, high = (f"{x:,.0f}" if abs(x) >= 1e4 else f"{x:.4g}" for x in self.span)
            summary = f"number, {low} to {high}, mean {mean}"
        elif 0 < self.n_distinct <= FEW_CATEGORIES:
            summary = f"category: {listed((code[:12] for code in sorted(self.names)), most=3)}"
        else:
            summary = f"text, {self.n_distinct:,} values"
        return summary + (f", {self.n_missing:,} missing" if self.n_missing else "")


def profile_columns(source: Source, columns: Sequence[str]) -> dict[str, Profile]:
    """Return the profiles of these columns, by the names given."""
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.execute("set temp_directory = ''; set enable_progress_bar = false")
        reading = source.load(connection, "head", columns, max_rows=MAX_CELLS // len(columns))
        casts = Casts(connection, "head", reading, ReadOptions())
        return {name: _profile(connection, casts, reading, name) for name in columns}


def _profile(
    connection: duckdb.DuckDBPyConnection, casts: Casts, reading: Reading, name: str
) -> Profile:
    try:
        number = casts.number(name) if casts.holds_numbers(name) else "null"
    except InputError:
        number = "null"
    n_present, n_distinct, codes, has_fractions, low, mean, high = connection.execute(
        f"select count(code), count(distinct code), list(distinct code)[:{MAX_CATEGORIES}], "
        "bool_or(x <> trunc(x)), min(x), avg(x), max(x) "
        f"from (select {casts.code(name)} as code, {number}::double as x from head)"
    ).fetchall()[0]
    labels = Labels(reading.value_labels.get(name))
    codes = [code for code in codes if code is not None] if n_distinct < MAX_CATEGORIES else []
    return Profile(
        name,
        reading.variable_labels.get(name, ""),
        reading.n_rows,
        reading.n_rows - n_present,
        n_distinct,
        frozenset(map(number_key, codes)),
        frozenset(number_key(labels.of(code) or code) for code in codes),
        None if low is None else (low, mean, high),
        bool(has_fractions),
    )
