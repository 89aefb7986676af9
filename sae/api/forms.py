"""Data frames with a row per person, with imputations, or with replicate weights."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sae.api.arguments import Names, names, validated
from sae.errors import SettingsError
from sae.estimation.data.arrays import Floats
from sae.estimation.data.census_parts import share_columns
from sae.estimation.data.frames import Columns, as_text
from sae.estimation.data.grouping import rank_rows
from sae.estimation.data.households import (
    Households,
    household_notes,
    merge_persons,
    plain_tally,
    size_notes,
    traits,
)
from sae.estimation.data.inputs import SHARE, SIZE, Survey
from sae.estimation.data.layout import ImputationWeights, Layout, form_faults
from sae.estimation.data.replicates import FACTOR, ReplicateSettings
from sae.estimation.data.survey_forms import (
    CensusTotals,
    SurveyUnits,
    completed,
    survey_units,
)

Household = Names | Mapping[str, Names]  # the same columns in both frames, or each frame's own
ReplicateWeights = Mapping[str, Any]  # the keys of a pipeline file's `replicate_weights`


@dataclass(frozen=True)
class Forms:
    """The arguments that say how the frames hold their units."""

    welfare: tuple[str, ...]
    households: Mapping[str, tuple[str, ...]]
    imputation: str | None
    imputation_weights: ImputationWeights | None
    replicate_weights: ReplicateSettings | None

    @classmethod
    def of(
        cls,
        welfare: Names,
        weight: str | None,
        household: Household | None,
        imputation: str | None,
        imputation_weights: ImputationWeights | None,
        replicate_weights: ReplicateWeights | None,
    ) -> "Forms":
        sources = ("survey", "census")
        given = household if isinstance(household, Mapping) else dict.fromkeys(sources, household)
        if not given.keys() <= {*sources}:
            raise SettingsError('The keys of `household` are "survey" and "census".')
        columns: Any = tuple(welfare) if isinstance(welfare, list | tuple) else (welfare,)
        is_replicated = replicate_weights is not None
        if faults := list(
            form_faults(columns, weight, imputation, imputation_weights, is_replicated)
        ):
            raise SettingsError(" ".join(faults))
        return cls(
            columns,
            {source: names(given.get(source)) for source in sources},
            imputation,
            imputation_weights,
            validated(ReplicateSettings, replicate_weights) if is_replicated else None,
        )

    def size_in(self, frame: pd.DataFrame, source: str, size: str | None) -> str | None:
        """A frame of persons needs no column of sizes, even if the other frame does."""
        is_alone = self.households[source] and not all(self.households.values())
        return None if is_alone and size not in Columns(frame, source).frame else size

    def both(
        self, survey: pd.DataFrame, census: pd.DataFrame, of_survey: Layout, of_census: Layout
    ) -> tuple[SurveyUnits, pd.DataFrame, pd.DataFrame | None, str | None]:
        """Return the survey's units, the census's with their members, and the column of sizes."""
        of_survey = replace(of_survey, size=self.size_in(survey, "survey", of_survey.size))
        size = self.size_in(census, "census", of_census.size)
        of_census = replace(of_census, size=size, household=self.households["census"])
        if of_census.is_plain:
            found = Households(census, None, plain_tally(census, of_census))
        else:
            found = merge_persons(_checked(census, of_census), of_census)
        census, members = found.units, found.members if traits(found.tally, of_census) else None
        of_survey, held = self.survey(survey, of_survey, partial(_totals, census, of_census))
        if not any(self.households.values()):
            return held, census, None, size
        notes = (
            *held.notes,
            *household_notes((of_census, found.tally), (of_survey, held.tally)),
            *size_notes(bool(of_survey.unit_size), bool(of_census.unit_size)),
        )
        held = replace(held, units=_with_sizes(held.units, of_survey), notes=notes)
        return held, _with_sizes(census, of_census), members, SIZE

    def survey(
        self, frame: pd.DataFrame, layout: Layout, census: Callable[[], CensusTotals] | None = None
    ) -> tuple[Layout, SurveyUnits]:
        layout = replace(
            layout,
            household=self.households["survey"],
            welfare=self.welfare,
            imputation=self.imputation,
            imputation_weights=self.imputation_weights,
            replicate_weights=self.replicate_weights,
        )
        if self.replicate_weights is not None:
            columns = Columns(frame, "survey")
            found = self.replicate_weights.names(list(map(str, frame.columns)), layout.weight)
            copies = {FACTOR + name: columns.numbers_with_gaps(name) for name in found}
            frame = pd.concat([frame, pd.DataFrame(copies, frame.index)], axis=1)
            layout = replace(layout, replicates=tuple(copies))
        if not layout.is_plain:
            frame = _checked(frame, layout)
        return layout, survey_units(frame, layout, census)

    def completed(self, survey: Survey, frame: pd.DataFrame, held: SurveyUnits) -> Survey:
        """Complete a survey that was read from `frame`, which has some of the units."""
        settings = self.replicate_weights
        replicates = None if settings is None else (frame, settings)
        return completed(survey, frame.index, held.imputations, held.members, replicates)


def with_shares(
    census: pd.DataFrame,
    members: pd.DataFrame,
    survey: pd.DataFrame,
    sample: Survey,
    includes_survey: bool,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Return `Census.groups`, and the frames that make up the population with their shares."""
    by = [name for name in members if name != SHARE]
    labels = pd.DataFrame({name: as_text(members[name]) for name in by})
    rows, shares = census.index.get_indexer(members.index), members[SHARE].to_numpy()
    if not includes_survey:
        parts, unit = sample.parts(by)
        labels = pd.concat([labels, parts.units[by]])
        rows = np.append(rows, len(census) + unit)
        shares = np.append(shares, parts.size / sample.size[unit])
    group = rank_rows(labels, by)
    columns = share_columns(group.max() + 1, by)
    table, n = np.zeros((len(census) + len(survey), len(columns))), len(census)
    table[rows, group] = shares
    return (
        labels.iloc[np.unique(group, return_index=True)[1]].reset_index(drop=True),
        pd.concat([census, pd.DataFrame(table[:n], census.index, columns)], axis=1),
        pd.concat([survey, pd.DataFrame(table[n:], survey.index, columns)], axis=1),
    )


def _numbers(frame: pd.DataFrame, layout: Layout, name: str | None) -> Floats:
    return np.ones(len(frame)) if name is None else Columns(frame, layout.source).numbers(name)


def _totals(census: pd.DataFrame, layout: Layout) -> CensusTotals:
    count, size = (_numbers(census, layout, name) for name in (layout.weight, layout.unit_size))
    return CensusTotals(count.sum(), float(count @ size) if layout.unit_size else None)


def _with_sizes(units: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    if layout.size is not None:
        Columns(units, layout.source).numbers(layout.size, "positive")
    return units.assign(**{SIZE: _numbers(units, layout, layout.unit_size)})


def _checked(frame: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Refuse unusable columns. A person may lack a number that another of the household has."""
    columns = Columns(frame, layout.source)
    codes: Sequence[str | None] = (*layout.place, *layout.household, layout.imputation, layout.id)
    for name in filter(None, (*codes, *layout.categories, *layout.by)):
        columns.require_codes(name)
    for name in filter(None, (*layout.numbers, *layout.lines, layout.weight, layout.size)):
        columns.numbers_with_gaps(name)
    for name in layout.welfare:
        may_lack = layout.household or layout.imputation
        columns.numbers_with_gaps(name) if may_lack else columns.numbers(name)
    return frame if frame.index.is_unique else frame.set_axis(np.arange(len(frame)))
