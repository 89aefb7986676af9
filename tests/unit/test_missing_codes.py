from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.unit.loading import load, numbers, saved, values


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("drawn")


@given(
    code=st.sampled_from([-9, 0, 99, 99.9, 99.999, 9999, -9999, 100_000, 999_999.99]),
    spelling=st.sampled_from(["{:.3f}", "{:,.3f}", "{:012.4f}", "{:+.10g}", "{:,.10g}", "{:.8e}"]),
    mark=st.sampled_from(".,"),
    as_text=st.booleans(),
)
def test_a_code_is_found_however_it_is_written_and_nothing_else_is(
    folder, code, spelling, mark, as_text
):
    others = [n for n in (code * 1000, round(code / 1000, 3), -code, code + 1) if n != code]
    cells = [spelling.format(number) for number in (code, *others)] + ["1,000,000.5"]
    marks = str.maketrans(".,", ".," if mark == "." else ",.")
    path = saved(folder, "x;y\n" + "".join(f"{cell.translate(marks)};a\n" for cell in cells))
    reading, casts = load(path, missing={"x": [f"{code:.4f}" if as_text else code]})
    assert values(casts.number("x")) == [None, *map(pytest.approx, others), 1_000_000.5]
    assert (reading.missing, reading.notes) == ({"x": {cells[0].translate(marks): 1}}, [])


@pytest.mark.parametrize(
    "column",
    [
        np.float32([99.9, 1]),
        np.float32([99.9, 1]).astype(float),
        [Decimal("99.90"), Decimal("1.00")],
        ["99,90", "1"],
    ],
)
def test_a_fraction_is_found_in_any_type(tmp_path, column):
    pd.DataFrame({"x": column}).to_parquet(tmp_path / "a.parquet")
    reading, casts = load(tmp_path / "a.parquet", missing={"x": [99.9]})
    assert (values(casts.number("x")), reading.notes) == ([None, 1], [])


def test_a_code_with_a_leading_zero_is_text(tmp_path):
    assert numbers(saved(tmp_path, "x,y\n00,a\n0,a\n"), missing={"x": ["00"]}) == [None, 0]


def test_a_label_names_each_files_own_code(tmp_path):
    for name, code in (("a", 8), ("b", 9)):
        labels = {"x": {code: "Not stated"}}
        frame = pd.DataFrame({"x": [8, 9]})
        pyreadstat.write_dta(frame, str(tmp_path / f"{name}.dta"), variable_value_labels=labels)
    assert numbers(tmp_path, missing={"x": ["not stated"]}) == [None, 9, 8, None]


def test_an_entry_that_matches_nothing_is_reported(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"x": [1, 9, 98]}),
        str(tmp_path / "a.sav"),
        variable_value_labels={"x": {8: "Refused", 9: "Not stated"}},
        missing_ranges={"x": [98]},
    )
    reading, _ = load(tmp_path / "a.sav", missing={"x": ["not statd", "refused", 98, 99]})
    label, number = reading.notes
    assert "lists 'not statd' for 'x', which matches no" in label
    assert "Did you mean 'Not stated'?" in label
    assert "lists 99 for 'x'" in number


def test_cspros_special_values_are_compared_as_numbers(cases):
    folder = cases / "files/cspro-negative-special-zero-filled"
    _, casts = load(folder / "three_decimals.dat", dictionary=folder / "three_decimals.dcf")
    found = [values(casts.number(name)) for name in ("AREA", "IMPL", "NEG", "IMPL2")]
    assert found == [[12.5, None], [12.5, None], [12, None], [123.4, None]]
