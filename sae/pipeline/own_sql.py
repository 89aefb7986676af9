"""The user's own SQL folder: files that replace shipped ones, and steps added after a stage."""

from contextlib import suppress
from pathlib import Path

import jinja2.meta

from sae.errors import SettingsError, suggestion
from sae.pipeline.harmonise.inputs import all_inputs
from sae.pipeline.settings.schema import Settings
from sae.pipeline.stages import STAGES
from sae.pipeline.warehouse.templates import Templates
from sae.resources import shipped


def templates_for(settings: Settings) -> Templates:
    """Return the SQL of a run. A file that would never be run is an error."""
    folder = settings.sql
    if folder is None:
        return Templates()
    if not folder.is_dir():
        raise SettingsError(f"`sql` names {folder}, which is not a folder.")
    known = _files_in(shipped("sql"))
    steps = [f"after_{stage}" for stage in STAGES]
    joins = {table.sql_file.resolve() for table in all_inputs(settings) if table.sql_file}
    for name in _files_in(folder):
        parent, _, file = name.rpartition("/")
        if name not in known and parent not in steps and (folder / name).resolve() not in joins:
            choices = [*known, *(f"{step}/{file}" for step in steps)]
            raise SettingsError(
                f"{folder / name} neither replaces a shipped file nor is in a folder "
                f"after_<stage>, so it would never run. {suggestion(name, choices)}"
            )
    return Templates([folder])


def added_steps(settings: Settings, stage: str) -> dict[str, str]:
    """Return the SQL of the files of `after_<stage>/`, in the order of their names.

    A step may read any setting, so it is this text that enters the stage's key.
    """
    if settings.sql is None:
        return {}
    templates, steps = Templates([settings.sql]), {}
    for path in sorted((settings.sql / f"after_{stage}").glob("*.sql")):
        file = f"after_{stage}/{path.stem}"
        with templates.explained(file):
            steps[file] = templates.render(file, settings=settings)
    return steps


def includes_only_sql(folder: Path) -> bool:
    """Return whether the templates include nothing but SQL files, which are the ones hashed."""
    included: list[str | None] = []  # None where the name is computed
    for name in _files_in(folder):
        with suppress(jinja2.TemplateSyntaxError, OSError):  # if it is ever rendered, that fails
            tree = jinja2.Environment().parse((folder / name).read_text("utf-8", errors="replace"))
            included += jinja2.meta.find_referenced_templates(tree)
    return all(name and name.endswith(".sql") for name in included)


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.sql"))
