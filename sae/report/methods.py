"""The methods in prose, written from the settings, for a publication's annex."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sae.report.atlas import Atlas
from sae.report.charts.estimates import DIRECT
from sae.report.charts.labels import figure_text, in_sentence, indicator_label

Settings = Mapping[str, Any]

_NAMES = {
    "census_eb": "CensusEB",
    "eb": "EB",
    "ell": "ELL",
    "hb": "Hierarchical Bayes",
    "fay_herriot": "Fay-Herriot",
}
_PREDICTORS = {
    "census_eb": "the census empirical best predictor (Corral, Molina and Nguyen, 2021)",
    "eb": "the empirical best predictor (Molina and Rao, 2010), which keeps the observed welfare "
    "of sampled units",
    "ell": "the simulation method of Elbers, Lanjouw and Lanjouw (2003)",
    "hb": "the hierarchical Bayes method of Molina, Nandram and Rao (2014)",
}
_RESPONSES = {
    "none": "welfare",
    "log": "the logarithm of welfare",
    "log_shift": "the logarithm of shifted welfare",
    "box_cox": "a Box-Cox transformation of welfare",
    "box_cox_log": "a Box-Cox transformation of log welfare",
    "dual": "a dual power transformation of welfare",
    "ordered_quantile": "the normal scores of welfare",
}
_FITS = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "h3": "Henderson's method III",
    "moments": "the method of moments",
    "adjusted_reml": "adjusted restricted maximum likelihood",
    "adjusted_ml": "adjusted maximum likelihood",
}
_ADJUSTMENTS = {
    "ratio": "a common ratio",
    "additive": "a common amount",
    "mse_weighted": "amounts in proportion to their mean squared errors",
}


def method_name(settings: Settings, model: str) -> str:
    if model == DIRECT:
        return "Survey alone"
    if model not in settings["models"]:
        return f"{method_name(settings, model.removesuffix('_benchmarked'))}, benchmarked"
    return _NAMES[settings["models"][model]["method"]]


def methods_text(atlas: Atlas) -> list[str]:
    """Return a paragraph on the data, one on each model, and one on the quality flags."""
    settings = atlas.settings
    paragraphs = [_scope(atlas), *(_model(atlas, name) for name in settings["models"])]
    flags = " ".join(
        f"An estimate is marked \N{LEFT DOUBLE QUOTATION MARK}{flag}"
        f"\N{RIGHT DOUBLE QUOTATION MARK} when {rule}."
        for flag, rule in flag_rules(settings).items()
    )
    return [*map(" ".join, paragraphs), f"Intervals are at the 95% level. {flags}"]


def flag_rules(settings: Settings) -> dict[str, str]:
    """Return the condition under which each quality flag is given."""
    rules = settings["quality"]
    caution, suppress = (f"{100 * rules[key]:g}%" for key in ("caution_cv", "suppress_cv"))
    doubts = [f"its CV is above {caution}", "its error is unknown"]
    faults = [f"its CV is above {suppress}", "it cannot be made"]
    if points := 100 * rules["small_error"]:
        faults[0] += (
            f" (except for a poverty rate whose error is at most {points:g} "
            f"percentage point{'' if points == 1 else 's'}, and its number of poor)"
        )
    if rules["min_population"]:
        faults.append(f"the population is below {rules['min_population']:,.10g}")
    if rules["min_sample"] > 1:
        faults.append(f"it is a direct estimate from under {rules['min_sample']:,} units")
    return {
        "ok": f"its coefficient of variation (CV) is at most {caution}",
        "caution": _joined(doubts, "or"),
        "suppressed": "; or ".join(faults),
    }


def _joined(items: Iterable[str], word: str = "and") -> str:
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last


def _scope(atlas: Atlas) -> Iterator[str]:
    settings = atlas.settings
    indicators, survey = settings["indicators"], settings["survey"]
    names = [
        in_sentence(indicator_label(n)) for n in (*indicators["names"], *indicators["functions"])
    ]
    source = "a survey" if survey else "published direct estimates"
    by = f", and by {_joined(indicators['by'])}" if indicators["by"] else ""
    yield (
        f"Estimates of {_joined(names)} were made for each {atlas.area}{by} from {source} "
        "and a census."
    )
    if survey and survey["size"]:
        yield "Indicators count persons: each unit is weighted by its size."
    if lines := [_line(atlas, name, line) for name, line in indicators["lines"].items()]:
        yield f"A unit is poor if its welfare is strictly below the poverty line; {_joined(lines)}."
    if survey:
        features = {"weight": "weights", "strata": "strata", "psu": "primary sampling units"}
        design = [feature for key, feature in features.items() if survey[key]]
        basis = (
            f"allow for its {_joined(design)}" if design else "take it as a simple random sample"
        )
        yield f"Direct estimates use the survey alone, and {basis}."


def _line(atlas: Atlas, name: str, line: float | dict[str, Any]) -> str:
    if not isinstance(line, dict):
        return f"the {name} line is {line:,.10g}"
    if "column" in line:
        return f"the {name} line varies between units"
    found = atlas.tables.records("results.lines", "where line = ?", [name])
    amount = f" ({figure_text(found[0]['value'])})" if found else ""
    return f"the {name} line is {100 * line['median']:g}% of the survey's median{amount}"


def _model(atlas: Atlas, name: str) -> Iterator[str]:
    settings = atlas.settings
    model = settings["models"][name]
    is_area_level = model["method"] == "fay_herriot"
    yield from _area_model(name, model) if is_area_level else _unit_model(atlas, name, model)
    if model["split"]:
        yield f"It was fitted separately for each {model['split']}."
    if (selection := settings["selection"])["method"] == "lasso":
        yield _selection(selection)
    yield _area_errors(model) if is_area_level else _unit_errors(model)
    if benchmark := model["benchmark"]:
        figures = "external figures" if benchmark["path"] else "the direct estimates"
        yield (
            f"In {name}_benchmarked, the estimates are adjusted by "
            f"{_ADJUSTMENTS[benchmark['method']]} to agree with {figures} at the "
            f"{benchmark['level']} level."
        )


def _unit_model(atlas: Atlas, name: str, model: Settings) -> Iterator[str]:
    parameters = atlas.tables.records("model.parameters", "where model = ?", [name])
    values = [row["value"] for row in parameters if row["name"] == "transform_parameter"]
    response = _RESPONSES[model["transform"]]
    if len(values) == 1 and model["transform_parameter"] is None:
        response += f" (parameter {figure_text(values[0])}, chosen from the survey)"
    elif model["transform_parameter"] is not None:
        response += f" (parameter {model['transform_parameter']:,.10g})"
    levels = _joined(model["effects"] or [atlas.area])
    covariates = " on census means alone" if model["unit_context"] else ""
    yield f"The model {name} uses {_PREDICTORS[model['method']]}."
    fit = model["fit"]
    how = "with a noninformative prior" if model["method"] == "hb" else f"by {_FITS[fit]}"
    weighted = [row["value"] for row in parameters if row["name"] == "weighted"]
    weights = f", {'with' if any(weighted) else 'without'} survey weights" if weighted else ""
    yield (
        f"A nested error regression of {response}{covariates}, with a random effect for each "
        f"{levels}, was fitted {how}{weights}."
    )
    if model["heteroskedasticity"]:
        yield f"The unit errors' variance depends on {_joined(model['heteroskedasticity'])}."


def _area_model(name: str, model: Settings) -> Iterator[str]:
    scale = "" if model["transform"] == "none" else f" on the {model['transform']} scale"
    manner = "all indicators jointly" if model["multivariate"] else "each indicator"
    yield (
        f"The model {name} is the area-level model of Fay and Herriot (1979). It was fitted to "
        f"the direct estimates of {manner}{scale} by {_FITS[model['fit']]}."
    )
    if model["smooth_variances"]:
        yield "The sampling variances were smoothed first."
    if model["neighbours"]:
        yield "The effects of neighbouring areas follow a simultaneous autoregression."
    if model["time"]:
        yield f"Effects follow a first-order autoregression over {model['time']}."


def _selection(selection: Settings) -> str:
    steps = [f"the lasso with {selection['folds']}-fold cross-validation"]
    if selection["significance"] < 1:
        steps.append(f"backward elimination at the {100 * selection['significance']:g}% level")
    if isinstance(limit := selection["max_vif"], float | int) and limit < float("inf"):
        steps.append(f"a limit of {limit:g} on the variance inflation factor")
    return f"Covariates were chosen by {_joined(steps)}."


def _unit_errors(model: Settings) -> str:
    if model["method"] == "hb":
        return f"Errors and credible intervals come from {model['draws']:,} posterior draws."
    if model["method"] == "ell":
        return f"Errors are the variance over {model['simulations']:,} simulated censuses."
    if not model["replicates"]:
        return "No mean squared errors were estimated."
    return (
        f"Mean squared errors come from a {model['bootstrap']} bootstrap with "
        f"{model['replicates']:,} replicates."
    )


def _area_errors(model: Settings) -> str:
    if model["transform"] == "none" or not model["replicates"]:
        return "Mean squared errors come from an analytic approximation."
    return f"Mean squared errors rest on a bootstrap with {model['replicates']:,} replicates."
