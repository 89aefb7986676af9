"""Gives the survey and the census the same names, types and codes."""

from sae.pipeline.job import Job
from sae.pipeline.templates import identifier


def run(job: Job) -> None:
    settings, warehouse = job.settings, job.warehouse
    assert settings.survey is not None
    survey, census = settings.survey, settings.census

    def columns(side: str, numbers: dict[str, str], codes: dict[str, str]) -> dict[str, str]:
        def spelt(name: str) -> str:
            given = settings.columns.get(name, name)
            return given if isinstance(given, str) else getattr(given, side) or name

        known = warehouse.columns(f"raw.{side}")
        texts = (*settings.geography.levels, *settings.text_columns)
        groups = {
            "varchar": {name: spelt(name) for name in texts} | codes,
            "double": {name: spelt(name) for name in settings.numeric_columns} | numbers,
        }
        return {
            name: f"({identifier(text) if text in known else text})::{kind}"
            for kind, group in groups.items()
            for name, text in group.items()
        }

    surveyed = columns(
        "survey",
        {"_welfare": survey.welfare, "_weight": survey.weight or "1", "_size": survey.size or "1"},
        {
            "_id": survey.id or "null",
            "_strata": survey.strata or "null",
            "_psu": survey.psu or "null",
        },
    )
    counted = columns(
        "census",
        {"_size": census.size or "1", "_count": census.count or "1"},
        {"_id": census.id or "null"},
    )
    names = {"levels": settings.geography.levels, "area_path": settings.geography.area_path}
    warehouse.run("harmonise/survey", columns=surveyed)
    warehouse.run(
        "harmonise/places", columns=counted, includes_survey=census.includes_survey, **names
    )
    warehouse.run("harmonise/census", columns=counted, **names)
