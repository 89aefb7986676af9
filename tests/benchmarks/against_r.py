"""How far our results lie from R's on the reference data, as the table of docs/validation.md.

SAE_REFERENCE_DATA=FOLDER python -m tests.benchmarks.against_r
"""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sae
from sae.errors import SaeWarning
from tests.reference.test_fay_herriot import MEAN, austria, parameters
from tests.reference.test_unit_models import AUSTRIAN_LINE, fit_california, fitted_values, wide

DATA = Path(os.environ["SAE_REFERENCE_DATA"])


def read(name, **options):
    return pd.read_csv(DATA / f"{name}.csv", **options)


def largest(what, ours, theirs, *, absolute=False):
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    gaps = np.abs(ours - theirs) / (1 if absolute else np.abs(theirs))
    return f"{what} {gaps.max():.1e}{' (absolute)' if absolute else ''}"


def mean_ratio(what, ours, theirs):
    return f"{what} {np.mean(ours / theirs):.2f} times R's on average"


def direct_estimates():
    expected = read("california/expected/direct", dtype={"cnum": str}, index_col="cnum")
    for name, design in (("stratified", {"strata": "stype"}), ("two_stage", {"psu": "dnum"})):
        survey, theirs = read(f"california/survey_{name}"), expected.query("survey == @name")
        result = sae.direct(survey, welfare="api00", area="cnum", weight="pw", lines=600, **design)
        errors = theirs["mean_se"][theirs["mean_se"] > 1e-9]
        yield (
            f"California, direct, {name.replace('_', '-')}",
            "survey",
            [
                largest("means", wide(result, "cnum")["mean"][theirs.index], theirs["mean"]),
                largest("errors", wide(result, "cnum", "mse")["mean"][errors.index] ** 0.5, errors),
            ],
        )


def fit_gaps(result, expected):
    ours, is_variance = fitted_values(result)[expected.index], expected.index.str.startswith("var_")
    return [
        largest("coefficients", ours[~is_variance], expected[~is_variance]),
        largest("variances", ours[is_variance], expected[is_variance]),
    ]


def californian_fits():
    files = {name: read(f"california/{name}") for name in ("census", "survey_stratified")}
    two_fold = {"levels": ["cnum", "dnum"], "effects": ["cnum", "dnum"]}
    for label, case, survey, options in (
        ("REML", "stratified_reml", "survey_stratified", {}),
        ("ML", "stratified_ml", "survey_stratified", {"fit": "ml"}),
        ("two-fold REML", "census_two_fold_reml", "census", two_fold),
    ):
        expected = read("california/expected/fit", index_col="term").query(f"case == '{case}'")
        expected = expected["value"].rename({"stypeH": "stype=H", "stypeM": "stype=M"})
        result = fit_california(files, survey, replicates=0, **options)
        yield f"California, {label}", "lme4", fit_gaps(result, expected)


def austrian_census_eb():
    survey, census = (
        read(f"austria/{name}").assign(genderfemale=lambda frame: frame["gender"] == "female")
        for name in ("survey", "census")
    )
    covariates = ["genderfemale", *survey.loc[:, "eqsize":"tax_adj"]]
    columns = {"welfare": "eqIncome", "area": "district", "covariates": covariates}
    for case in ("log", "log_shift", "box_cox", "dual", "log_weighted"):
        options = {"transform": case.removesuffix("_weighted"), "lines": AUSTRIAN_LINE}
        options |= {"weight": "weight"} if case == "log_weighted" else {}
        result = sae.census_eb(survey, census, indicators=["mean", "fgt0"], **columns, **options)
        theirs = read("austria/expected/census_eb", index_col="district").query(f"case == '{case}'")
        ours = wide(result, "district").loc[theirs.index]
        gaps = [
            largest("FGT0", ours["fgt0"], theirs["fgt0"], absolute=True),
            largest("means", ours["mean"], theirs["mean"]),
        ]
        if case == "log":
            fit = read("austria/expected/reml_fit", index_col="term").query("case == 'log'")
            mse = read("austria/expected/census_eb_log_mse", index_col=0)["fgt0"]
            gaps = [*fit_gaps(result, fit["value"].drop("parameter")), *gaps]
            gaps.append(mean_ratio("MSE", wide(result, "district", "mse")["fgt0"][mse.index], mse))
        yield f"Austria, CensusEB, {case.replace('_weighted', ', weighted')}", "emdi", gaps


def spanish_eb():
    counts = read("spain/non_sampled_counts")
    result = sae.eb(
        read("spain/survey"),
        counts,
        welfare="income",
        area="prov",
        covariates=list(counts.columns[1:-1]),
        lines=6477.48,
        count="count",
        includes_survey=False,
        unmatched="fit_only",
        transform_parameter=3500,
    )
    fit = read("spain/expected/reml_fit", index_col="term")["value"]
    theirs = read("spain/expected/eb", dtype={"prov": str}, index_col="prov")
    ours, mse = (wide(result, "prov", value)["fgt0"][theirs.index] for value in ("estimate", "mse"))
    yield (
        "Spain, EB",
        "sae",
        [
            *fit_gaps(result, fit.rename({"intercept": "(Intercept)"})),
            largest("FGT0", ours, theirs["fgt0"], absolute=True),
            mean_ratio("MSE", mse, theirs["fgt0_mse"]),
        ],
    )


def area_gaps(result, expected, key):
    ours = result.estimates.set_index(key).loc[expected[key].astype(str)]
    return [
        largest("variance", parameters(result)["var_area"], expected["var_area"].iloc[0]),
        largest("estimates", ours["estimate"], expected["estimate"]),
        largest("MSE", ours["mse"], expected["mse"]),
    ]


def fay_herriot_models():
    milk = read("textbook/milk").eval("v = SD ** 2\narea = SmallArea")
    for fit, case in (("reml", "REML"), ("ml", "ML"), ("moments", "FH")):
        result = sae.fay_herriot(
            milk, area="area", estimate="yi", variance="v", categorical=["MajorArea"], fit=fit
        )
        expected = read("textbook/expected/milk_fh").query(f"fit == '{case}'")
        yield f"Milk, Fay-Herriot, {fit}", "sae", area_gaps(result, expected, "area")
    result = sae.fay_herriot(
        read("textbook/grapes"),
        area="area",
        estimate="grapehect",
        variance="var",
        covariates=["surface", "workdays"],
        intercept=False,
        neighbours=read("textbook/grapes_neighbours"),
    )
    expected = read("textbook/expected/grapes_spatial_fh")
    yield "Grapes, spatial Fay-Herriot", "sae", area_gaps(result, expected, "area")
    for fit, case in (("reml", "reml"), ("adjusted_reml", "amrl")):
        gaps = area_gaps(*austria(DATA, case, **MEAN, fit=fit), "Domain")
        yield f"Austria, Fay-Herriot, {fit}", "emdi", gaps


if __name__ == "__main__":
    warnings.simplefilter("ignore", SaeWarning)
    print("| Data and method | R package | Largest difference |\n|---|---|---|")
    for rows in (
        direct_estimates,
        californian_fits,
        austrian_census_eb,
        spanish_eb,
        fay_herriot_models,
    ):
        for case, package, gaps in rows():
            print(f"| {case} | {package} | {'; '.join(gaps)} |")
