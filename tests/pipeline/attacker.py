"""Random small countries, and an attack on their releases by dense linear algebra.

The attacker knows every household's place, groups and weight, and not its welfare. Nothing here
comes from `sae.pipeline.confidentiality`.
"""

import tomllib
from itertools import combinations

import numpy as np
import pandas as pd
import tomli_w
from scipy.linalg import null_space

from tests.pipeline.tiny import merged, write_pipeline

KEYS = ["state", "district", "sex", "tenure"]
LINES = {"national": 900, "near": 950}


def random_country(seed):
    """Return a survey and a census, with tiny districts, and some that are sampled whole."""
    rng = np.random.default_rng(seed)
    places = [(s, d) for s in range(rng.integers(3, 5)) for d in range(rng.integers(3, 8))]
    parts = []
    for number, (state, district) in enumerate(places):
        n = rng.choice([1, 2, 4, 9]) if number % 6 == 1 else rng.integers(30, 120)
        sampled = n if n < 10 else rng.choice([0, 1, 2, 6, 12, 25, 30, 30])
        rooms = 1 + rng.poisson(2, n)
        log_income = 6.55 + 0.12 * rooms + rng.normal(0, 0.2) + rng.normal(0, 0.45, n)
        columns = {"state": f"s{state}", "district": f"d{district}", "rooms": rooms}
        columns |= {"income": np.exp(log_income).round(2), "members": 1 + rng.poisson(2, n)}
        columns |= {"sex": rng.choice(["f", "m"], n), "tenure": rng.choice(["own", "rent"], n)}
        columns |= {"is_sampled": np.arange(n) < sampled, "weight": n / max(sampled, 1)}
        parts.append(pd.DataFrame(columns))
    census = pd.concat(parts, ignore_index=True).reset_index(names="id")
    survey = census[census["is_sampled"]].reset_index(drop=True)
    return survey, census


def write_country(folder, frames, **changes):
    settings = {
        "survey": {"strata": None, "psu": None},
        "geography": {"levels": ["state", "district"]},
        "covariates": {"numeric": ["rooms"], "categorical": None},
        "indicators": {
            "names": ["mean", "fgt0", "n_poor", "fgt1"],
            "lines": LINES,
            "by": ["sex", "tenure"],
        },
        # So that unreliable cells hide nothing.
        "quality": {"suppress_cv": 100.0, "min_sample": 0},
        "models": {"main": {"method": "eb", "replicates": 3, "benchmark": "state"}},
    }
    path = write_pipeline(folder, frames, **settings)
    path.write_text(tomli_w.dumps(merged(tomllib.loads(path.read_text()), changes)))
    return path


def members(rows, units):
    """Return the (rows, units) flags of who is in each row's domain."""
    keys = [key for key in KEYS if key in rows]
    wanted, held = rows[keys].fillna("").to_numpy()[:, None], units[keys].to_numpy()[None]
    return ((wanted == "") | (wanted == held)).all(axis=2)


def small_sums(known, is_counted):
    """Return the sets of one or two counted units that some combination of known sums isolates."""
    known = known[:, is_counted].astype(float)
    if not known.size:
        return []
    free = null_space(known, 1e-9)
    gram = free @ free.T
    length = np.diag(gram)
    alone = np.flatnonzero(length < 1e-12)
    # Two units that are in the same sums move against each other, so they are parallel too.
    is_tied = np.outer(length, length) - gram**2 < 1e-12 * np.outer(length, length)
    pairs = np.argwhere(np.triu(is_tied & np.outer(length > 1e-12, length > 1e-12), 1))
    return [*alone.tolist(), *map(tuple, pairs)]


def follows(known, targets):
    """Return which of some sums of units follow from the known ones."""
    if not len(known):
        return np.zeros(len(targets), bool)
    return np.abs(targets @ null_space(known.astype(float), 1e-9)).max(axis=1, initial=0) < 1e-8


def disclosures(release, survey, census):
    """Yield all that the release gives away, under the default rules."""
    shown = release[release["estimate"].notna()]

    def known(names, line=None):
        """The survey's sums: direct ones, benchmarks, and EB's where everyone was sampled."""
        rows = shown[shown["indicator"].isin(names) & (shown["line"].fillna("") == (line or ""))]
        direct, modelled = rows[rows["model"] == "direct"], rows[rows["model"] != "direct"]
        inside = members(modelled, census)
        is_observed = ~(inside & ~census["is_sampled"].to_numpy()).any(axis=1)
        pair = modelled.merge(modelled, on=[*KEYS, "indicator"])
        moved = pair[~np.isclose(pair["estimate_x"], pair["estimate_y"])].dropna(subset="state")
        told = [direct[KEYS], modelled[is_observed][KEYS], moved[["state"]].drop_duplicates()]
        return members(pd.concat(told), survey)

    domains = release.drop_duplicates(KEYS)
    inside, income = members(domains, survey), survey["income"].to_numpy()
    means = known(["mean"])
    yield from (("mean", who) for who in small_sums(means, income > 0))
    gaps = {name: known(["fgt1"], name) for name in LINES}
    rates = {name: known(["fgt0", "n_poor"], name) for name in LINES}
    for name, line in LINES.items():
        is_poor = income < line
        yield from (("gap", name, who) for who in small_sums(gaps[name], is_poor))
        n_poor, n = inside @ is_poor.astype(int), inside.sum(axis=1)
        for found, is_secret in (
            (rates, (n_poor == 0) | (n_poor == n) | (n < 3)),
            (gaps, n_poor < 3),
        ):
            if follows(found[name], inside[is_secret & (n > 0)]).any():
                yield "all, none or few poor", name
        # The mean, less the welfare of the poor, is that of the others.
        both = follows(means, inside) & follows(gaps[name], inside)
        yield from (("not poor", name, who) for who in small_sums(inside[both], ~is_poor))
    for (one, low), (other, high) in combinations(LINES.items(), 2):
        for found in (rates, gaps):
            both = follows(found[one], inside) & follows(found[other], inside)
            n_between = inside[both] @ ((low <= income) & (income < high)).astype(int)
            if np.isin(n_between, (1, 2)).any():
                yield "between lines", one, other

    # EB's totals add up over the census, and rest on those whom it did not predict.
    everyone = members(domains, census)
    is_sampled = census["is_sampled"].to_numpy()
    is_tiny = (everyone.sum(axis=1) < 3) & everyone.any(axis=1)
    for _, rows in shown[shown["model"] == "main"].groupby(["indicator", "line"], dropna=False):
        sums = members(rows, census)
        if follows(sums, everyone[is_tiny]).any():
            yield "a model's estimate of a tiny place"
        for who in small_sums(sums, np.ones(len(census), bool)):
            if is_sampled[np.array(who)].all():
                yield "linked", who
    for count, units, tells in (
        ("population", census, shown),
        ("n_sample", survey, shown[shown["model"] == "direct"]),
    ):
        rows = pd.concat([release[release[count].notna()], tells]).drop_duplicates(KEYS)
        sums = members(rows, units)
        yield from ((count, who) for who in small_sums(sums, np.ones(len(units), bool)))
