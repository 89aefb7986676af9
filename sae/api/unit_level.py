"""The unit-level estimators on data frames."""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
import pandas as pd

from sae.api.linking import Sources, Unmatched
from sae.errors import InputError, SettingsError, listed, suggestion
from sae.estimation.data.arrays import Floats
from sae.estimation.data.frames import (
    Columns,
    Lines,
    geography_from,
    line_specs,
    names,
    targets_from,
    validated,
)
from sae.estimation.data.terms import Term
from sae.estimation.execution import Execution
from sae.estimation.indicators.definitions import DEFAULT_INDICATORS, UserFunction
from sae.estimation.nested_error.method import (
    SelectedTerms,
    fit_unit_model,
    predict,
    select_unit_terms,
)
from sae.estimation.nested_error.options import Method, UnitOptions
from sae.estimation.results import Result
from sae.estimation.selection import SelectionOptions

_ARGUMENTS = """

    Parameters
    ----------
    survey, census
        Data frames that name their shared columns alike, with no missing values in those used.
    welfare, weight
        Columns of the survey.
    covariates
        Columns of both. Those that are not numbers, or are in `categorical`, are categories.
    area, levels, report, by
        The domains. `levels` runs from coarse to fine, and is by default the area alone.
    indicators, lines, functions
        What to estimate. `lines` is one amount, or maps names to lines as in a pipeline file.
        `functions` maps names to functions of welfare and person weights.
    size, count
        Persons in a unit, in both; and identical units that a census row stands for.
    id, includes_survey
        How the sampled units are found in the census: by a column of both, or by its omitting them.
    unmatched
        What to do with survey places that the census lacks: ``fail``, ``fit_only`` or ``drop``.
    context
        Levels at which the covariates' census means become candidates too.
    selection
        ``none``, ``lasso``, or the keys of a pipeline file's ``[selection]``.
    **options
        The keys of a pipeline file's model, such as ``transform``, ``effects`` and ``split``.
    """


def _estimator(method: Method, summary: str) -> Callable[..., Result]:
    def estimate(
        survey: pd.DataFrame,
        census: pd.DataFrame,
        *,
        welfare: str,
        area: str,
        covariates: Sequence[str],
        categorical: Sequence[str] = (),
        levels: Sequence[str] | None = None,
        report: Sequence[str] | None = None,
        by: Sequence[str] = (),
        indicators: Sequence[str] = DEFAULT_INDICATORS,
        lines: Lines | None = None,
        functions: Mapping[str, UserFunction] | None = None,
        weight: str | None = None,
        size: str | None = None,
        count: str | None = None,
        id: str | None = None,
        includes_survey: bool = True,
        unmatched: Unmatched = "fail",
        context: Sequence[str] = (),
        selection: str | Mapping[str, Any] = "none",
        seed: int = 0,
        threads: int | None = None,
        **options: Any,
    ) -> Result:
        if "method" in options:
            raise SettingsError(f"{method} takes no `method`. Call that method's own function.")
        if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
            raise SettingsError("`threads` must be a whole number, at least 1.")
        if options.get("weighted") and weight is None:
            raise SettingsError("`weighted` needs the survey's `weight`.")
        model = validated(UnitOptions, {**options, "method": method}, "the options")
        given = {"method": selection} if isinstance(selection, str) else selection
        choosing = validated(SelectionOptions, given, "`selection`")
        geography, specs = geography_from(area, levels), line_specs(lines)
        sample, population, terms = Sources(
            geography=geography,
            options=model,
            welfare=welfare,
            covariates=names((*names(covariates), *names(categorical))),
            categorical=names(categorical),
            by=names(by),
            lines=names([spec.column for spec in specs.values() if spec.column]),
            context=names(context),
            weight=weight,
            size=size,
            count=count,
            id=id,
            includes_survey=includes_survey,
            unmatched=unmatched,
        ).read(survey, census)
        targets = targets_from(
            sample,
            geography,
            indicators=indicators,
            lines=specs,
            functions=functions,
            report=report,
            by=by,
        )
        selected = SelectedTerms({None: terms}, {}, ())
        if choosing.method != "none" or model.unit_context:
            _check_forced(choosing, terms)
            selected = select_unit_terms(sample, terms, model, choosing, geography, seed=seed)
        fitted = fit_unit_model(sample, selected, model, geography)
        execution = Execution() if threads is None else Execution(threads)
        predicted = predict(fitted, population, targets, seed=seed, execution=execution)
        tables: Any = (fitted.tables, selected.tables)
        notes = (*selected.notes, *fitted.notes, *predicted.notes)
        return Result(predicted.estimates, ChainMap(*tables), notes).announced()

    estimate.__name__ = estimate.__qualname__ = method
    estimate.__doc__ = summary + _ARGUMENTS
    return estimate


def _check_forced(selection: SelectionOptions, terms: Sequence[Term]) -> None:
    known = {name for term in terms for name in (term.name, term.column)}
    for name in selection.force:
        if name not in known:
            raise SettingsError(
                f"The forced term {name!r} is unknown. {suggestion(name, sorted(known))}"
            )


census_eb = _estimator(
    "census_eb", "Predict every census unit given the survey (CensusEB), with a bootstrap MSE."
)


eb = _estimator(
    "eb", "Keep the sampled units' welfare and predict the others (EB), with a bootstrap MSE."
)


ell = _estimator(
    "ell", "Simulate censuses as Elbers, Lanjouw and Lanjouw do. Its `mse` is only a variance."
)


hb = _estimator(
    "hb", "Estimate by hierarchical Bayes, with posterior variances and credible intervals."
)


def eblup(
    survey: pd.DataFrame,
    areas: pd.DataFrame,
    *,
    welfare: str,
    area: str,
    covariates: Sequence[str],
    count: str,
    weight: str | None = None,
    fit: Literal["reml", "ml", "h3"] = "reml",
    replicates: int = 200,
    unmatched: Unmatched = "fail",
    seed: int = 0,
) -> Result:
    """Estimate each area's mean from the means of its covariates, with a bootstrap MSE.

    Parameters
    ----------
    survey
        One row per sampled unit, with `welfare`, `area` and numeric `covariates`.
    areas
        One row per area, with the population's mean of each covariate under the same name, and
        its number of units in `count`.
    """
    sampled, known = Columns(survey, "survey"), Columns(areas, "table of areas")
    codes = pd.Index(known.text(area))
    if codes.has_duplicates:
        raise InputError(
            f"The table of areas repeats {listed(codes[codes.duplicated()].unique())}. "
            "Give it one row per area."
        )
    position = codes.get_indexer(sampled.text(area)) + 1

    def sample_total(values: Floats | None) -> Floats:
        return np.bincount(position, values, minlength=len(codes) + 1)[1:].astype(np.float64)

    units = known.numbers(count, "positive")
    others = units - sample_total(None)
    if (others < 0).any():
        raise InputError(
            f"The survey has more units than {count!r} in {listed(codes[others < 0])}. "
            "Mend the counts."
        )
    # A mean is linear, so one row can stand for all of an area's units outside the sample.
    rest = {area: codes, count: others}
    for name in names(covariates):
        total = known.numbers(name) * units - sample_total(sampled.numbers(name))
        rest[name] = total / np.where(others > 0, others, 1)
    return eb(
        survey,
        pd.DataFrame(rest),
        welfare=welfare,
        area=area,
        covariates=covariates,
        indicators=["mean"],
        weight=weight,
        count=count,
        includes_survey=False,
        unmatched=unmatched,
        seed=seed,
        transform="none",
        fit=fit,
        replicates=replicates,
    )
