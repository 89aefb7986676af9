"""Stops a run whose estimates are far from the published ones, where `[revisions]` asks for it."""

import pandas as pd

from sae.errors import AuditError, listed
from sae.estimation.results import Note
from sae.pipeline.job import Job, log
from sae.pipeline.runs.diff import changed_estimates, label_of
from sae.pipeline.runs.opening import Run
from sae.pipeline.runs.output import Output
from sae.pipeline.settings.operations import RevisionSettings
from sae.pipeline.settings.schema import DIRECT


def run(job: Job) -> None:
    output, limits = Output(job.settings.output), job.settings.revisions
    if limits is None:
        return
    latest = output.latest_id()
    if latest is None:
        job.note(Note("revisions", "Nothing is published yet, so nothing is revised.", "info"))
        return
    estimates = job.warehouse.frame("from results.estimates")
    settings = job.settings.model_dump(mode="json")
    changes = changed_estimates(Run(output.folder(latest)), estimates, settings)
    _judge(job, _published(changes), limits, latest)


def _published(changes: pd.DataFrame) -> pd.DataFrame:
    """Keep what the public has seen: the models' estimates, or the direct ones if that is all."""
    shown = changes[(changes["_change"] != "added") & (changes["_old_quality"] != "suppressed")]
    modelled = shown[shown["model"] != DIRECT]
    return modelled if len(modelled) else shown


def _judge(job: Job, changes: pd.DataFrame, limits: RevisionSettings, latest: str) -> None:
    # A move with no error to measure it by counts as large.
    is_within = changes["_n_errors"] <= limits.max_errors
    large = changes[changes["_change"].isin(["moved", "removed"]) & ~is_within]
    passed = len(large) <= limits.max_share * len(changes)
    found = f"{len(large):,} of {len(changes):,}"
    detail = (
        f"{found} published estimates of run {latest} are gone or have moved by more than "
        f"{limits.max_errors:g} times their error"
    )
    if len(large):
        detail += f": {listed(map(label_of, large.to_dict('records')), most=5)}"
    remedy = (
        f"See why with `sae diff {job.pipeline_file.name} {latest} {job.run_id}`. If the revision "
        f'is meant, set accept_from = "{latest}" in [revisions].'
    )
    is_accepted = not passed and limits.accept_from == latest
    check = {
        "stage": "revisions",
        "name": "revisions",
        "severity": "critical",
        "passed": passed,
        "detail": f"{detail}.",
        "found": found,
        "expected": f"at most {limits.max_share * 100:g}%",
        "remedy": remedy,
        "waiver": "Accepted by `revisions.accept_from`." if is_accepted else None,
    }
    job.warehouse.store("audit.checks", pd.DataFrame([check]))
    if is_accepted:
        log.warning("%s. This is accepted.", detail)
    elif not passed:
        raise AuditError(f"{detail}. {remedy}")
