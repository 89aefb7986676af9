"""Each method gives the released numbers: in pipelines, on data frames and in studies."""

import json
import lzma

import pytest

from tests.compatibility.cases import DIRECT_INTERVALS, assert_same, tables_of
from tests.compatibility.harness import PINNED
from tests.compatibility.program import CALLS

NUMBERS = json.loads(lzma.decompress((PINNED / "numbers.json.xz").read_bytes()))

# With the lasso, the functions did not offer the census share of a column's first category, though
# pipelines and studies did. Now all three offer it: tests/conformance holds them to that.
RECONCILED = {
    f"frames/{method}/lasso": ("lasso_path", "selection")
    for method in ("census_eb", "eb", "ell", "hb")
}


def without_corrected(case, name, pinned):
    is_direct = "direct" in case.split("/") and case != "frames/direct/synthetic"
    corrected = DIRECT_INTERVALS.get(name, ()) if is_direct else ()
    numbers = {key: values for key, values in pinned["numbers"].items() if key not in corrected}
    return {**pinned, "numbers": numbers}


@pytest.mark.parametrize("case", NUMBERS)
def test_numbers_are_as_released(case, office):
    found = tables_of(case, office)
    assert not NUMBERS[case].keys() - found.keys(), "tables are gone"
    for name, pinned in NUMBERS[case].items():
        if name not in RECONCILED.get(case, ()):
            assert_same(name, found[name], without_corrected(case, name, pinned))


def test_every_call_of_the_program_is_pinned():
    assert {f"frames/{name}" for name in CALLS} <= NUMBERS.keys()
