"""Rubin's rules: one result from those of several imputations, whatever the estimator."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from sae.estimation.data.arrays import Floats
from sae.estimation.data.inputs import Survey
from sae.estimation.direct.variances import AT_BOUND, NO_ESTIMATE, USABLE, ZERO_VARIANCE
from sae.estimation.indicators.measures import weighted_quantile
from sae.estimation.results import Z_95, Note, Result, summarise
from sae.estimation.targets import Targets


def over_imputations(
    survey: Survey, targets: Targets, estimator: Callable[[Survey, Targets], Result]
) -> Result:
    """Estimate from each imputation and pool, or just estimate if there are none."""
    if not survey.imputations:
        return estimator(survey, targets)
    surveys = map(survey.imputed, range(len(survey.imputations)))
    results = [estimator(each, with_own_lines(targets, each)) for each in surveys]
    return pooled(results, targets, survey.has_negative_welfare)


def with_own_lines(targets: Targets, survey: Survey) -> Targets:
    """Set each line that is a share of the median from this imputation's median."""
    median = weighted_quantile(survey.welfare, survey.person_weight, 0.5)
    indicators = (
        replace(i, line=replace(i.line, value=i.line.share_of_median * median))
        if i.line and i.line.share_of_median
        else i
        for i in targets.indicators
    )
    return replace(targets, indicators=tuple(indicators))


def rubin(estimates: Floats, variances: Floats, freedom: Floats) -> dict[str, Floats]:
    """Pool the first axis. `freedom` is that of complete data, and infinite for a model.

    The degrees of freedom are Barnard and Rubin's (1999), which then become Rubin's (1987).

    >>> found = rubin(np.array([[1.0], [3.0]]), np.array([[3.0], [3.0]]), np.array([np.inf]))
    >>> [found[name].item() for name in ("estimate", "mse", "degrees_of_freedom")]
    [2.0, 6.0, 4.0]
    """
    m, apart = len(estimates), estimates - estimates[0]  # so equal estimates differ by exactly 0
    within, between = variances.mean(axis=0), apart.var(axis=0, ddof=1)
    total = within + (1 + 1 / m) * between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0.0, (1 + 1 / m) * between / total)
        observed = (1 - 2 / (freedom + 3)) * freedom * (1 - share)
        joint = 1 / (share**2 / (m - 1) + np.where(np.isinf(freedom), 0.0, 1 / observed))
    return {
        "estimate": estimates[0] + apart.mean(axis=0),
        "mse": total,
        "within": within,
        "between": between,
        "missing_share": share,
        "degrees_of_freedom": np.where(between == 0, freedom, np.maximum(joint, 1)),
    }


def pooled(results: Sequence[Result], targets: Targets, has_negative_welfare: bool) -> Result:
    """Return the pooled estimates and the table ``imputations``. Other tables are the first's."""
    first, labels = results[0], ["level", *targets.keys, "indicator", "line"]
    domains = pd.concat([r.estimates[labels] for r in results]).drop_duplicates(ignore_index=True)

    def aligned(tables: Iterable[pd.DataFrame]) -> list[pd.DataFrame]:
        return [domains.merge(table, how="left", on=labels) for table in tables]

    each = aligned(result.estimates for result in results)
    variances, freedom = _stacked(each, "mse"), np.full(len(domains), np.inf)
    if is_direct := "design_effects" in first.tables:
        effects = aligned(result.tables["design_effects"] for result in results)
        status = np.array([table["status"] for table in effects])
        # A rate of 0 in one imputation has a variance of 0, if the others show some spread.
        variances[np.isin(status, [AT_BOUND, ZERO_VARIANCE]) & (status == USABLE).any(axis=0)] = 0
        freedom = _stacked(effects, "degrees_of_freedom")[0]
    found = rubin(_stacked(each, "estimate"), variances, freedom)
    table = each[0].drop(columns=["lower", "upper"]).assign(**found)
    if not is_direct:
        table["lower"], table["upper"] = _own_bounds(each, found, targets, has_negative_welfare)
    estimates = summarise(
        table, targets, has_negative_welfare=has_negative_welfare, is_population_estimated=is_direct
    )
    parts = ["within", "between", "missing_share", "degrees_of_freedom"]
    tables = {"imputations": table[[*labels, *parts]].assign(n_imputations=len(results))}
    if is_direct:
        tables["design_effects"] = _design_effects(effects, each, found)
    if "mse_parts" in first.tables:
        added = domains.assign(part="imputation", variance=found["mse"] - found["within"])
        every = pd.concat(result.tables["mse_parts"] for result in results)
        means = every.groupby([*labels, "part"], sort=False, dropna=False, as_index=False).mean()
        tables["mse_parts"] = pd.concat([means, added], ignore_index=True)
    every_table: Any = (tables, first.tables)
    return Result(estimates, ChainMap(*every_table), with_new_notes(*(r.notes for r in results)))


def with_errors_of(
    estimates: pd.DataFrame, errors: Result, targets: Targets, has_negative_welfare: bool
) -> pd.DataFrame:
    """Keep the estimates, and take the MSEs and the intervals' reach from a pooled result."""
    labels = ["level", *targets.keys, "indicator", "line"]
    other = estimates[labels].merge(errors.estimates, how="left", on=labels)
    other = other.set_axis(estimates.index)
    shift = estimates["estimate"] - other["estimate"]
    found = other[["lower", "upper"]].add(shift, axis=0).assign(mse=other["mse"])
    table = estimates.assign(**found.fillna(estimates))
    return summarise(table, targets, has_negative_welfare=has_negative_welfare)


def with_new_notes(first: Sequence[Note], *others: Sequence[Note]) -> tuple[Note, ...]:
    """Return the first notes, and each kind of note that only the others have."""
    notes = list(first)
    for more in others:
        names = {note.name for note in notes}
        notes += [note for note in more if note.name not in names]
    return tuple(notes)


def _stacked(tables: Sequence[pd.DataFrame], column: str) -> Floats:
    return np.array([table[column].to_numpy(np.float64, na_value=np.nan) for table in tables])


def _own_bounds(
    each: Sequence[pd.DataFrame], found: dict[str, Floats], targets: Targets, is_signed: bool
) -> Floats:
    """Where a method's interval is not the normal one, keep its shape and widen it as Rubin's."""
    plain = [
        summarise(table.drop(columns=["lower", "upper"]), targets, has_negative_welfare=is_signed)
        for table in each
    ]
    own, normal = (np.array([_stacked(t, b) for b in ("lower", "upper")]) for t in (each, plain))
    is_own = ~np.isclose(own, normal, rtol=1e-9, atol=1e-12, equal_nan=True).all(axis=(0, 1))
    ratio = found["mse"] / np.where(found["within"] > 0, found["within"], np.nan)
    widening = stdtrit(found["degrees_of_freedom"], 0.975) / Z_95 * np.sqrt(ratio)
    bounds = found["estimate"] + widening * (own.mean(axis=1) - found["estimate"])
    return np.where(is_own, bounds, np.nan)


def _design_effects(
    effects: Sequence[pd.DataFrame], each: Sequence[pd.DataFrame], found: dict[str, Floats]
) -> pd.DataFrame:
    table, mse = effects[0], found["mse"]
    simple = pd.DataFrame(_stacked(each, "mse") / _stacked(effects, "design_effect")).mean()
    effect = mse / simple.to_numpy()
    unusable = pd.DataFrame([t["status"].where(t["status"] != USABLE) for t in effects]).bfill()
    status = np.where(np.isnan(found["estimate"]), NO_ESTIMATE, unusable.iloc[0])
    unbiased = found["within"] / table["bias_factor"] + mse - found["within"]
    return table.assign(
        design_effect=effect,
        effective_n=table["n_sample"] / effect,
        bias_factor=(mse / unbiased).fillna(table["bias_factor"]),
        status=pd.array(np.where(np.isnan(mse), status, USABLE), dtype="str"),
        degrees_of_freedom=np.where(
            np.isnan(mse), table["degrees_of_freedom"], found["degrees_of_freedom"]
        ),
    )
