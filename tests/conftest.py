"""What all tests share: the reference data, repeatable property tests, and the rule on skips."""

import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The tests already fill every core. Threads of BLAS on top make them several times slower.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "repeatable",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def reference():
    """The folder of public data with R's results."""
    folder = os.environ.get("SAE_REFERENCE_DATA")
    if not folder:
        pytest.skip("SAE_REFERENCE_DATA does not name the folder of reference data")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def cases(reference):
    """The folder of inputs that once went wrong, beside the reference data. Run them in a copy."""
    folder = reference.parent / "cases"
    if not folder.is_dir():
        pytest.skip("there is no folder `cases` beside the reference data")
    return folder


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    return _forbid_skip((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _forbid_skip((yield))


def _forbid_skip(report):
    if report.skipped and os.environ.get("SAE_FORBID_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"Skipped, but SAE_FORBID_SKIPS is set: {report.longrepr}"
    return report
