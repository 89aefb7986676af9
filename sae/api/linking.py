"""Checks a survey and a census, given as data frames, against each other and links them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from sae.errors import InputError, SettingsError, listed, suggestion
from sae.estimation.data.arrays import Bools, Floats, Ints
from sae.estimation.data.domains import Places
from sae.estimation.data.frames import (
    ArrayPart,
    Columns,
    append_sample,
    census_from_frame,
    link_by_id,
    names,
    survey_from_frame,
)
from sae.estimation.data.grouping import label_rows
from sae.estimation.data.inputs import COUNT, PLACE, SURVEY_ROW, Census, Survey
from sae.estimation.data.terms import Term, expand, term_values
from sae.estimation.nested_error.options import UnitOptions
from sae.estimation.targets import Geography

Unmatched = Literal["fail", "fit_only", "drop"]


@dataclass(frozen=True)
class Sources:
    """What the columns of the two frames are for."""

    geography: Geography
    options: UnitOptions
    welfare: str
    covariates: Sequence[str]
    categorical: Sequence[str]
    by: Sequence[str]
    lines: Sequence[str]
    context: Sequence[str]
    weight: str | None
    size: str | None
    count: str | None
    id: str | None
    includes_survey: bool
    unmatched: Unmatched

    def read(self, survey: pd.DataFrame, census: pd.DataFrame) -> tuple[Survey, Census, list[Term]]:
        """Return the estimators' inputs, and the candidate terms."""
        self._check_settings()
        own = self.options.columns()
        labels = (*self.geography.levels, *self.categorical, *self.by, *own.categorical)
        columns, regressors = Columns(survey, "survey"), names((*self.covariates, *own.regressors))
        numeric = [name for name in regressors if name not in labels and columns.is_numeric(name)]
        categories = [name for name in regressors if name not in numeric]
        text = names((*categories, *self.by, *own.categorical))
        positive = (*self.lines, *own.positive)

        def read_survey(frame: pd.DataFrame) -> Survey:
            return survey_from_frame(
                frame,
                welfare=self.welfare,
                text=(*self.geography.levels, *text),
                numeric=numeric,
                positive=positive,
                weight=self.weight,
                size=self.size,
            )

        def read_census(frame: pd.DataFrame, link: Ints | None = None) -> Census:
            return census_from_frame(
                frame,
                self.geography,
                numeric=numeric,
                positive=positive,
                categorical=text,
                size=self.size,
                count=self.count,
                survey_row=link,
                survey=sample,
            )

        sample = read_survey(survey)
        population = read_census(census)
        is_matched = self._matched(sample, population)
        if self.unmatched == "drop" and not is_matched.all():
            survey, is_matched = survey[is_matched], is_matched[is_matched]
            sample = read_survey(survey)
        if not self.includes_survey:
            shared = names((*self.geography.levels, *text, *numeric, *positive, *names(self.size)))
            rows = np.flatnonzero(is_matched)
            population = read_census(*append_sample(census, survey, rows, shared, self.count))
        elif self.id is not None and self.options.method in ("eb", "hb"):
            link = link_by_id(survey, census, self.id)
            population = read_census(census, link)
            self._check_link(sample, population, is_matched)
        _check_categories(sample, population, categories)
        if self.options.split is not None:
            split = self.geography.identifying(self.options.split)
            _check_categories_within(survey, census, categories, split)
        terms = expand(
            sample.units,
            [name for name in self.covariates if name in numeric],
            [name for name in self.covariates if name not in numeric],
        )
        return self._with_context(sample, population, terms)

    def _check_settings(self) -> None:
        if self.unmatched not in get_args(Unmatched):
            hint = suggestion(str(self.unmatched), get_args(Unmatched))
            raise SettingsError(f"`unmatched` cannot be {self.unmatched!r}. {hint}")
        if self.welfare in self.covariates:
            raise SettingsError(f"Welfare, {self.welfare!r}, cannot be a covariate of itself.")
        if unknown := [level for level in self.context if level not in self.geography.levels]:
            raise SettingsError(f"`context` names {listed(unknown)}, which `levels` does not.")

    def _places(self, census: Census) -> Places:
        return Places(census.places, self.geography.levels, self.geography.area)

    def _matched(self, survey: Survey, census: Census) -> Bools:
        """Tell the survey rows whose place is in the census, down to the level that must link."""
        places = self._places(census)
        effects = [e.level for e in self.options.effect_levels(self.geography) if e.must_link]
        level = places.finest(self.geography.area, *self.context, *effects)
        if not self.includes_survey:
            # A smaller place may be absent because all its units were sampled.
            level = self.geography.area
        group, keys = label_rows(survey.units, places.path(level))
        is_known = places.find(level, keys) >= 0
        must_fail = self.unmatched == "fail" or (self.unmatched == "fit_only" and self.context)
        if not is_known.any() or (must_fail and not is_known.all()):
            lost = ["/".join(key) for key, known in zip(keys, is_known, strict=True) if not known]
            raise InputError(
                f"The census lacks {len(lost):,} of the survey's {len(keys):,} places at the level "
                f'{level}: {listed(lost)}. Mend the codes, or set unmatched="drop" or, without '
                '`context`, "fit_only".'
            )
        return is_known[group]

    def _check_link(self, survey: Survey, census: Census, is_matched: Bools) -> None:
        places = self._places(census)
        level = places.finest(
            self.geography.area, *(e.level for e in self.options.effect_levels(self.geography))
        )
        found = np.full(len(is_matched), -1)
        for part in census.parts:
            for batch in part.batches([PLACE, SURVEY_ROW]):
                is_sampled = batch[SURVEY_ROW] >= 0
                found[batch[SURVEY_ROW][is_sampled]] = places.heads[level][batch[PLACE][is_sampled]]
        if n_lost := np.count_nonzero(
            found[is_matched] != places.of_rows(survey.units, level)[is_matched]
        ):
            raise InputError(
                f"{n_lost:,} survey rows have an id ({self.id!r}) that the census lacks, or "
                f"holds in another {level}. Mend the ids, or use census_eb, which needs none."
            )

    def _with_context(
        self, survey: Survey, census: Census, terms: list[Term]
    ) -> tuple[Survey, Census, list[Term]]:
        """Add the terms' census means, and mark the terms that are constant within places."""
        if not self.context and not self.options.unit_context:
            return survey, census, terms
        places = self._places(census)
        parts = [part.columns for part in census.parts if isinstance(part, ArrayPart)]
        place, count = (np.concatenate([part[name] for part in parts]) for name in (PLACE, COUNT))
        is_same_place = np.diff(place) == 0
        means: dict[str, Floats] = {}
        marked = []
        for term in terms:
            values = np.concatenate([term_values(part, term, census.categories) for part in parts])
            marked.append(replace(term, is_context=not np.diff(values)[is_same_place].any()))
            for level in self.context:
                heads = places.heads[level]
                total, units = (np.bincount(heads[place], each) for each in (values * count, count))
                means[f"{level}_mean_{term.name}"] = (total / np.where(units > 0, units, 1))[heads]
        levels = list(self.context) * len(terms)
        heads_of = {level: places.of_rows(survey.units, level) for level in self.context}
        added = {
            name: means[name][heads_of[level]] for name, level in zip(means, levels, strict=True)
        }
        widened = [
            ArrayPart({**part, **{name: mean[part[PLACE]] for name, mean in means.items()}})
            for part in parts
        ]
        return (
            replace(survey, units=pd.concat([survey.units, pd.DataFrame(added)], axis=1)),
            replace(census, parts=widened),
            [*marked, *(Term(name, is_context=True) for name in means)],
        )


def _check_categories(survey: Survey, census: Census, columns: Sequence[str]) -> None:
    for name in columns:
        if unseen := sorted(set(census.categories[name]) - set(survey.units[name].unique())):
            raise InputError(
                f"The census's column {name!r} has categories that the survey lacks: "
                f"{listed(unseen)}. The model cannot predict them: merge them with others."
            )


def _check_categories_within(
    survey: pd.DataFrame, census: pd.DataFrame, columns: Sequence[str], split: Sequence[str]
) -> None:
    """Each value of the split is fitted alone, so its own sample must hold its categories."""

    def found(frame: pd.DataFrame, keys: list[str]) -> set[tuple[str, ...]]:
        distinct = Columns(frame[keys].drop_duplicates(), "census")
        return set(zip(*map(distinct.text, keys), strict=True))

    fitted = found(survey, [*split])
    for name in (column for column in columns if column not in split):
        unseen = sorted(found(census, [*split, name]) - found(survey, [*split, name]))
        where = [f"{key[-1]} in {'/'.join(key[:-1])}" for key in unseen if key[:-1] in fitted]
        if where:
            raise InputError(
                f"The census's column {name!r} has categories that the survey lacks in the same "
                f"{split[-1]}: {listed(where)}. Merge them with others, or drop `split`."
            )
