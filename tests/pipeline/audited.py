"""Runs the stages in memory, and shows what the audit made of them."""

from contextlib import contextmanager
from dataclasses import dataclass

from sae.errors import AuditError
from sae.estimation.execution import Execution
from sae.pipeline.audit.suites import load_checks
from sae.pipeline.job import Job
from sae.pipeline.settings.loading import load_settings
from sae.pipeline.settings.publishing import AuditSettings
from sae.pipeline.stages import STAGES
from sae.pipeline.warehouse.connection import Warehouse
from sae.pipeline.warehouse.templates import Templates
from tests.pipeline.tiny import write_pipeline

_TEMPLATES = Templates()  # shared, so that each SQL file is compiled once
LASSO = {"method": "lasso"}


@dataclass
class Audited:
    job: Job
    error: str = ""

    def run(self, first, last):
        names = list(STAGES)
        for stage in names[names.index(first) : names.index(last) + 1]:
            self.job.warehouse.stage = stage
            try:
                STAGES[stage](self.job)
            except AuditError as error:
                self.error = str(error)
                break
        return self

    @contextmanager
    def tampered(self, sql, stage):
        """Change the tables, run one more stage on them, and undo both afterwards."""
        connection = self.job.warehouse.connection
        connection.execute(f"begin; {sql}")
        try:
            yield Audited(self.job).run(stage, stage)
        finally:
            connection.execute("rollback")

    def sql(self, query):
        return self.job.warehouse.frame(query)

    def rows(self, query):
        return self.job.warehouse.rows(query)

    @property
    def failed(self):
        """What each failed check of a suite found, by name."""
        query = "select name, string_agg(found, ' | ') from audit.checks "
        return dict(self.rows(query + "where not passed and suite is not null group by name"))

    @property
    def passed(self):
        query = "select name from audit.checks where passed and suite is not null"
        return {name for (name,) in self.rows(query)} - self.failed.keys()

    @property
    def blocked(self):
        query = "select name from audit.checks where not passed and severity = 'critical'"
        return {name for (name,) in self.rows(f"{query} and waiver is null")}

    def assert_found(self, expected):
        """Each check failed and says the given words; the error holds those that block."""
        failed = self.failed
        for name, words in expected.items():
            assert words in failed.get(name, ""), (name, failed)
        assert "crashed" not in str(failed)
        assert bool(self.error) == bool(self.blocked)
        assert all(f"- {name}" in self.error for name in self.blocked)


def audited(folder, frames=None, *, through="audit_inputs", **changes):
    return run_through(write_pipeline(folder, frames, **changes), through)


def run_through(path, last):
    folder, warehouse = path.parent, Warehouse(":memory:", _TEMPLATES)
    warehouse.configure(threads=1)
    warehouse.run("audit/checks")
    job = Job(load_settings(path), path, folder, folder / "scratch", warehouse, Execution(1))
    return Audited(job).run("read", last)


def shipped_checks(suite):
    file = f"expectations/{suite}.yml"
    return {check.name for check in load_checks(AuditSettings()) if check.suite == file}
