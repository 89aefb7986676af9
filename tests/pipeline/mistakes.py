"""An office's files for a population with known welfare, and the mistakes that offices make."""

import tomllib
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
import tomli_w

from tests.pipeline.tiny import merged

PER_PSU = 8
PLACE = ["region", "area"]


@dataclass
class Office:
    survey: pd.DataFrame
    census: pd.DataFrame
    numeric: list
    categorical: list
    line: float
    rng: np.random.Generator
    changes: dict = field(default_factory=dict)  # to the pipeline file
    second_file: pd.DataFrame | None = None  # of the census

    def copy(self, seed):
        own = deepcopy(self)
        own.rng = np.random.default_rng(seed)
        return own

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def some(self, frame, *shares):
        return self.rng.random(len(frame)) < self.pick(*shares)

    def a_number(self):
        """A covariate that has many values, and is not the household's size."""
        names = [n for n in self.numeric if self.census[n].nunique() > 6 and "members" not in n]
        return self.pick(*names)

    def write(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.survey.to_parquet(folder / "survey.parquet")
        self.census.to_parquet(folder / "census_1.parquet")
        if self.second_file is not None:
            self.second_file.to_parquet(folder / "census_2.parquet")
        design = {"weight": "weight", "size": "size", "strata": "region", "psu": "psu"}
        settings = {
            "survey": {"path": "survey.parquet", "welfare": "welfare", **design},
            "census": {"path": "census_*.parquet", "size": "size"},
            "geography": {"levels": PLACE, "area": "area"},
            "covariates": {"numeric": self.numeric, "categorical": self.categorical},
            "indicators": {"names": ["fgt0", "mean"], "lines": {"national": float(self.line)}},
            "models": {"main": {"method": "census_eb", "replicates": 20}},
        }
        path = folder / "pipeline.toml"
        path.write_text(tomli_w.dumps(merged(settings, self.changes)), encoding="utf-8")
        return path


def simulated(seed, *, related=True, shape=(8, 10, 25, 30)):
    """Return a population. Unless `related`, its covariates are independent within each area."""
    rng = np.random.default_rng(seed)
    region, area, psu, _ = np.indices(shape).reshape(4, -1)
    n = len(region)

    def effect(depth, sd):
        return rng.normal(0, sd, shape[:depth])[(region, area, psu)[:depth]]

    wealth = effect(2, 0.4) + related * (effect(3, 0.3) + rng.normal(0, 0.7, n))

    def trait(loading):
        return loading * wealth + effect(2, 0.25) + rng.normal(size=n)

    size = 1 + rng.poisson(2.8 * np.exp(-0.15 * wealth))
    units = pd.DataFrame({"region": region, "area": area, "psu": np.arange(n) // shape[3]}).assign(
        size=size,
        members=size,
        age=np.clip(48 + 13 * trait(0.2), 18, 95).round(),
        rooms=np.clip(3.5 + 1.2 * trait(0.8), 1, 12).round(),
        years=np.clip(8 + 3 * trait(0.7), 0, 20).round(),
        urban=(trait(0.8) > 0) * 1,
        roof=np.digitize(trait(0.9), [-0.55, 0.55]).astype(str),
        job=np.digitize(trait(0.5), [-0.75, 0, 0.75]).astype(str),
    )
    signal = units.eval("0.004 * age + 0.09 * rooms + 0.035 * years + 0.2 * urban")
    signal += 0.15 * units["roof"].astype(int) + 0.08 * units["job"].astype(int)
    signal -= related * 0.35 * np.log(size)
    noise = effect(2, 0.12) + effect(3, 0.08) + rng.normal(0, 0.5, n)
    units["welfare"] = np.exp(6 + signal + noise).round(2)
    return units, ["members", "age", "rooms", "years", "urban"], ["roof", "job"]


@cache
def real(path):
    """Return the population that a study file of the reference data describes."""
    covariates = tomllib.loads(path.read_text())["covariates"]
    units = pd.read_parquet(path.with_suffix(".parquet"))
    return units, covariates["numeric"], covariates["categorical"]


def office_of(population, seed, n=None):
    """Draw PSUs by size within regions, and 8 households in each: 8% of all, unless `n` says."""
    units, numeric, categorical = population
    rng = np.random.default_rng(seed)
    units = units.astype(dict.fromkeys(categorical, str) | dict.fromkeys([*numeric, "size"], float))
    units["region"] = pd.factorize(units["region"], sort=True)[0] + 1
    units["area"] = units.groupby("region")["area"].rank(method="dense").astype(int)
    units = units.sort_values([*PLACE, "psu"], kind="stable", ignore_index=True)
    fraction, parts = n / len(units) if n else 0.08, []
    for _, stratum in units.groupby("region"):
        members = list(stratum.groupby("psu").indices.values())
        sizes = np.array([len(rows) for rows in members])
        n_psus = max(2, round(fraction * len(stratum) / min(PER_PSU, sizes.mean())))
        order = rng.permutation(len(sizes))
        points = (rng.random() + np.arange(n_psus)) * len(stratum) / n_psus
        for psu in np.unique(order[np.cumsum(sizes[order]).searchsorted(points)]):
            rows = np.sort(rng.permutation(members[psu])[:PER_PSU])
            chance = min(1, n_psus * sizes[psu] / len(stratum)) * len(rows) / sizes[psu]
            parts.append(stratum.iloc[rows].assign(weight=1 / chance))
    line = np.quantile(np.repeat(units["welfare"], units["size"].astype(int)), 0.3)
    survey, census = pd.concat(parts, ignore_index=True), units.drop(columns="welfare")
    return Office(survey, census, list(numeric), list(categorical), line, rng)


@dataclass(frozen=True)
class Mistake:
    words: str
    plant: object
    names: tuple  # the checks that name it


MISTAKES = {}


def mistake(words, *names):
    def register(plant):
        MISTAKES[plant.__name__] = Mistake(words, plant, names)

    return register


def _recode_areas(office, new_codes, regions=None):
    for region, codes in office.census.groupby("region")["area"].unique().items():
        if regions is None or region in regions:
            rows = office.survey["region"] == region
            mapping = dict(zip(codes, new_codes(codes), strict=True))
            office.survey.loc[rows, "area"] = office.survey.loc[rows, "area"].map(mapping)


def _regions(office, n):
    """Choose among the regions that have several areas."""
    counts = office.census.groupby("region")["area"].nunique()
    return office.rng.permutation(counts.index[counts >= counts.median()])[:n]


def _as_persons(frame):
    return frame.loc[frame.index.repeat(frame["size"].astype(int))].reset_index(drop=True)


@mistake("Area codes shifted", "area_codes")
def areas_shifted(o):
    step = o.pick(-1, 1, 2)
    _recode_areas(o, lambda codes: np.roll(codes, step))


@mistake("Area codes permuted", "area_codes")
def areas_permuted(o):
    _recode_areas(o, o.rng.permutation)


@mistake("Area codes shifted in a quarter of the regions", "area_codes")
def areas_shifted_in_part(o):
    regions = _regions(o, max(1, o.census["region"].nunique() // 4))
    _recode_areas(o, lambda codes: np.roll(codes, 1), regions)


@mistake("The codes of two areas exchanged", "area_codes")
def two_areas_exchanged(o):
    def exchanged(codes):
        pair, new = o.rng.permutation(len(codes))[:2], codes.copy()
        new[pair] = codes[pair[::-1]]
        return new

    _recode_areas(o, exchanged, _regions(o, 1))


@mistake("The codes of two regions exchanged", "area_codes", "survey_places_in_census")
def two_regions_exchanged(o):
    first, second = _regions(o, 2)
    o.survey["region"] = o.survey["region"].replace({first: second, second: first})


@mistake("The household's total as welfare", "welfare_per_household")
def household_total(o):
    o.survey["welfare"] *= o.survey["size"]


@mistake("Welfare divided by size twice", "welfare_divided_twice")
def divided_twice(o):
    o.survey["welfare"] /= o.survey["size"]


@mistake("9999 or the like in welfare", "missing_codes")
def nines_in_welfare(o):
    digits = int(np.log10(o.survey["welfare"].median())) + o.pick(1, 2, 3)
    o.survey.loc[o.some(o.survey, 0.01, 0.03, 0.08), "welfare"] = 10**digits - o.pick(1, 2)


@mistake("9999 or the like in the household's total", "missing_codes")
def nines_in_total(o):
    total = o.survey["welfare"] * o.survey["size"]
    code = 10 ** (int(np.log10(total.median())) + o.pick(1, 2)) - 1
    o.survey["welfare"] = total.mask(o.some(o.survey, 0.02, 0.05), code) / o.survey["size"]


@mistake("A negative code in welfare", "missing_codes")
def negative_code_in_welfare(o):
    o.survey.loc[o.some(o.survey, 0.01, 0.03, 0.08), "welfare"] = o.pick(-1, -9, -99, -8888)


@mistake("Zero for missing welfare", "zero_welfare")
def zero_for_missing_welfare(o):
    o.survey.loc[o.some(o.survey, 0.03, 0.08), "welfare"] = 0


@mistake("Welfare top-coded", "capped_welfare")
def top_coded(o):
    cap = o.survey["welfare"].quantile(o.pick(0.8, 0.9, 0.97, 0.99))
    o.survey["welfare"] = o.survey["welfare"].clip(upper=round(cap))


@mistake("Welfare top-coded, and then deflated in the file", "capped_welfare")
def top_coded_and_deflated(o):
    deflator = o.rng.uniform(0.9, 1.1, len(o.survey))[o.survey.groupby(PLACE).ngroup()]
    nominal = o.survey["welfare"] * deflator
    o.survey["welfare"] = nominal.clip(upper=nominal.quantile(o.pick(0.8, 0.9, 0.97))) / deflator


@mistake("The median for missing welfare", "filled_welfare")
def median_for_missing_welfare(o):
    o.survey.loc[o.some(o.survey, 0.05, 0.1, 0.2), "welfare"] = o.survey["welfare"].median()


@mistake("Welfare bottom-coded", "capped_welfare")
def bottom_coded(o):
    floor = o.survey["welfare"].quantile(o.pick(0.05, 0.1, 0.2))
    o.survey["welfare"] = o.survey["welfare"].clip(lower=round(floor))


@mistake("A yearly line with monthly welfare", "possible_lines", "line_scale")
def line_too_high(o):
    o.line *= 12


@mistake("A daily or monthly line with yearly welfare", "line_scale")
def line_too_low(o):
    o.line /= o.pick(12, 365)


@mistake("The logarithm of welfare as welfare", "possible_lines")
def logged_welfare(o):
    o.survey["welfare"] = np.log1p(o.survey["welfare"])


@mistake("One region's welfare in another unit", "welfare_scale")
def region_in_other_unit(o):
    o.survey.loc[o.survey["region"] == _regions(o, 1)[0], "welfare"] *= o.pick(12, 1 / 12, 100)


@mistake("Some households' welfare in another unit", "mixed_welfare")
def rows_in_other_unit(o):
    o.survey.loc[o.some(o.survey, 0.03, 0.05, 0.1), "welfare"] *= o.pick(12, 100, 1 / 100)


@mistake("Welfare joined to the wrong rows", "welfare_unrelated")
def welfare_misjoined(o):
    o.survey["welfare"] = o.rng.permutation(o.survey["welfare"])


def _plant_code(o, frames):
    name = o.a_number()
    code = o.pick(-9, -1, 99 if o.census[name].max() < 99 else 999, 999)
    share = o.pick(0.01, 0.03, 0.08)
    for frame in frames:
        frame.loc[o.some(frame, share), name] = code


@mistake("A missing code in a covariate of both files", "missing_codes")
def code_in_both(o):
    _plant_code(o, [o.survey, o.census])


@mistake("A missing code in a covariate of the census", "missing_codes")
def code_in_census(o):
    _plant_code(o, [o.census])


@mistake("A missing code in a covariate of the survey", "missing_codes")
def code_in_survey(o):
    _plant_code(o, [o.survey])


@mistake("Zero for a missing covariate in the census", "filled_covariates", "comparable_means")
def zero_for_missing_covariate(o):
    o.census.loc[o.some(o.census, 0.03, 0.08, 0.15), o.a_number()] = 0


@mistake("99 as size in the census", "missing_codes")
def code_in_census_size(o):
    o.census.loc[o.some(o.census, 0.001, 0.005, 0.02), "size"] = 99


@mistake("99 as size in the survey", "missing_codes")
def code_in_survey_size(o):
    o.survey.loc[o.some(o.survey, 0.005, 0.02), "size"] = 99


@mistake("Institutions among the census's households", "large_units")
def institutions(o):
    rows = o.some(o.census, 0.0005, 0.002)
    o.census.loc[rows, "size"] = o.rng.integers(120, 700, rows.sum())


def _two_categories(o):
    """Return a column with the two of its categories that are nearest in size."""
    name = o.pick(*o.categorical or [n for n in o.numeric if o.census[n].nunique() == 2])
    shares = o.census[name].value_counts(normalize=True)[:4]
    at = int(np.argmax(shares.to_numpy()[1:] / shares.to_numpy()[:-1]))
    return name, shares.index[at], shares.index[at + 1]


@mistake("Two categories of like size exchanged", "swapped_categories")
def categories_exchanged(o):
    name, first, second = _two_categories(o)
    o.census[name] = o.census[name].replace({first: second, second: first})


@mistake("Categories numbered in reverse", "swapped_categories")
def categories_reversed(o):
    codes = np.sort(o.census[name := _two_categories(o)[0]].unique())
    o.survey[name] = o.survey[name].map(dict(zip(codes, codes[::-1], strict=True)))


@mistake("Yes and no exchanged", "swapped_categories")
def yes_and_no(o):
    name = o.pick(*(n for n in o.numeric if o.census[n].nunique() == 2))
    o.census[name] = 1 - o.census[name]


@mistake("No as 0 in the survey and as 2 in the census", "swapped_categories", "comparable_means")
def no_as_two(o):
    name = o.pick(*(n for n in o.numeric if o.census[n].nunique() == 2))
    o.census[name] = 2 - o.census[name]


@mistake("A survey covariate made from welfare", "covariate_from_welfare")
def made_from_welfare(o):
    name, rank = o.a_number(), o.survey["welfare"].rank(pct=True)
    order = (rank + o.rng.normal(0, o.pick(0.05, 0.1, 0.2), len(rank))).argsort().argsort()
    o.survey[name] = np.sort(o.survey[name])[order]


@mistake("Welfare among the covariates", "welfare_as_covariate")
def own_covariate(o):
    name, order = o.a_number(), o.survey["welfare"].rank(method="min").astype(int) - 1
    o.survey[name] = np.sort(o.survey[name])[order]


@mistake("A covariate in another unit", "comparable_means", "comparable_spreads")
def covariate_in_other_unit(o):
    o.census[o.a_number()] *= o.pick(12, 100, 0.1)


@mistake("Two covariates' names exchanged", "comparable_means", "covariate_relations")
def columns_exchanged(o):
    first = o.a_number()
    second = o.pick(*(name for name in o.numeric if name != first))
    o.census = o.census.rename(columns={first: second, second: first})


@mistake("A census covariate joined to the wrong rows", "covariate_relations")
def covariate_misjoined(o):
    name = o.a_number()
    o.census[name] = o.rng.permutation(o.census[name])


@mistake("A covariate capped in the survey alone", "capped_covariates")
def covariate_capped(o):
    name = o.a_number()
    o.survey[name] = o.survey[name].clip(upper=o.survey[name].quantile(o.pick(0.8, 0.9)))


@mistake("A census file read twice", "files_read_once")
def file_twice(o):
    is_part = o.census["region"] == _regions(o, 1)[0]
    rest, part = o.census[~is_part], o.census[is_part]
    o.census, o.second_file = pd.concat([rest, part]), part


@mistake("A region of the survey appended twice", "files_read_once")
def survey_part_twice(o):
    part = o.survey[o.survey["region"] == o.survey["region"].mode()[0]]
    o.survey = pd.concat([o.survey, part], ignore_index=True)


@mistake("A region three times in one census file", "files_read_once")
def census_part_thrice(o):
    part = o.census[o.census["region"] == _regions(o, 1)[0]]
    o.census = pd.concat([o.census, part, part], ignore_index=True)


@mistake("Part of the census left out", "regional_weight_totals", "weight_totals")
def census_part_lost(o):
    is_there = o.census["region"] == o.census["region"].mode()[0]
    is_lost = is_there & (o.census[o.a_number()].rank(method="first", pct=True) < 0.5)
    o.census = o.census[~is_lost].reset_index(drop=True)


@mistake("A census of persons, each with the household's size", "census_of_persons")
def census_of_persons(o):
    o.census = _as_persons(o.census)


@mistake("A census of persons in one region alone", "census_of_persons")
def region_of_persons(o):
    is_there = o.census["region"] == _regions(o, 1)[0]
    o.census = pd.concat([o.census[~is_there], _as_persons(o.census[is_there])], ignore_index=True)


@mistake("Persons taken for households in both files", "person_rows")
def persons_in_both(o):
    o.survey, o.census = _as_persons(o.survey), _as_persons(o.census)
    o.changes = {"survey": {"size": None}, "census": {"size": None}}


@mistake("A survey of persons, each with the household's size", "person_rows")
def survey_of_persons(o):
    o.survey = _as_persons(o.survey)


@mistake("Stacked imputations", "stacked_imputations")
def stacked_imputations(o):
    n, is_imputed = o.pick(2, 5, 10), o.some(o.survey, 0.1, 0.3, 1)
    stacked = pd.concat([o.survey] * n, ignore_index=True)
    stacked["welfare"] *= np.exp(o.rng.normal(0, 0.25, len(stacked)) * np.tile(is_imputed, n))
    o.survey = stacked.assign(weight=stacked["weight"] / n)


@mistake("Weights with a mean of 1", "weight_totals")
def weights_normalised(o):
    o.survey["weight"] /= o.survey["weight"].mean()


@mistake("Persons' weights as households' weights", "weight_totals")
def weights_of_persons(o):
    o.survey["weight"] *= o.survey["size"]


@mistake("One region's weights on another scale", "regional_weight_totals", "weight_totals")
def region_weights(o):
    o.survey.loc[o.survey["region"] == _regions(o, 1)[0], "weight"] *= o.pick(10, 100, 0.1)


@mistake("A missing code in the weights", "missing_codes")
def code_in_weights(o):
    o.survey.loc[o.some(o.survey, 0.005, 0.02), "weight"] = o.pick(999, 9999)
