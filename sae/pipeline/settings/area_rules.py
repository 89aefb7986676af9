"""What published direct estimates, area-level models and benchmarks need of the other tables."""

from typing import TYPE_CHECKING, Any

from sae.errors import listed, suggestion
from sae.estimation.indicators.definitions import Line, build_indicators, parse_indicator
from sae.estimation.targets import NATIONAL
from sae.pipeline.settings.models import BENCHMARKED, AreaModelSettings
from sae.pipeline.settings.side_files import BenchmarkSettings, NeighbourSettings

if TYPE_CHECKING:
    from sae.pipeline.settings.schema import Settings


def with_implied_indicators(document: dict[str, Any]) -> dict[str, Any]:
    """Published estimates say which indicator they are."""
    direct, indicators = document.get("direct"), document.get("indicators", {})
    if isinstance(direct, dict) and "indicator" in direct and isinstance(indicators, dict):
        indicators = {"names": [direct["indicator"]], **indicators}
    return {**document, "indicators": indicators}


def check_area_rules(settings: "Settings") -> None:
    _check_indicators(settings)
    for name, model in settings.models.items():
        if isinstance(model, AreaModelSettings):
            _check_area_model(settings, model, f"models.{name}")
        if model.benchmark is not None:
            _check_benchmark(settings, model.benchmark, f"models.{name}.benchmark")
            if (taken := BENCHMARKED.format(name)) in settings.models:
                raise ValueError(f"The name {taken!r} is taken by the benchmarked {name!r}.")


def _check_indicators(settings: "Settings") -> None:
    asked = settings.indicators
    if settings.direct is None:
        try:
            build_indicators(asked.names, [Line(name) for name in asked.lines])
        except ValueError as error:
            raise ValueError(f"indicators: {error}") from None
        return
    published = settings.direct.indicator
    if parse_indicator(published).kind == "n_poor":
        raise ValueError('direct.indicator: divide by the population, and give it as "fgt0".')
    possible = {published, "n_poor"} if published == "fgt0" else {published}
    if others := [name for name in (*asked.names, *asked.functions) if name not in possible]:
        raise ValueError(
            f"indicators: [direct] holds only {published}, so {listed(others)} cannot be "
            "estimated. Leave `names` out."
        )
    if published not in asked.names:
        raise ValueError(f"indicators.names: list {published}, which [direct] holds.")
    if len(asked.lines) > 1 or any(line.value is None for line in asked.lines.values()):
        raise ValueError(
            "indicators.lines: with [direct], a line only labels the estimates. "
            "Give one amount, or none."
        )


def _check_area_model(settings: "Settings", model: AreaModelSettings, key: str) -> None:
    geography, asked = settings.geography, settings.indicators
    if geography.area not in geography.reported:
        raise ValueError(f"{key}: list the area, {geography.area!r}, in `geography.report`.")
    if model.time is not None and model.time not in asked.by:
        raise ValueError(f"{key}.time: list {model.time!r} in `indicators.by` too.")
    if model.split in geography.levels and model.split not in geography.area_path[:-1]:
        raise ValueError(f"{key}.split: name a level above the area, or a column of the areas.")
    if model.neighbours == "boundaries":
        named = geography.boundaries.model_dump() if geography.boundaries else {}
        if not named.keys() & geography.levels[len(geography.area_path) - 1 :]:
            raise ValueError(
                f"{key}.neighbours: set `geography.boundaries`, with the attribute that holds "
                f"the {geography.area}."
            )
    if isinstance(model.neighbours, NeighbourSettings):
        for end in (model.neighbours.area, model.neighbours.neighbour):
            if isinstance(end, dict) and not {geography.area} <= end.keys() <= {
                *geography.area_path
            }:
                raise ValueError(
                    f"{key}.neighbours: name the column of the {geography.area}, and those of "
                    "any levels above it."
                )
    ranked = [name for name in asked.names if not parse_indicator(name).is_additive]
    if model.multivariate and (ranked or asked.functions or settings.survey is None):
        raise ValueError(
            f"{key}.multivariate: it needs a [survey], and no indicators but mean, n_poor and FGT."
        )


def _check_benchmark(settings: "Settings", benchmark: BenchmarkSettings, key: str) -> None:
    geography = settings.geography
    above = [NATIONAL, *geography.reported]
    above = above[: above.index(geography.area) if geography.area in above else -1]
    if benchmark.level not in above:
        raise ValueError(
            f"{key}: {benchmark.level!r} is not a reported level above the area. "
            f"{suggestion(benchmark.level, above)}"
        )
    if benchmark.path is None and settings.survey is None:
        raise ValueError(f"{key}: there is no survey to benchmark to. Name a file in `path`.")
    known = (*geography.hierarchy.path(benchmark.level), *settings.indicators.by)
    for name in benchmark.columns.keys() - {*known}:
        raise ValueError(f"{key}.columns: the figures need no {name!r}. {suggestion(name, known)}")
