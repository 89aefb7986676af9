"""What the user must be told about a unit-level model and its estimates."""

from collections.abc import Iterator, Sequence

from sae.errors import listed
from sae.estimation.data.inputs import Survey
from sae.estimation.data.terms import Term
from sae.estimation.nested_error.fit.fitting import Fit
from sae.estimation.nested_error.options import UnitOptions
from sae.estimation.results import Note, idle_keys_note


def about_method(options: UnitOptions, survey: Survey) -> Iterator[Note]:
    if options.idle_keys:
        yield idle_keys_note(options.idle_keys, options.method)
    if options.unit_context:
        yield Note(
            "unit_context_bias",
            "A unit-context model ignores how covariates vary between the households of a place. "
            "Corral et al. (2021) found its estimates biased, and the MSE does not show that bias.",
        )
    if options.method == "ell":
        kept = " With `keep_effects` it also omits the error of the kept effects."
        yield Note(
            "ell_variance",
            "ELL's `mse` is the variance over its simulated censuses. It is not an MSE, and can "
            f"understate the error by far.{kept if options.keep_effects else ''}",
        )
    if options.method == "hb" and survey.weight is not None:
        yield Note("weights_unused", "HB does not use the survey's weights.", "info")


def about_fit(fit: Fit, offered: Sequence[Term]) -> Iterator[Note]:
    if dropped := [term.name for term in offered if term not in fit.sample.terms]:
        yield Note(
            "terms_set_aside",
            f"Set aside as constant in the survey, or collinear with earlier terms: "
            f"{listed(dropped)}.",
        )
    components = fit.solution.components
    variances = [v[0] for v in (components.outer, components.inner) if v is not None]
    for level, variance in zip(fit.sample.keys, variances, strict=True):
        if variance == 0:
            yield Note(
                "zero_variance",
                f"The variance of the {level} effects is estimated as zero. The estimates then "
                f"ignore each {level}'s own sample, and their MSE may be too small.",
            )
    if not fit.solution.converged[0]:
        yield Note("not_converged", "The search for the variances did not converge.")
    if fit.choice.is_at_edge:
        yield Note(
            "transform_at_edge",
            f"The best {fit.options.transform} parameter is at the edge of its range, "
            f"{fit.transform.parameters['transform_parameter']:.6g}. "
            "Another transform may fit better.",
            "info",
        )


def unlinked_groups(level: str, unlinked: Sequence[str], is_below_area: bool) -> Note:
    return Note(
        "unlinked_groups",
        f"The census lacks {len(unlinked):,} of the survey's places at the level {level}: "
        f"{listed(unlinked, most=5)}. They inform the fit, but their own effects predict nothing.",
        "warning" if is_below_area else "info",
    )


def unconverged_replicates(count: int, replicates: int) -> Note:
    return Note(
        "replicates_not_converged",
        f"The fit did not converge in {count} of {replicates} bootstrap replicates. They are kept.",
    )


def no_mean(names: Sequence[str]) -> Note:
    return Note(
        "no_mean",
        f"Under the fitted Box-Cox power, mean welfare is infinite. Left empty: {listed(names)}. "
        'Use transform = "dual" or "log_shift", or a larger `transform_parameter`.',
    )


def clamped(expected: float, units: float) -> Note:
    return Note(
        "clamped",
        f"In a simulated census, {expected:,.2f} of {units:,.0f} units on average fall outside the "
        "Box-Cox transform's range. They count as the poorest under a positive power, and as the "
        "richest under a negative one.",
        "warning" if expected > 0.001 * units else "info",
    )


def not_positive(expected: float, units: float) -> Note:
    return Note(
        "not_positive",
        f"In a simulated census, {expected:,.2f} of {units:,.0f} units on average have no "
        "positive welfare. GE(0) and GE(1) leave them out, and they unsettle the share ratio.",
        "warning" if expected > 0.001 * units else "info",
    )


def beyond_survey(areas: Sequence[str]) -> Note:
    return Note(
        "beyond_survey",
        f"In {len(areas):,} areas, mean welfare is predicted above that of the survey's richest "
        f"unit: {listed(areas, most=5)}. Look for census covariates far outside the survey's "
        "range, such as a code for no answer, or for a transform that does not suit the data.",
    )


def undefined(names: Sequence[str]) -> Note:
    return Note(
        "undefined",
        f"Left empty where a simulated census does not define it: {listed(names)}.",
    )


def unstable_posterior(names: Sequence[str], domains: int) -> Note:
    return Note(
        "unstable_posterior",
        f"In {domains:,} domains the posterior of {listed(names)} has so long a tail that its mean "
        "and variance rest on a few draws, and may not exist. Use the interval, or census_eb.",
    )


HB_UNLINKED = Note(
    "hb_unlinked",
    "The sampled units are not marked in the census, so HB predicts them like all others.",
    "info",
)


SUBSAMPLED = Note(
    "subsampled",
    "Ranked indicators come from a subsample of each domain. That widens their intervals, and "
    "a small one understates inequality.",
    "info",
)


OVERLAP_ADDITIVE_ONLY = Note(
    "sample_in_census",
    "`sample_in_census` corrects the MSE of the mean, FGT and the number of poor only.",
    "info",
)


NOTHING_SELECTED = Note(
    "nothing_selected",
    "No candidate was kept, so the model has an intercept alone and the census adds nothing.",
)
