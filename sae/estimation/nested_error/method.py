"""The three steps of every unit-level method: select the terms, fit the model, predict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from sae.errors import SettingsError
from sae.estimation.data.arrays import Floats, Ints
from sae.estimation.data.grouping import label_rows
from sae.estimation.data.inputs import Survey
from sae.estimation.data.terms import Term, design_matrix
from sae.estimation.nested_error import notes
from sae.estimation.nested_error.fit.fitting import Fit, check_identified, check_size
from sae.estimation.nested_error.fit.gls import Components, Gls
from sae.estimation.nested_error.fit.likelihood import Likelihood
from sae.estimation.nested_error.fit.sample import Basis, build_sample
from sae.estimation.nested_error.fit.splits import (
    FittedModel,
    placed,
    split_rows,
    stack_by_split,
    working_on,
)
from sae.estimation.nested_error.fit.transform_search import choose_transform
from sae.estimation.nested_error.options import UnitOptions
from sae.estimation.nested_error.predict.estimates import predict
from sae.estimation.results import Note
from sae.estimation.selection import Selection, SelectionOptions, select_terms
from sae.estimation.targets import Geography

__all__ = ["FittedModel", "SelectedTerms", "fit_unit_model", "predict", "select_unit_terms"]

TermsBySplit = Mapping[str | None, Sequence[Term]]


@dataclass(frozen=True)
class SelectedTerms:
    terms: TermsBySplit
    tables: Mapping[str, pd.DataFrame]
    notes: tuple[Note, ...]


def select_unit_terms(
    survey: Survey,
    candidates: Sequence[Term],
    options: UnitOptions,
    selection: SelectionOptions,
    geography: Geography,
    *,
    forced: Sequence[Term] = (),
    seed: int = 0,
) -> SelectedTerms:
    """Choose the terms for each value of the split."""
    candidates = _allowed(list(dict.fromkeys([*candidates, *forced])), options)
    held = [term.name for term in forced if term in candidates]
    chosen: dict[str | None, Selection] = {}
    remarks: list[Note] = []
    for split, rows in split_rows(survey, options, geography).items():
        with working_on(options, split):
            chosen[split] = _select(
                survey, rows, candidates, options, selection, geography, held, seed
            )
        if candidates and len(chosen[split].columns) == 1:
            remarks += placed([notes.NOTHING_SELECTED], options, split)
    names = next(iter(chosen.values())).tables
    return SelectedTerms(
        {split: each.kept(candidates) for split, each in chosen.items()},
        {
            name: stack_by_split({s: each.tables[name] for s, each in chosen.items()})
            for name in names
        },
        tuple(remarks),
    )


def _select(
    survey: Survey,
    rows: Ints,
    candidates: Sequence[Term],
    options: UnitOptions,
    selection: SelectionOptions,
    geography: Geography,
    forced: Sequence[str],
    seed: int,
) -> Selection:
    # One transformation serves all steps. It is chosen with every candidate in the model, unless
    # they are too many for the survey.
    enough = 3 * len(candidates) < len(rows) and selection.method != "none"
    sample = build_sample(survey, rows, candidates if enough else [], options, geography)
    check_size(sample)
    response = sample.welfare
    if selection.method != "none":
        choice = choose_transform(sample, Likelihood(sample), sample.welfare, options)
        response = choice.transform.forward(sample.welfare)
    units = survey.units.iloc[sample.rows]
    design = design_matrix(units, candidates)

    def p_values(columns: list[int]) -> Floats:
        smaller = replace(sample, basis=Basis.of(design[:, columns]))
        components = Components.of(Likelihood(smaller).maximise(response[None]))
        gls, to_design = (
            Gls(smaller, components, 1 / sample.precision[None]),
            smaller.basis.to_design,
        )
        se = np.sqrt(np.vecdot(to_design @ gls.covariance(), to_design))
        found = np.ones(len(columns))
        found[smaller.basis.columns] = 2 * ndtr(
            -np.abs(to_design @ gls.coefficients(response[None])[0]) / se
        )
        return found

    return select_terms(
        design,
        [term.name for term in candidates],
        response,
        selection,
        p_values=p_values,
        weights=sample.weights,
        groups=label_rows(units, geography.path(geography.area))[0],
        forced=forced,
        seed=seed,
    )


def _allowed(terms: Sequence[Term], options: UnitOptions) -> Sequence[Term]:
    if not options.unit_context:
        return terms
    if context := [term for term in terms if term.is_context]:
        return context
    raise SettingsError(
        "A unit-context model uses context covariates alone, and there are none. Name the levels "
        "whose census means it should use in `context`."
    )


def fit_unit_model(
    survey: Survey,
    terms: TermsBySplit | SelectedTerms,
    options: UnitOptions,
    geography: Geography,
) -> FittedModel:
    """Fit the model once per value of the split. The terms under None serve any value."""
    by_split = terms.terms if isinstance(terms, SelectedTerms) else terms
    fits: dict[str | None, Fit] = {}
    remarks = list(notes.about_method(options, survey))
    for split, rows in split_rows(survey, options, geography).items():
        offered = by_split[split if split in by_split else None]
        with working_on(options, split):
            sample = build_sample(survey, rows, offered, options, geography)
            check_size(sample)
            check_identified(sample)
            fits[split] = Fit(sample, survey.units, options)
        remarks += placed(list(notes.about_fit(fits[split], offered)), options, split)
    return FittedModel(survey, options, geography, fits, tuple(remarks))
