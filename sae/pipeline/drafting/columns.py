"""Guesses what columns are for, from their names in the usual languages and their values."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from sae.pipeline.drafting.profiles import FEW_CATEGORIES, Profile
from sae.readers.limits import MAX_CATEGORIES

# Within each role, the likeliest name comes first.
_NAMES = {
    "welfare": [
        r"welfare|eq_?income|(pc|percap\w*)_?(exp|cons|inc)\w*|ictpc",
        r"\w*(income|consum|expend|ingreso|gasto|revenu|depense|renda)\w*",
    ],
    "weight": [r"\w*(weight|wgt|wght)\w*|pw|wt|wta_\w+|factor\w*|fexp|pond\w*|peso|poids"],
    "size": [r"(hh_?|household_?)size|(n_?)?members|tam_?hog\w*|tot_integ|taille"],
    "count": [r"count|freq\w*"],
    "population": [r"(total_?)?pop(ulation)?|poblaci[oó]n", r"count|freq\w*"],
    "n_sample": [r"n|n_?sample|sample_?size"],
    "id": [r"(hh_?|household_?)?id|folio\w*"],
    "strata": [r"strat(a|um|e)\w*|estrato|est_dis"],
    "psu": [r"psu\w*|upm|cluster\w*|grappe"],
}
_LEVELS = [
    r"regi[oó]n|state|estado|ent|entidad|uf|oblast|governorate|adm(in)?1",
    r"prov|provinc(e|ia)|departe?a?mento?|county|adm(in)?2",
    r"district|distrito|mun|muni|municip[a-z]+|comm?un[ea]|canton|lga|adm(in)?3",
]
_VARIANCE = re.compile(r"var(?:iance)?_(.+)|(.+)_var(?:iance)?")
_ROWS_PER_PLACE = 5


class Pair(NamedTuple):
    """A column that both files have."""

    survey: Profile
    census: Profile


def likely(role: str, columns: Iterable[Profile]) -> list[str]:
    """Return the columns that may play a role, the likeliest first."""
    fitting = [column for column in columns if _can_play(role, column)]
    matches = (
        column.name
        for pattern in _NAMES[role]
        for column in fitting
        if re.fullmatch(pattern, column.name.casefold())
    )
    return list(dict.fromkeys(matches))


def likely_estimates(columns: Mapping[str, Profile]) -> list[tuple[Profile, Profile]]:
    """Return each column that has its variance beside it, as published estimates do."""
    found = []
    for key, variance in columns.items():
        match = _VARIANCE.fullmatch(key)
        estimate = columns.get(match[1] or match[2]) if match else None
        if estimate and estimate.has_fractions and variance.span and variance.span[0] >= 0:
            found.append((estimate, variance))
    return found


def likely_levels(shared: Mapping[str, Pair]) -> list[str]:
    """Return the shared columns that look like places, coarse to fine."""
    codes = {
        name: pair.census
        for name, pair in shared.items()
        if not (pair.census.has_fractions or pair.census.n_missing or pair.survey.n_missing)
    }
    levels = []
    for level in _LEVELS:
        pattern = f"((id|cod|code|cve)_?)?({level})(_?(id|code|name))?"
        levels += [name for name in codes if re.fullmatch(pattern, name.casefold())][:1]
    if levels:
        return levels
    names = [
        (column.n_distinct, name)
        for name, column in codes.items()
        if not column.is_quantity
        and FEW_CATEGORIES < column.n_distinct <= column.n_rows / _ROWS_PER_PLACE
    ]
    return [min(names)[1]] if names else []


def verdict(pair: Pair) -> str:
    """Return `numeric` or `categorical` for a usable covariate, or else what is in the way."""
    survey, census = pair
    if survey.n_missing or census.n_missing:
        return "has missing values"
    if survey.n_distinct < 2 or census.n_distinct < 2:
        return "is constant"
    if survey.is_quantity and census.is_quantity:
        is_id = census.is_unique and census.n_rows > MAX_CATEGORIES
        return "looks like an id" if is_id else "numeric"
    if census.n_distinct > FEW_CATEGORIES:
        return "has many categories"
    return "categorical" if survey.covers(census) else "has other categories in the census"


def _can_play(role: str, column: Profile) -> bool:
    if role == "id":
        return column.is_unique
    if role in ("strata", "psu"):
        return not column.n_missing
    return column.span is not None and (role == "welfare" or column.span[0] >= 0)
