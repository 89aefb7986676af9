"""One indicator's regression in one group of areas: its response, and the terms it keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr

from sae.errors import ModelError, listed
from sae.estimation.area.fits import Regression
from sae.estimation.area.independent import IndependentFit
from sae.estimation.area.inputs import DirectEstimates
from sae.estimation.area.options import FayHerriotOptions
from sae.estimation.area.response import Response, is_rate, raw_response, smoothed_response
from sae.estimation.area.scales import SCALES, Scale
from sae.estimation.arrays import Floats, Ints
from sae.estimation.indicators import Indicator
from sae.estimation.selection import SelectionOptions, select_terms
from sae.estimation.terms import INTERCEPT


@dataclass(frozen=True)
class Candidates:
    """A group's rows: the design with every candidate, each row's area and its population."""

    design: Floats
    names: Sequence[str]
    area: Ints
    population: Floats


@dataclass(frozen=True)
class Equation:
    indicator: Indicator
    direct: DirectEstimates
    scale: Scale
    response: Response
    terms: list[str]
    covariates: Floats  # their values in every row
    regression: Regression  # on an orthonormal design, whatever the covariates' units
    to_terms: Floats  # turns its coefficients into those of `terms`
    tables: Mapping[str, pd.DataFrame]
    unlearnable: list[str]  # candidates that vary only where no sample is used


def scale_of(indicator: Indicator, options: FayHerriotOptions) -> Scale:
    scale = SCALES[options.transform]
    return SCALES["none"] if scale.needs_rate and not is_rate(indicator) else scale


def specify(
    indicator: Indicator,
    direct: DirectEstimates,
    candidates: Candidates,
    options: FayHerriotOptions,
    selection: SelectionOptions,
    seed: int,
) -> Equation:
    scale, design = scale_of(indicator, options), candidates.design
    if options.smooth_variances:
        response = smoothed_response(direct, indicator, scale, candidates.population)
    else:
        response = raw_response(direct, indicator, scale)
    used = response.is_used
    names = [INTERCEPT, *candidates.names]
    first = 0 if options.intercept else 1
    _require_areas(used.sum(), names[first:] if selection.method == "none" else names[:1], options)
    sample = Regression(design[used], response.values[used], response.variance[used])

    def fit(columns: list[int]) -> tuple[IndependentFit, Floats]:
        _require_areas(used.sum(), [names[column] for column in columns], options)
        to_terms = _orthonormalising(sample.design[:, columns])
        basis = sample.design[:, columns] @ to_terms
        regression = Regression(basis, sample.response, sample.variance)
        return IndependentFit(regression, options.fit), to_terms

    def p_values(columns: list[int]) -> Floats:
        found, to_terms = fit(columns)
        errors = np.sqrt(np.diag(to_terms @ found.covariance @ to_terms.T))
        return 2 * stdtr(used.sum() - len(columns), -abs(to_terms @ found.coefficients / errors))

    chosen = select_terms(
        sample.design,
        candidates.names,
        sample.response,
        selection,
        p_values=p_values,
        weights=1 / (fit([0])[0].parameters["var_area"] + sample.variance),
        groups=candidates.area[used],
        seed=seed,
    )
    if options.smooth_variances:
        kept = design[:, chosen.columns]
        response = smoothed_response(direct, indicator, scale, candidates.population, kept)
    if not (columns := chosen.columns[first:]):
        raise ModelError("no term is left, and there is no intercept. Set `intercept` to true.")
    terms = [names[column] for column in columns]
    _require_areas(used.sum(), terms, options)
    to_terms = _orthonormalising(sample.design[:, columns])
    regression = Regression(design[:, columns] @ to_terms, response.values, response.variance)
    unseen = np.flatnonzero((np.ptp(sample.design, axis=0) == 0) & (np.ptp(design, axis=0) > 0))
    unlearnable = [names[column] for column in unseen]
    return Equation(
        indicator,
        direct,
        scale,
        response,
        terms,
        design[:, columns],
        regression,
        to_terms,
        chosen.tables,
        unlearnable,
    )


def _orthonormalising(design: Floats) -> Floats:
    return np.linalg.inv(np.linalg.qr(design, mode="r"))


def _require_areas(n_areas: int, terms: Sequence[str], options: FayHerriotOptions) -> None:
    needed = len(terms) + (3 if options.fit.startswith("adjusted") else 1)
    if n_areas < needed:
        hint = "" if options.smooth_variances else ", or set `smooth_variances` to use more areas"
        raise ModelError(
            f"{len(terms)} terms ({listed(terms)}) need at least {needed} areas, and {n_areas} "
            f"have a usable direct estimate. List fewer covariates or let the lasso choose{hint}."
        )
