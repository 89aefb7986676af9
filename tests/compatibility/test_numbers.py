"""Each method gives the released numbers: in pipelines, on data frames and in studies."""

import json
import lzma
from itertools import compress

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


def is_corrected(case, name, row):
    """See tests/pipeline/test_cases_totals for the right values of these rows."""
    if name not in ("estimates", "benchmark_factors", "design_effects", "summary", "areas"):
        return False
    # The direct n_poor was the weights' total, and is now the rate times the population.
    if case.endswith("/direct") and not case.startswith("frames/"):
        return row["indicator"] == "n_poor"
    # The lasso's reference was the first label of `school`, and is now its poorest category. In
    # this scenario the categories are about equally poor, so the two differ.
    if case.startswith("study/study_designs/hybrid_levels/area"):
        return True
    # A census row is set aside in east/01 and in north/01. Only its own `by` group stood for it,
    # so that `by` moved the totals. Benchmarking carries that to the rest of those regions.
    if case.startswith("pipeline/unit/") and case != "pipeline/unit/area":
        is_there = row["district"] in (None, "01") or case.endswith("_benchmarked")
        return is_there and row["region"] in (None, "east", "north")
    return False


def without_corrected(case, name, pinned):
    is_direct = "direct" in case.split("/") and case != "frames/direct/synthetic"
    corrected = DIRECT_INTERVALS.get(name, ()) if is_direct else ()
    numbers = {key: values for key, values in pinned["numbers"].items() if key not in corrected}
    labels = (json.loads(row.rpartition("#")[0]) for row in pinned["rows"])
    rows = (dict(zip(pinned["keys"], row, strict=True)) for row in labels)
    kept = [not is_corrected(case, name, row) for row in rows]
    numbers = {key: list(compress(values, kept)) for key, values in numbers.items()}
    return {**pinned, "rows": list(compress(pinned["rows"], kept)), "numbers": numbers}


def parts_of(pinned):
    """A study's `against_direct` of n_poor follows the corrected direct count."""
    numbers, kept = dict(pinned["numbers"]), ['"n_poor"' not in row for row in pinned["rows"]]
    if keys := numbers.keys() & {"against_direct", "against_direct_se"}:
        ratios = {key: list(compress(numbers.pop(key), kept)) for key in keys}
        yield {**pinned, "rows": list(compress(pinned["rows"], kept)), "numbers": ratios}
    yield {**pinned, "numbers": numbers}


@pytest.mark.parametrize("case", NUMBERS)
def test_numbers_are_as_released(case, office):
    found = tables_of(case, office)
    assert not NUMBERS[case].keys() - found.keys(), "tables are gone"
    for name, pinned in NUMBERS[case].items():
        if name not in RECONCILED.get(case, ()):
            for part in parts_of(without_corrected(case, name, pinned)):
                assert_same(name, found[name], part)


def test_every_call_of_the_program_is_pinned():
    assert {f"frames/{name}" for name in CALLS} <= NUMBERS.keys()
