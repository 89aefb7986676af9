"""The methods in prose, written from the settings, for a publication's annex."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sae.charts.estimates import DIRECT
from sae.charts.labels import figure_text, in_sentence, indicator_label
from sae.errors import joined
from sae.estimation.registry import Facts, find_method
from sae.report.atlas import Atlas

Settings = Mapping[str, Any]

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
    name = settings["models"][model]["method"]
    return method.title if (method := find_method(name)) else name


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
        "caution": joined(doubts, "or"),
        "suppressed": "; or ".join(faults),
    }


def _scope(atlas: Atlas) -> Iterator[str]:
    settings = atlas.settings
    indicators, survey = settings["indicators"], settings["survey"]
    names = [
        in_sentence(indicator_label(n)) for n in (*indicators["names"], *indicators["functions"])
    ]
    source = "a survey" if survey else "published direct estimates"
    by = f", and by {joined(indicators['by'])}" if indicators["by"] else ""
    yield (
        f"Estimates of {joined(names)} were made for each {atlas.area}{by} from {source} "
        "and a census."
    )
    # The settings of an earlier release lack the keys that are read with `get`.
    if survey and (survey["size"] or survey.get("household")):
        yield "Indicators count persons: each unit is weighted by its size."
    if survey and (survey.get("household") or settings["census"].get("household")):
        yield "A unit is a household, whose persons share its welfare."
    if lines := [_line(atlas, name, line) for name, line in indicators["lines"].items()]:
        yield f"A unit is poor if its welfare is strictly below the poverty line; {joined(lines)}."
    if survey:
        features = {"weight": "weights", "strata": "strata", "psu": "primary sampling units"}
        if survey.get("replicate_weights"):
            features = {"weight": "weights", "replicate_weights": "replicate weights"}
        design = [feature for key, feature in features.items() if survey[key]]
        basis = f"allow for its {joined(design)}" if design else "take it as a simple random sample"
        yield f"Direct estimates use the survey alone, and {basis}."
    if survey and (survey.get("imputation") or not isinstance(survey["welfare"], str)):
        yield (
            "Welfare has several imputations. Each estimate is their mean, and its error follows "
            "Rubin's rules. The fits that are shown are those of the first imputation."
        )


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
    if chosen := choices(atlas, name):
        yield f"The keys of {name} were chosen automatically."
        model = {**model, **tomllib.loads(pinned(chosen))}
    uses_selection = False
    if kind := find_method(model["method"]):
        parameters = atlas.tables.records("model.parameters", "where model = ?", [name])
        # Not validated: the run did that, under the rules of its own release.
        method = kind.model_construct(**model)
        uses_selection = method.uses_selection
        yield from method.describe(Facts(name, atlas.area, parameters))
    else:
        yield f"The model {name} uses the method {model['method']}."
    if model["split"]:
        yield f"It was fitted separately for each {model['split']}."
    selection = settings["selection"] | (model.get("selection") or {})
    if uses_selection and selection["method"] == "lasso":
        yield _selection(selection)
    if benchmark := model["benchmark"]:
        figures = "external figures" if benchmark["path"] else "the direct estimates"
        yield (
            f"In {name}_benchmarked, the estimates are adjusted by "
            f"{_ADJUSTMENTS[benchmark['method']]} to agree with {figures} at the "
            f"{benchmark['level']} level."
        )


def choices(atlas: Atlas, model: str) -> list[dict[str, Any]]:
    """Return the keys that a model chose by itself, each with its value and its reason."""
    return atlas.tables.records("model.choices", "where model = ?", [model])


def pinned(chosen: Iterable[Mapping[str, Any]]) -> str:
    """Return such keys as the lines of a pipeline file."""
    return "\n".join(f"{row['key']} = {row['value']}" for row in chosen)


def _selection(selection: Settings) -> str:
    steps = [f"the lasso with {selection['folds']}-fold cross-validation"]
    if selection["significance"] < 1:
        steps.append(f"backward elimination at the {100 * selection['significance']:g}% level")
    if isinstance(limit := selection["max_vif"], float | int) and limit < float("inf"):
        steps.append(f"a limit of {limit:g} on the variance inflation factor")
    return f"Covariates were chosen by {joined(steps)}."
