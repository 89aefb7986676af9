import pytest

from tests.compatibility.harness import new_office


@pytest.fixture(scope="session")
def office(tmp_path_factory):
    """An office's folder, in which the current code runs each file once for all tests."""
    return new_office(tmp_path_factory.mktemp("office"))
