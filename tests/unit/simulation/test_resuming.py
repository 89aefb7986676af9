"""A study's key covers all that its data come from."""

import pytest

from sae.simulation.preparing import Preparer
from sae.simulation.study import load_study
from tests.unit.simulation.studies import write_study


@pytest.mark.parametrize("reads_a_file", [False, True])
def test_a_study_resumes_unless_an_expression_reads_a_file(tmp_path, reads_a_file):
    price = f"(select #1 from '{tmp_path / 'prices.csv'}')" if reads_a_file else "2"
    path = write_study(tmp_path, census={"path": "census.csv", "welfare": f"income / {price}"})
    (scenario,), keys = load_study(path).scenarios.values(), set()
    for number in (1, 2):
        (tmp_path / "prices.csv").write_text(f"price\n{number}\n")
        (tmp_path / str(number)).mkdir()
        keys.add(Preparer(tmp_path / str(number)).prepare(scenario)[0].key)
    assert len(keys) == 1 + reads_a_file
