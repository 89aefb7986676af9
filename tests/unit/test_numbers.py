"""A number is read rightly, or the run stops and asks. It is never read as another number."""

import csv
import io
import re
from decimal import Decimal
from typing import NamedTuple

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sae.errors import InputError
from tests.unit.loading import load, numbers, saved, values


class Locale(NamedTuple):
    decimal: str
    thousands: str
    has_lakhs: bool = False
    groups_from: int = 1000
    zero: str = "0"
    minus: str = "-"

    def written(self, number, places, is_grouped):
        """`places` is None for as many decimals as the number needs."""
        text = f"{abs(number).normalize():f}" if places is None else f"{abs(number):.{places}f}"
        whole, _, fraction = text.partition(".")
        if is_grouped and int(whole) >= self.groups_from:
            gaps = r"(?<=\d)(?=(\d\d)*\d{3}$)" if self.has_lakhs else r"(?<=\d)(?=(\d{3})+$)"
            whole = re.sub(gaps, self.thousands, whole)
        text = self.minus * (number < 0) + whole + (fraction and self.decimal + fraction)
        return re.sub("[0-9]", lambda digit: chr(ord(self.zero) + int(digit[0])), text)


LOCALES = {
    "English": Locale(".", ","),
    "German": Locale(",", "."),
    "Spanish": Locale(",", ".", groups_from=10_000),
    "French": Locale(",", "\u202f"),
    "Russian": Locale(",", "\u00a0"),
    "typed French": Locale(",", " "),
    "Polish": Locale(",", "\u00a0", groups_from=10_000),
    "Swedish": Locale(",", "\u00a0", minus="\u2212"),
    "Slovene": Locale(",", ".", minus="\u2212"),
    "SI": Locale(".", "\u2009"),
    "Swiss": Locale(".", "\u2019"),
    "typed Swiss": Locale(",", "'"),
    "Indian": Locale(".", ",", has_lakhs=True),
    "Bengali": Locale(".", ",", has_lakhs=True, zero="\u09e6"),
    "Nepali": Locale(".", ",", has_lakhs=True, zero="\u0966"),
    "Burmese": Locale(".", ",", zero="\u1040"),
    "Arabic": Locale("\u066b", "\u066c", zero="\u0660", minus="\u061c-"),
    "Persian": Locale("\u066b", "\u066c", zero="\u06f0", minus="\u200e\u2212"),
    "Hebrew": Locale(".", ",", minus="\u200e-"),
}


@st.composite
def tables(draw):
    """Draw a locale, and columns of numbers with their text, each in its own format."""
    locale, n_rows = draw(st.sampled_from(list(LOCALES.values()))), draw(st.integers(1, 4))
    columns = []
    for _ in range(draw(st.integers(1, 3))):
        places, is_grouped = draw(st.sampled_from([3, 0, 3, 0, None, 2, 4])), draw(st.booleans())
        scale = 3 if places is None else places
        digits = st.sampled_from([3, 3, 4, 6, 9]).flatmap(
            lambda n, scale=scale: st.integers(10 ** (n + scale - 1), 10 ** (n + scale) - 1)
        )
        signs = st.sampled_from([1, 1, 1, -1])
        meant = [Decimal(draw(digits) * draw(signs)).scaleb(-scale) for _ in range(n_rows)]
        columns.append((meant, [locale.written(n, places, is_grouped) for n in meant]))
    return locale, columns


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("drawn")


@settings(max_examples=100)
@given(
    table=tables(),
    delimiter=st.sampled_from(";,\t"),
    reads_all=st.booleans(),
    is_stated=st.sampled_from([False, False, False, True]),
)
def test_the_worlds_numbers_are_read_rightly_or_called_ambiguous(
    folder, table, delimiter, reads_all, is_stated
):
    locale, columns = table
    if (delimiter, locale.thousands) == (",", "."):
        delimiter = ";"  # Between commas, 1.234 with no other evidence is documented as a fraction.
    content = io.StringIO()
    rows = zip(*(cells for _, cells in columns), strict=True)
    csv.writer(content, delimiter=delimiter).writerows(
        [["name", *"xyz"[: len(columns)]], *(["a", *row] for row in rows)]
    )
    meant, cells = columns[0]
    stated = {"decimal": "," if locale.decimal == "," else "."} if is_stated else {}
    try:
        found = numbers(
            saved(folder, content.getvalue()), columns=None if reads_all else ["x"], **stated
        )
    except InputError as error:
        found = str(error)
    if isinstance(found, list):
        assert found == [float(number) for number in meant]
    else:
        assert "Set `decimal`" in found
        assert not is_stated
        # No cell of the column could have settled it.
        assert all(re.fullmatch(r"\D*(\d+|\d{1,3}[.,]\d{3})", cell) for cell in cells)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x;y\n1 242,024;a\n632,454;a", [1242.024, 632.454]),
        ("x;y\n1'242,024;a\n632,454;a", [1242.024, 632.454]),
        ("x;y\n1 242;a\n632,454;a", [1242, 632.454]),
        ("x;y\n632,454;1 242", [632.454]),
        ("x;y\n632,454;0,5", [632.454]),
        ("x;y\n1.242;1.234,5", [1242]),
        ('x,y\n"1,242",0.5', [1242]),
        ('x,y\n1.242,"1,2"', [1.242]),
        ("x,y\n1.242,a\n7,a", [1.242, 7]),
        ("x,y\n98.500,a\n1,a", [98.5, 1]),
        ("x,y\n1.242,10.102.003", [1.242]),
        ("x\ty\n1.242\t0.5", [1.242]),
        ("x\ty\n1.242\t1.234,5", [1242]),
    ],
)
def test_evidence_counts_wherever_it_stands_in_the_file(tmp_path, content, expected):
    assert numbers(saved(tmp_path, content), columns=["x"]) == expected


@pytest.mark.parametrize(
    "content",
    [
        "x;y\n+1,242;a",
        "x;y\n\u22121,242;a",
        "x,y\n12.500,a\n850,a",  # pesos, which are grouped by points
        "x;y\n12.500;-33.4489\n850;-33.4569",  # and beside coordinates
        "x;y\n632,454;1.1",  # beside a code
        "x;y\n632,454;a\n2.5;a",  # with a slip of the hand
        "x;y;z\n632,454;1.5;1,5",
    ],
)
def test_weak_or_conflicting_evidence_stops_the_run(tmp_path, content):
    with pytest.raises(InputError, match=r"row 1, column 'x'.* Set `decimal`"):
        numbers(saved(tmp_path, content))


@pytest.mark.parametrize(
    "content",
    [
        "x\ty\n123.456\t1,2",  # a list of answers
        "x\ty\n123,456\t47.11",  # an industry's code
        "x;y\n123,456;101,102,103\n98,500;104",
        "x;y\n12.000;612 345 678",  # a telephone number
        'x,y\n"12,000",12 345',
        "x,y\n123.456,1.102.003\n98.500,987.654",  # identity numbers, or pesos
    ],
)
def test_an_unused_column_alone_does_not_overturn_the_plain_reading(tmp_path, content):
    with pytest.raises(InputError, match="Set `decimal`"):
        numbers(saved(tmp_path, content), columns=["x"])


@pytest.mark.parametrize("thousands", ["", " "])
def test_another_thousands_separator_makes_the_mark_decimal(tmp_path, thousands):
    assert numbers(saved(tmp_path, "x;y\n1.242;a\n"), thousands=thousands) == [1.242]


def test_a_column_of_codes_is_no_evidence(tmp_path):
    path = saved(tmp_path, "x\tarea\n632,454\t1.10\n")
    with pytest.raises(InputError, match="Set `decimal`"):
        numbers(path, codes=["AREA"])


@pytest.mark.parametrize("value", ["1,234 567", "1 234.567,8", "1,234.567,890", "12 34", "1,23,4"])
def test_a_number_has_one_kind_of_separator(tmp_path, value):
    with pytest.raises(InputError, match="is not a number"):
        numbers(saved(tmp_path, f"x;y\n{value};a\n"))


def test_each_file_of_a_source_has_its_own_marks(tmp_path):
    saved(tmp_path, "x;y\n2,5;a\n1.234;a\n", "1.csv")
    saved(tmp_path, "x,y\n1.234,a\n", "2.csv")
    saved(tmp_path, "x;y\n1,234;a\n", "3.csv")
    _, casts = load(tmp_path / "*.csv")
    assert values(casts.number("x")) == [2.5, 1234, 1.234, 1.234]
    assert casts.decimals == {"x": ", and ."}


def test_a_workbooks_number_cells_say_nothing_of_its_text_cells(tmp_path):
    frame = pd.DataFrame({"x": ["632,454", 2.5], "y": [1.5, 2.5], "z": ["0,5", 1.234]})
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    assert numbers(tmp_path / "a.xlsx", "z") == [0.5, 1.234]
    frame[["x", "y"]].to_excel(tmp_path / "a.xlsx", index=False)
    with pytest.raises(InputError, match="Set `decimal`"):
        numbers(tmp_path / "a.xlsx")
    assert numbers(tmp_path / "a.xlsx", decimal=",") == [632.454, 2.5]
