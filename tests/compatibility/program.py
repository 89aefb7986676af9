"""A user's program: calls of every function on data frames, with every argument and option."""

import tomllib
import warnings
from dataclasses import dataclass, field
from functools import cache

import pandas as pd

import sae
from tests.compatibility.harness import OFFICE
from tests.compatibility.office.office_indicators import near_line


@dataclass(frozen=True)
class Data:
    """Stands for a file of the office's data, or for the result of another call."""

    name: str


@dataclass(frozen=True)
class Call:
    function: str
    inputs: tuple = ()
    keywords: dict = field(default_factory=dict)


def call(function, *inputs, **keywords):
    return Call(function, tuple(map(Data, inputs)), keywords)


def _models(name):
    return tomllib.loads((OFFICE / f"{name}.toml").read_text("utf-8"))["models"]


PLACES = {"area": "district", "levels": ["region", "district"]}
SURVEY = {"welfare": "income", "weight": "weight", "size": "members"}
DESIGN = {**SURVEY, **PLACES, "strata": "stratum", "psu": "cluster"}
USUAL = {"indicators": ["mean", "fgt0", "gini"], "lines": 1000}
LINES = {"national": 1000, "relative": {"median": 0.6}, "own": {"column": "own_line"}}
RANKED = ["gini", "qsr", "ge0", "ge1", "ge2", "q10", "q50", "sen", "fuzzy_monetary"]
LASSO = {
    "method": "lasso",
    "folds": 4,
    "rule": "min",
    "significance": 0.2,
    "max_vif": 5,
    "force": ["age"],
}
UNITS = {
    **SURVEY,
    **USUAL,
    "area": "district",
    "levels": ["region", "district", "ea"],
    "covariates": ["members", "rooms", "school"],
    "context": ["district"],
    "id": "hid",
    "seed": 11,
    "threads": 1,
}
AREAS = {**PLACES, "estimate": "fgt0", "variance": "fgt0_var", "covariates": ["rooms"]}
BRIEF = {
    "census_eb": {"replicates": 3, "simulations": 4},
    "eb": {"replicates": 3, "simulations": 4},
    "ell": {"simulations": 10},
    "hb": {"draws": 20},
}


def _unit_level():
    for name, model in _models("unit_models").items():
        options = {key: model[key] for key in model.keys() - {"method", "benchmark"}}
        yield f"unit/{name}", call(model["method"], "survey", "census", **UNITS | options)
    for method, brief in BRIEF.items():
        least = {"welfare": "income", "area": "place", "covariates": ["rooms"], "lines": 1000}
        linked = {"id": "hid"} if method == "eb" else {}
        yield f"{method}/defaults", call(method, "survey", "census", **least, **linked)
        domains = {
            "covariates": ["members", "rooms", "age", "school"],
            "categorical": ["roof"],
            "report": ["region"],
            "by": ["sex"],
            "indicators": ["fgt1.5", "n_poor"],
            "lines": LINES,
            "selection": LASSO if method in ("census_eb", "ell") else "lasso",
            "unmatched": "drop",
        }
        yield f"{method}/lasso", call(method, "survey", "census", **UNITS | brief | domains)
        grouped = {
            "count": "copies",
            "id": None,
            "includes_survey": False,
            "transform": "log",
            "report": ["region"],
            "indicators": RANKED,
            "functions": {"near_line": near_line},
            "unmatched": "fit_only",
        }
        yield f"{method}/ranked", call(method, "survey", "unsampled", **UNITS | brief | grouped)
    means = {"welfare": "income", "area": "place", "covariates": ["rooms"], "count": "units"}
    yield "eblup/defaults", call("eblup", "survey", "districts", **means)
    for fit in ("reml", "ml", "h3"):
        options = {"fit": fit, "weight": "weight", "replicates": 5, "unmatched": "drop", "seed": 3}
        yield f"eblup/{fit}", call("eblup", "survey", "districts", **means, **options)


def _direct():
    def direct(**keywords):
        return call("direct", "survey", **DESIGN | keywords)

    yield "direct/defaults", call("direct", "survey", welfare="income", area="place", lines=1000)
    for rule in ("adjust", "average", "certainty"):
        yield f"direct/{rule}", direct(**USUAL, method="hajek", single_psu=rule, replicates=10)
    yield "direct/by", direct(by=["sex"], report=["region"], lines=LINES, indicators=["n_poor"])
    own = {"functions": {"near_line": near_line}, "replicates": 10, "seed": 3}
    yield "direct/ranked", direct(indicators=RANKED, lines=1000, report=["region"], **own)
    known = {"population": Data("census"), "count": "members", "lines": 1000}
    yield "direct/horvitz_thompson", direct(method="horvitz_thompson", **known)
    for method in ("synthetic", "composite"):
        yield f"direct/{method}", direct(method=method, poststrata=["school"], **known)


def _area_level():
    def fay_herriot(data="districts", **keywords):
        return call("fay_herriot", data, **AREAS | keywords)

    least = {"area": "place", "estimate": "mean", "variance": "mean_var"}
    yield "area/defaults", call("fay_herriot", "districts", **least)
    sizes = {"population": "persons", "n_sample": "n", "seed": 12}
    for name, model in _models("area_models").items():
        options = {key: model[key] for key in model.keys() - {"method", "benchmark"}}
        if options.pop("multivariate", False):
            options |= {
                "estimate": ["mean", "fgt0"],
                "variance": ["mean_var", "fgt0_var"],
                "covariances": {("mean", "fgt0"): "cov"},
            }
        yield f"area/{name}", fay_herriot(**sizes, **options)
    candidates = {"covariates": ["rooms", "members", "age"], "categorical": ["coast"]}
    yield "area/lasso", fay_herriot(**candidates, selection=LASSO)
    effective = {"variance": (), "indicator": "fgt0", "effective_n": "effective"}
    yield "area/effective_n", fay_herriot(**effective, transform="arcsine")
    yield "area/log_bootstrap", fay_herriot(**least, levels=None, transform="log", replicates=5)
    yield "area/split", fay_herriot(split="coast")
    yield "area/spatial", fay_herriot(neighbours=Data("links"))
    yield "area/spatial_ml", fay_herriot(neighbours=Data("links"), fit="ml")
    yield "area/temporal", fay_herriot("years", time="year")
    yield "area/spatio_temporal", fay_herriot("years", time="year", neighbours=Data("links"))


def _benchmarks():
    survey = {"to": Data("direct/adjust")}
    yield "benchmark/defaults", call("benchmark", "unit/census_eb", **survey)
    for method in ("ratio", "additive", "mse_weighted"):
        options = {"level": "region", "method": method, "warn_above": 0.5}
        yield f"benchmark/{method}", call("benchmark", "unit/hb", **survey, **options)
    figures = {"to": Data("figures"), "level": "region", "independent": True}
    yield "benchmark/independent", call("benchmark", "area/reml", **figures)


CALLS = dict([*_unit_level(), *_direct(), *_area_level(), *_benchmarks()])


@cache
def result_of(name, folder):
    """Return what a call gives on the data in an office's folder."""

    def given(value):
        return _load(value.name, folder) if isinstance(value, Data) else value

    asked = CALLS[name]
    keywords = {key: given(value) for key, value in asked.keywords.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.SaeWarning)
        return getattr(sae, asked.function)(*map(given, asked.inputs), **keywords)


def _load(name, folder):
    if name in CALLS:
        return result_of(name, folder)
    if name == "links":
        return pd.read_csv(folder / "data/links.csv", dtype=str)
    if name == "figures":
        figures = pd.read_csv(folder / "data/figures.csv")
        return figures.set_axis(["region", "estimate", "mse"], axis=1)
    return pd.read_parquet(folder / f"data/{name}.parquet")
