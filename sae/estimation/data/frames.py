"""Turns data frames into what the estimators are given, refusing values they cannot use."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BaseModel, ValidationError

from sae.errors import InputError, SettingsError, listed, suggestion
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.codes import rank_codes
from sae.estimation.data.grouping import combine_codes
from sae.estimation.data.inputs import (
    COUNT,
    OBSERVED,
    PLACE,
    SIZE,
    SURVEY_ROW,
    Batch,
    Census,
    Survey,
)
from sae.estimation.indicators.definitions import LineSpec, UserFunction, build_indicators
from sae.estimation.indicators.measures import resolve_lines
from sae.estimation.targets import NATIONAL, Geography, Targets

Settings = TypeVar("Settings", bound=BaseModel)
Lines = float | Mapping[str, Any]  # one amount, or each line by name as in a pipeline file

_RESULT_COLUMNS = (
    *("level", "indicator", "line", "estimate", "mse", "cv", "lower", "upper"),
    *("n_sample", "population", NATIONAL),
)


def names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return one name or several as a tuple without repeats."""
    try:
        return tuple(
            dict.fromkeys([given] if isinstance(given, str) else () if given is None else given)
        )
    except TypeError:
        raise SettingsError(f"Expected a name or a list of names, not {given!r}.") from None


def validated(model: type[Settings], given: Any, what: str) -> Settings:
    """Return the settings, or raise one error that lists every fault."""
    try:
        return model.model_validate(given)
    except ValidationError as error:
        faults = []
        for fault in error.errors():
            key = ".".join(map(str, fault["loc"]))
            message = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "extra_forbidden":
                message = f"there is no such option. {suggestion(key, model.model_fields)}"
            faults.append(f"{key}: {message}" if key else message)
        raise SettingsError(f"Cannot use {what}. " + "; ".join(faults)) from None


@dataclass(frozen=True)
class Columns:
    """Reads complete columns of a data frame. `source` names it in messages."""

    frame: pd.DataFrame
    source: str

    def __post_init__(self) -> None:
        if not isinstance(self.frame, pd.DataFrame):
            raise InputError(
                f"The {self.source} must be a pandas data frame, not {type(self.frame).__name__}."
            )
        if len(self.frame) == 0:
            raise InputError(f"The {self.source} has no rows.")

    def is_numeric(self, name: str) -> bool:
        return pd.api.types.is_numeric_dtype(self._column(name))

    def numbers(self, name: str, sign: Literal["positive", "zero or more"] | None = None) -> Floats:
        if not self.is_numeric(name):
            raise InputError(
                f"The {self.source}'s column {name!r} must hold numbers, but its type is "
                f"{self.frame[name].dtype}. Convert it with pandas.to_numeric."
            )
        values = self.frame[name].to_numpy(dtype=np.float64, na_value=np.nan)
        self._refuse(name, ~np.isfinite(values), "missing or infinite")
        if sign is not None:
            self._refuse(name, values <= 0 if sign == "positive" else values < 0, f"not {sign}")
        return values

    def codes(self, name: str) -> tuple[Ints, list[str]]:
        """Return each row's position among the column's sorted values, and those as text."""
        codes, values = self._factorised(name)
        positions, labels = rank_codes(pd.Series(values))
        return positions[codes], labels

    def text(self, name: str) -> pd.api.extensions.ExtensionArray:
        codes, values = self._factorised(name)
        return values.take(codes)

    def _factorised(self, name: str) -> tuple[Ints, pd.api.extensions.ExtensionArray]:
        codes, values = pd.factorize(self._column(name))
        self._refuse(name, codes < 0, "missing")
        return codes, pd.array(list(map(_as_text, values)), dtype="str")

    def _column(self, name: str) -> pd.Series:
        if not isinstance(name, Hashable):
            kind = type(name).__name__
            raise SettingsError(
                f"Expected the name of a column of the {self.source}, not a {kind}."
            )
        if name not in self.frame.columns:
            hint = suggestion(str(name), map(str, self.frame.columns))
            raise InputError(f"The {self.source} has no column {name!r}. {hint}")
        column = self.frame[name]
        if column.ndim > 1:
            raise InputError(f"The {self.source} has several columns {name!r}. Keep only one.")
        return column

    def _refuse(self, name: str, is_bad: NDArray[np.bool_], fault: str) -> None:
        if is_bad.any():
            raise InputError(
                f"The {self.source}'s column {name!r} is {fault} in {is_bad.sum():,} of its rows "
                f"(index {listed(self.frame.index[is_bad], most=5)}). Mend or drop those rows."
            )


def _as_text(value: object) -> str:
    """Write 5, 5.0 and "5" alike, as the same code is often typed differently in two files."""
    is_whole_float = isinstance(value, float | np.floating) and float(value).is_integer()
    return f"{value:.0f}" if is_whole_float else str(value)


def geography_from(area: str, levels: Sequence[str] | None = None) -> Geography:
    geography = Geography(names(levels) or (area,), area)
    if area not in geography.levels:
        raise SettingsError(
            f"The area {area!r} must be among `levels`: {listed(geography.levels)}."
        )
    return geography


def line_specs(lines: Lines | None) -> dict[str, LineSpec]:
    """Return the lines by name. A bare amount is named ``line``."""
    named = lines if isinstance(lines, Mapping) else {} if lines is None else {"line": lines}
    return {
        name: validated(LineSpec, float(s) if _is_number(s) else s, f"the line {name!r}")
        for name, s in named.items()
    }


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def targets_from(
    survey: Survey,
    geography: Geography,
    *,
    indicators: Sequence[str],
    lines: Mapping[str, LineSpec],
    functions: Mapping[str, UserFunction] | None = None,
    report: Sequence[str] | None = None,
    by: Sequence[str] = (),
) -> Targets:
    levels = geography.path(geography.area) if report is None else names(report)
    if unknown := set(levels) - {NATIONAL, *geography.levels}:
        raise SettingsError(f"`report` names {listed(sorted(unknown))}, which `levels` does not.")
    keys = (*geography.levels, *names(by))
    if taken := {key for key in keys if key in _RESULT_COLUMNS or keys.count(key) > 1}:
        raise SettingsError(
            f"The estimates would have two columns {listed(sorted(taken))}. "
            "Give each level and each `by` column a name of its own."
        )
    if functions and not (
        isinstance(functions, Mapping) and all(map(callable, functions.values()))
    ):
        raise SettingsError("`functions` must map names to functions of welfare and weights.")
    if taken := set(names(indicators)) & set(functions or {}):
        raise SettingsError(f"`functions` repeats the indicator {listed(taken)}. Rename it.")
    built = build_indicators(names(indicators), resolve_lines(lines, survey), functions)
    if not built:
        raise SettingsError("`indicators` is empty. Name at least one.")
    return Targets(geography, tuple(n for n in geography.levels if n in levels), built, names(by))


def survey_from_frame(
    frame: pd.DataFrame,
    *,
    welfare: str,
    text: Sequence[str],
    numeric: Sequence[str] = (),
    positive: Sequence[str] = (),
    weight: str | None = None,
    size: str | None = None,
    strata: Sequence[str] = (),
    psu: Sequence[str] = (),
) -> Survey:
    """Return the survey. `text` names levels and categories, `positive` lines and the like.

    `strata` and `psu` are the columns that together identify one.
    """
    columns = Columns(frame, "survey")
    units = {
        **{name: columns.numbers(name) for name in numeric},
        **{name: columns.numbers(name, "positive") for name in positive},
        **{name: columns.text(name) for name in text},
    }
    design = [columns.codes(name)[0] for name in (*strata, *psu)]
    return Survey(
        units=pd.DataFrame(units, index=pd.RangeIndex(len(frame))),
        welfare=columns.numbers(welfare),
        size=np.ones(len(frame)) if size is None else columns.numbers(size, "positive"),
        weight=None if weight is None else columns.numbers(weight, "positive"),
        strata=combine_codes(design[: len(strata)]) if strata else None,
        psu=combine_codes(design) if psu else None,
    )


@dataclass(frozen=True)
class ArrayPart:
    """Whole areas held in memory, in order of place."""

    columns: Batch
    batch_rows: int = 2**16

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for start in range(0, len(self.columns[PLACE]), self.batch_rows):
            yield {name: self.columns[name][start : start + self.batch_rows] for name in columns}


def census_from_frame(
    frame: pd.DataFrame,
    geography: Geography,
    *,
    numeric: Sequence[str] = (),
    positive: Sequence[str] = (),
    categorical: Sequence[str] = (),
    size: str | None = None,
    count: str | None = None,
    survey_row: Ints | None = None,
    survey: Survey | None = None,
    part_rows: int = 2**17,
) -> Census:
    """Return the census. With `survey_row` (-1 where not sampled) it is linked to `survey`."""
    columns = Columns(frame, "census")
    levels = {name: columns.codes(name) for name in geography.levels}
    categories = {name: levels.get(name) or columns.codes(name) for name in categorical}
    arrays: dict[str, NDArray[Any]] = {
        **{name: columns.numbers(name) for name in numeric},
        **{name: columns.numbers(name, "positive") for name in positive},
        **{name: codes for name, (codes, _) in categories.items()},
        PLACE: combine_codes([codes for codes, _ in levels.values()]),
        SIZE: np.ones(len(frame)) if size is None else columns.numbers(size, "positive"),
        COUNT: np.ones(len(frame)) if count is None else columns.numbers(count, "zero or more"),
    }
    if not arrays[COUNT].any():
        raise InputError(f"The census's column {count!r} is zero in every row. Mend the counts.")
    if survey_row is not None and survey is not None:
        arrays[SURVEY_ROW] = survey_row
        arrays[OBSERVED] = np.where(survey_row < 0, np.nan, survey.welfare[survey_row])
    order = np.argsort(arrays[PLACE], kind="stable")
    if (np.diff(arrays[PLACE]) < 0).any():
        arrays = {name: values[order] for name, values in arrays.items()}
    starts = np.flatnonzero(np.diff(arrays[PLACE], prepend=-1))
    places = {name: codes[order[starts]] for name, (codes, _) in levels.items()}
    areas = combine_codes([places[name] for name in geography.path(geography.area)])
    area_starts = starts[np.diff(areas, prepend=-1) > 0]
    cuts = [*area_starts[np.diff(area_starts // part_rows, prepend=-1) > 0], len(frame)]
    return Census(
        places=pd.DataFrame(
            {name: pd.array(levels[name][1], dtype="str").take(at) for name, at in places.items()}
        ),
        categories={name: labels for name, (_, labels) in categories.items()},
        parts=[
            ArrayPart({name: values[start:stop] for name, values in arrays.items()})
            for start, stop in pairwise(cuts)
        ],
        n_rows=len(frame),
        is_linked=SURVEY_ROW in arrays,
    )


def link_by_id(survey: pd.DataFrame, census: pd.DataFrame, column: str) -> Ints:
    """Return each census row's position in the survey, or -1."""
    sampled = pd.Index(Columns(survey, "survey").text(column))
    everyone = pd.Index(Columns(census, "census").text(column))
    for source, ids in (("survey", sampled), ("census", everyone)):
        if ids.has_duplicates:
            raise InputError(
                f"The {source}'s id {column!r} repeats in {ids.duplicated().sum():,} rows. "
                "Give every unit an id of its own."
            )
    return sampled.get_indexer(everyone)


def append_sample(
    census: pd.DataFrame,
    survey: pd.DataFrame,
    rows: Ints,
    columns: Sequence[str],
    count: str | None,
) -> tuple[pd.DataFrame, Ints]:
    """Add the survey's `rows` to a census of those not sampled, and return the link too."""
    sampled = survey.iloc[rows][list(columns)].assign(**dict.fromkeys(names(count), 1.0))
    whole = pd.concat([census[list(sampled.columns)], sampled])
    return whole, np.concatenate([np.full(len(census), -1), rows])
