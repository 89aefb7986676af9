"""The unit-level estimators on data frames."""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from sae.errors import SettingsError, suggestion
from sae.estimation.execution import Execution
from sae.estimation.frames import Lines, geography_from, line_specs, names, targets_from, validated
from sae.estimation.indicators import DEFAULT_INDICATORS, UserFunction
from sae.estimation.results import Result
from sae.estimation.selection import SelectionOptions
from sae.estimation.terms import Term
from sae.estimation.unit.estimator import SelectedTerms, fit_unit_model, predict, select_unit_terms
from sae.estimation.unit.options import Method, UnitOptions
from sae.estimation.unit.sources import Sources, Unmatched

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
