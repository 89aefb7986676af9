"""The user's own SQL folder: files that replace shipped ones, and steps added after a stage."""

from pathlib import Path

from sae.errors import SettingsError, suggestion
from sae.pipeline.harmonising.inputs import all_inputs
from sae.pipeline.job import Job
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


def run_added_steps(job: Job, stage: str) -> None:
    """Run the files of `after_<stage>/`, in the order of their names."""
    if (folder := job.settings.sql) is not None:
        for path in sorted((folder / f"after_{stage}").glob("*.sql")):
            job.warehouse.run(f"after_{stage}/{path.stem}", settings=job.settings)


def _files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*.sql"))
