"""Summarises a file's columns, and guesses from their names and values what they are for."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import duckdb

from sae.errors import InputError, listed
from sae.estimation.data.codes import number_key
from sae.estimation.data.matching import Labels
from sae.readers.casts import Casts
from sae.readers.limits import MAX_CATEGORIES
from sae.readers.options import ReadOptions
from sae.readers.reading import Reading
from sae.readers.source import Source

MAX_CELLS = 5_000_000
FEW_CATEGORIES = 20

# Names in the usual languages. Within each role, the likeliest comes first.
_NAMES = {
    "welfare": [
        r"welfare|eq_?income|(pc|percap\w*)_?(exp|cons|inc)\w*|ictpc",
        r"\w*(income|consum|expend|ingreso|gasto|revenu|depense|renda)\w*",
    ],
    "weight": [r"\w*(weight|wgt|wght)\w*|pw|wt|wta_\w+|factor\w*|fexp|pond\w*|peso|poids"],
    "size": [r"(hh_?|household_?)size|(n_?)?members|tam_?hog\w*|tot_integ|taille"],
    "count": [r"count|freq\w*"],
    "population": [r"(total_?)?pop(ulation)?|poblaci[oó]n", r"count|freq\w*"],
    "n_sample": [r"n|n_?sample|sample_?size"],
    "id": [r"(hh_?|household_?)?id|folio\w*"],
    "strata": [r"strat(a|um|e)\w*|estrato|est_dis"],
    "psu": [r"psu\w*|upm|cluster\w*|grappe"],
}
_LEVELS = [
    r"regi[oó]n|state|estado|ent|entidad|uf|oblast|governorate|adm(in)?1",
    r"prov|provinc(e|ia)|departe?a?mento?|county|adm(in)?2",
    r"district|distrito|mun|muni|municip[a-z]+|comm?un[ea]|canton|lga|adm(in)?3",
]
_VARIANCE = re.compile(r"var(?:iance)?_(.+)|(.+)_var(?:iance)?")
_ROWS_PER_PLACE = 5


@dataclass(frozen=True)
class ColumnProfile:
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

    def covers(self, other: "ColumnProfile") -> bool:
        """Return whether every category of another column is one of this one's."""
        return bool(other.codes) and (other.codes <= self.codes or other.names <= self.names)

    def is_apart_from(self, other: "ColumnProfile") -> bool:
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


def profile_columns(source: Source) -> tuple[list[ColumnProfile], list[str]]:
    """Return the profiles of a source's columns, and what reading them left in doubt."""
    columns = source.plain_columns() or source.columns
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        connection.execute("set temp_directory = ''; set enable_progress_bar = false")
        reading = source.load(connection, "head", columns, max_rows=MAX_CELLS // len(columns))
        casts = Casts(connection, "head", reading, ReadOptions())
        profiles = [_profile(connection, casts, reading, name) for name in columns]
    # A separator at the end of the header makes an empty column with no name.
    named = [p for p in profiles if p.n_distinct or not re.fullmatch(r"column_\d+", p.name)]
    return named, reading.notes


def _profile(
    connection: duckdb.DuckDBPyConnection, casts: Casts, reading: Reading, name: str
) -> ColumnProfile:
    try:
        number = casts.number(name) if casts.holds_numbers(name) else "null"
    except InputError:
        number = "null"
        reading.notes.append(
            f'The decimal mark of {name} is not clear. Set `decimal` to "." or ",".'
        )
    n_present, n_distinct, codes, has_fractions, low, mean, high = connection.execute(
        f"select count(code), count(distinct code), list(distinct code)[:{MAX_CATEGORIES}], "
        "bool_or(x <> trunc(x)), min(x), avg(x), max(x) "
        f"from (select {casts.code(name)} as code, {number}::double as x from head)"
    ).fetchall()[0]
    labels = Labels(reading.value_labels.get(name))
    codes = [code for code in codes if code is not None] if n_distinct < MAX_CATEGORIES else []
    return ColumnProfile(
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


class Pair(NamedTuple):
    """A column that both files have."""

    survey: ColumnProfile
    census: ColumnProfile


def likely(role: str, columns: Iterable[ColumnProfile]) -> list[str]:
    """Return the columns that may play a role, the likeliest first."""
    fitting = [column for column in columns if _can_play(role, column)]
    matches = (
        column.name
        for pattern in _NAMES[role]
        for column in fitting
        if re.fullmatch(pattern, column.name.casefold())
    )
    return list(dict.fromkeys(matches))


def likely_estimates(
    columns: Mapping[str, ColumnProfile],
) -> list[tuple[ColumnProfile, ColumnProfile]]:
    """Return each column that has its variance beside it, as published estimates do."""
    found = []
    for key, variance in columns.items():
        match = _VARIANCE.fullmatch(key)
        estimate = columns.get(match[1] or match[2]) if match else None
        if estimate and estimate.has_fractions and variance.span and variance.span[0] >= 0:
            found.append((estimate, variance))
    return found


def likely_levels(shared: Mapping[str, Pair]) -> list[str]:
    """Return the shared columns that look like places, coarse to fine."""
    codes = {
        name: pair.census
        for name, pair in shared.items()
        if not (pair.census.has_fractions or pair.census.n_missing or pair.survey.n_missing)
    }
    levels = []
    for level in _LEVELS:
        pattern = f"((id|cod|code|cve)_?)?({level})(_?(id|code|name))?"
        levels += [name for name in codes if re.fullmatch(pattern, name.casefold())][:1]
    if levels:
        return levels
    names = [
        (column.n_distinct, name)
        for name, column in codes.items()
        if not column.is_quantity
        and FEW_CATEGORIES < column.n_distinct <= column.n_rows / _ROWS_PER_PLACE
    ]
    return [min(names)[1]] if names else []


def verdict(pair: Pair) -> str:
    """Return `numeric` or `categorical` for a usable covariate, or else what is in the way."""
    survey, census = pair
    if survey.n_missing or census.n_missing:
        return "has missing values"
    if survey.n_distinct < 2 or census.n_distinct < 2:
        return "is constant"
    if survey.is_quantity and census.is_quantity:
        is_id = census.is_unique and census.n_rows > MAX_CATEGORIES
        return "looks like an id" if is_id else "numeric"
    if census.n_distinct > FEW_CATEGORIES:
        return "has many categories"
    return "categorical" if survey.covers(census) else "has other categories in the census"


def _can_play(role: str, column: ColumnProfile) -> bool:
    if role == "id":
        return column.is_unique
    if role in ("strata", "psu"):
        return not column.n_missing
    return column.span is not None and (role == "welfare" or column.span[0] >= 0)
