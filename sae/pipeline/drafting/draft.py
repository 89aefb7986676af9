"""Writes the draft."""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from sae.errors import listed
from sae.pipeline.drafting.columns import (
    ColumnProfile,
    Pair,
    likely,
    likely_estimates,
    likely_levels,
    profile_columns,
    verdict,
)
from sae.pipeline.drafting.opening import Opened, opened_pair
from sae.readers.names import folded
from sae.toml_files import toml_value

_MEANINGS = {
    "welfare": 'income or consumption per person; an expression works: "income / members"',
    "weight": "rows of the population that this row stands for",
    "size": "persons in this row; indicators then count persons",
    "count": "identical rows that this row stands for",
    "id": "checked for duplicates",
    "strata": "for the variances of direct estimates",
    "psu": "for the variances of direct estimates",
    "indicator": "what the estimates are of: fgt0, mean, ...",
    "estimate": "each area's direct estimate; a rate is a fraction",
    "variance": "its sampling variance",
    "n_sample": "its sample size",
}
_SURVEY_ROLES = ("welfare", "weight", "size", "id", "strata", "psu")
_CENSUS_ROLES = ("size", "count", "id")
Roles = dict[str, list[str]]
Profiles = Mapping[str, ColumnProfile]
Shared = Mapping[str, Pair]


class _File(NamedTuple):
    """The keys with which a file is read, and what they leave to decide."""

    keys: dict[str, str]
    questions: list[str]


def draft_pipeline(survey_path: Path, census_path: Path, *, folder: Path) -> str:
    """Return a commented pipeline file whose paths are relative to `folder`."""
    with tempfile.TemporaryDirectory() as scratch:
        opened = opened_pair(survey_path, census_path, Path(scratch))
        (survey, survey_file), (census, census_file) = (
            _profiled(side, path, each, folder)
            for side, path, each in zip(
                ("survey", "census"), (survey_path, census_path), opened, strict=True
            )
        )
    shared = {
        column.name: Pair(survey[key], column) for key, column in census.items() if key in survey
    }
    levels = likely_levels(shared)
    # A table of areas has no more rows than there are combinations of its codes.
    n_places = math.prod(shared[level].survey.n_distinct for level in levels)
    is_of_areas = not levels or next(iter(survey.values())).n_rows <= n_places
    draft = _of_areas if is_of_areas and likely_estimates(survey) else _of_units
    sections = draft(survey, census, shared, levels, (survey_file, census_file))
    return "\n\n".join("\n".join(section) for section in sections) + "\n"


def _of_units(
    survey: Profiles,
    census: Profiles,
    shared: Shared,
    levels: list[str],
    files: tuple[_File, _File],
) -> list[Iterator[str]]:
    survey_roles = {role: likely(role, survey.values()) for role in _SURVEY_ROLES}
    census_roles = {role: likely(role, census.values()) for role in _CENSUS_ROLES}
    if not (survey_roles["size"] and census_roles["size"]):
        survey_roles["size"] = census_roles["size"] = []
    uses = _uses(shared, levels, survey_roles | {"count": census_roles["count"]})
    return [
        _comment(_decisions(_about_units(survey_roles), shared, levels, files)),
        _comment(_comparison(shared, uses)),
        _comment(_unshared(survey, census)),
        _source("survey", files[0], survey_roles),
        _source("census", files[1], census_roles),
        chain(_variables(levels, uses), _unit_model()),
    ]


def _of_areas(
    direct: Profiles,
    census: Profiles,
    shared: Shared,
    levels: list[str],
    files: tuple[_File, _File],
) -> list[Iterator[str]]:
    """Draft a model of published estimates, whose covariates come from the census alone."""
    estimates, variances = zip(*likely_estimates(direct), strict=True)
    is_rate = estimates[0].span is not None and estimates[0].span[2] <= 1
    roles = {
        "indicator": ["fgt0" if is_rate else "mean"],
        "estimate": [column.name for column in estimates],
        "variance": [column.name for column in variances],
        "n_sample": likely("n_sample", direct.values()),
    }
    census_roles = {"count": likely("population", census.values())}
    own = {column.name: Pair(column, column) for column in census.values()}
    uses = _uses(own, levels, census_roles)
    questions = [
        f"Does {estimates[0].name} hold each area's published {roles['indicator'][0]}?",
        "If the census has one row per area, `count` must be its population.",
        "Keep the covariates that may explain the estimates; the lasso chooses among them.",
    ]
    return [
        _comment(_decisions(questions, shared, levels, files)),
        _comment(_comparison(shared, uses)),
        _comment(_unshared(direct, census)),
        _source("direct", files[0], roles),
        _source("census", files[1], census_roles),
        _variables(levels, uses),
        iter(["[models.main]", 'method = "auto"']),
    ]


def _profiled(side: str, path: Path, opened: Opened, folder: Path) -> tuple[Profiles, _File]:
    profiles, remarks = profile_columns(opened.source)
    keys = {"path": _relative(path, folder)} | opened.keys
    if "dictionary" in keys:
        keys["dictionary"] = _relative(Path(keys["dictionary"]), folder)
    file = _File(keys, [*opened.questions(side), *remarks])
    return {folded(profile.name): profile for profile in profiles}, file


def _uses(shared: Shared, levels: Sequence[str], roles: Roles) -> dict[str, str]:
    taken = {folded(names[0]): role for role, names in roles.items() if names and role != "size"}
    taken |= {folded(level): "geography" for level in levels}
    return {name: taken.get(folded(name)) or verdict(pair) for name, pair in shared.items()}


def _decisions(
    questions: Iterable[str], shared: Shared, levels: Sequence[str], files: Iterable[_File]
) -> Iterator[str]:
    yield "A draft. Every choice in it is a guess from the columns' names and values."
    yield ""
    yield "Left to decide:"
    yield from dict.fromkeys(f"- {question}" for file in files for question in file.questions)
    if levels:
        yield f"- Is {levels[-1]} the level that estimates are for?"
    else:
        yield "- Name the geography. If its columns differ between the files, use [columns]."
    for level in levels:
        survey, census = shared[level]
        if survey.is_apart_from(census):
            yield f"- The two files share no code of {level}. Spell them alike in [columns]."
    yield from (f"- {question}" for question in questions)


def _about_units(roles: Roles) -> Iterator[str]:
    if roles["welfare"]:
        yield f"Is {roles['welfare'][0]} the welfare measure, and is it per person?"
    else:
        yield "Name the welfare measure, and take it and its parts out of the covariates."
    if not roles["weight"]:
        yield "No weight was found, so the survey counts as a simple random sample."
    yield "Put the official poverty line in place of 60% of the median."
    yield "Keep a covariate only if both files measure it alike. Move codes to `categorical`."


def _comparison(shared: Shared, uses: Mapping[str, str]) -> Iterator[str]:
    if not shared:
        yield "The files share no column name."
        return
    survey, census = next(iter(shared.values()))
    rows = [
        (
            "Shared column",
            f"Survey, {survey.n_rows:,} rows read",
            f"Census, {census.n_rows:,} rows read",
            "Use",
        )
    ]
    for name, (survey, census) in shared.items():
        label = survey.label or census.label
        rows.append((name, str(survey), str(census), uses[name] + (f" ({label})" if label else "")))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True))


def _unshared(survey: Profiles, census: Profiles) -> Iterator[str]:
    for side, own, other in (("survey", survey, census), ("census", census, survey)):
        names = [column.name for key, column in own.items() if key not in other]
        yield f"Only in the {side}: {listed(names, most=40) or 'nothing'}."
    yield "To pair two of them, or to compute a column:"
    yield "[columns]"
    yield 'rooms = { survey = "n_rooms", census = "bedrooms + other_rooms" }'


def _source(side: str, file: _File, roles: Roles) -> Iterator[str]:
    yield f"[{side}]"
    yield from (f"{key} = {toml_value(value)}" for key, value in file.keys.items())
    for role, names in roles.items():
        setting = f"{role} = {toml_value(names[0] if names else '')}"
        others = f"; or {listed(names[1:], most=4)}" if names[1:] else ""
        (remark,) = _comment([_MEANINGS[role] + others])
        yield f"{'' if names or role == 'welfare' else '# '}{setting:28} {remark}"


def _variables(levels: Sequence[str], uses: Mapping[str, str]) -> Iterator[str]:
    yield "[geography]"
    yield f"levels = {toml_value(levels)}  # coarse to fine"
    yield f"area = {toml_value(levels[-1] if levels else '')}"
    yield "\n[covariates]"
    for kind in ("numeric", "categorical"):
        yield f"{kind} = {toml_value([name for name, use in uses.items() if use == kind])}"


def _unit_model() -> Iterator[str]:
    yield "\n[indicators]"
    yield "lines = { relative = { median = 0.6 } }  # or an amount: { national = 1100 }"
    yield "\n[models.main]"
    yield 'method = "auto"'


def _comment(lines: Iterable[str]) -> Iterator[str]:
    for line in lines:
        yield "# " + "".join(c if c.isprintable() else " " for c in line).rstrip() if line else "#"


def _relative(path: Path, folder: Path) -> str:
    if path.is_absolute():
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()
