"""Fits the model that regenerates a census's welfare (Corral et al. 2021, section 4.3)."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from sae.errors import InputError, listed
from sae.estimation.data.frames import survey_from_frame, validated
from sae.estimation.data.inputs import SIZE, Survey
from sae.estimation.data.terms import INTERCEPT, Term
from sae.estimation.execution import stream
from sae.estimation.nested_error.method import fit_unit_model, select_unit_terms
from sae.estimation.nested_error.options import UnitOptions
from sae.estimation.results import Note
from sae.estimation.targets import Geography
from sae.simulation.candidates import Candidates
from sae.simulation.frame import WELFARE, CensusMean, Frame, place_keys
from sae.simulation.reading import read_units
from sae.simulation.sampling import Sampler
from sae.simulation.sections import SampleSettings
from sae.simulation.study import Scenario
from sae.simulation.welfare import WelfareModel

_WEIGHT = "survey.weight"  # as a message should name it


def fit_welfare_model(
    frame: Frame, scenario: Scenario, scratch: Path
) -> tuple[WelfareModel, list[Note]]:
    """Fit it to the real survey if there is one, and else to a sample of the census."""
    hybrid, area = scenario.hybrid, frame.geography.area
    assert hybrid is not None
    effects = hybrid.effects or tuple(dict.fromkeys((area, frame.geography.levels[-1])))
    given = hybrid.model_dump(include={"transform", "transform_parameter"}) | {"effects": effects}
    options = validated(UnitOptions, given, "[hybrid]")
    geography = Geography(max(map(frame.geography.path, (area, *effects)), key=len), area)
    candidates = Candidates(frame, scenario)
    terms = candidates.of_units(hybrid.covariates, "hybrid.covariates")
    means = {mean.name: mean for mean in candidates.means if Term(mean.name, None, True) in terms}
    notes: list[Note] = []
    if scenario.survey is None:
        survey = _census_sample(frame, hybrid.fraction, scenario.seed)
    else:
        # The codes of a real survey's clusters seldom match the census's.
        means = {name: mean for name, mean in means.items() if mean.level in geography.path(area)}
        terms = [term for term in terms if not term.is_context or term.column in means]
        survey, notes = _real_survey(frame, scenario, geography, means, scratch)
    selected = select_unit_terms(
        survey, terms, options, scenario.selection, geography, seed=scenario.seed
    )
    fitted = fit_unit_model(survey, selected, options, geography)
    slopes = fitted.tables["coefficients"].set_index("term")["estimate"].to_dict()
    found = fitted.tables["parameters"].set_index("name")["value"]
    levels = [effect.level for effect in options.effect_levels(geography)]
    variances = dict(zip(levels, ("var_area", "var_subarea"), strict=False))
    model = WelfareModel(
        slopes[INTERCEPT],
        {means.get(t.name, t): slopes[t.name] for t in terms if t.name in slopes},
        {level: np.sqrt(found[name]) for level, name in variances.items()},
        np.sqrt(found["var_unit"]),
        hybrid,
        fitted.fits[None].transform,
    )
    spreads = (
        f"{sd:.3g} ({name})" for name, sd in (*model.sd_effects.items(), ("unit", model.sd_unit))
    )
    about = (
        f"Welfare comes from a model fitted to {len(survey.welfare):,} units, with "
        f"{len(model.slopes)} terms, an R² of {found['r2_marginal']:.2f} and standard deviations "
        f"of {listed(spreads)}. It favours the methods that assume such a model."
    )
    return model, [*notes, Note("hybrid_model", about, "info"), *selected.notes, *fitted.notes]


def _census_sample(frame: Frame, fraction: float, seed: int) -> Survey:
    welfare, finest = frame.columns[WELFARE], frame.geography.levels[-1]
    design = SampleSettings(design="stratified", strata=finest, fraction=fraction)
    draw = Sampler(frame, design, welfare).draw(welfare, stream(seed, "hybrid"))
    rows = draw.rows
    return Survey(frame.units(rows), welfare[rows], frame.columns[SIZE][rows], draw.weight)


def _real_survey(
    frame: Frame,
    scenario: Scenario,
    geography: Geography,
    means: Mapping[str, CensusMean],
    scratch: Path,
) -> tuple[Survey, list[Note]]:
    source, categorical = scenario.survey, scenario.covariates.categorical
    assert source is not None
    codes = scenario.expressions("survey", (*geography.levels, *categorical))
    if source.psu is not None and geography.levels[-1] != geography.area:
        codes[geography.levels[-1]] = source.psu
    numbers = scenario.expressions("survey", scenario.numeric)
    numbers |= {WELFARE: source.welfare, _WEIGHT: source.weight or "1"}
    table, notes = read_units(source, codes=codes, numbers=numbers, scratch=scratch)
    for name in categorical:
        if unshared := set(table[name].unique()) ^ set(frame.categories[name]):
            raise InputError(
                f"{source.path}: the survey and the census do not share these values of {name}: "
                f"{listed(sorted(unshared))}. Recode them alike in [columns]."
            )
    for name, mean in means.items():
        keys = place_keys(table[list(geography.path(mean.level))], "/")
        places = place_keys(frame.labels(mean.level), "/").get_indexer(keys)
        if (places < 0).any():
            raise InputError(
                f"{source.path}: the census lacks the survey's {mean.level} "
                f"{listed(keys[places < 0].unique())}. Spell the codes alike in [columns]."
            )
        table[name] = frame.add_mean(mean)[frame.first_places(mean.level)[places]]
    numeric = [*scenario.numeric, *means]
    survey = survey_from_frame(
        table, welfare=WELFARE, text=list(codes), numeric=numeric, weight=_WEIGHT
    )
    return survey, notes
