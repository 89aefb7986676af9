"""Fixtures that the tests of whole runs share."""

import shutil

import pytest


@pytest.fixture
def file(first_run):
    """A pipeline file with one published run, as the module's `first_run` left it."""
    file, copy = first_run
    shutil.rmtree(file.parent)
    shutil.copytree(copy, file.parent, symlinks=True)
    return file
