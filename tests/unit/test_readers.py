import gzip
import zipfile
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sae.errors import InputError
from sae.readers import limits, part, text
from tests.unit.loading import load, saved, values
from tests.unit.saved_files import FORMATS, TEXT_FORMS, r_file, r_reals, r_words
from tests.unit.small_country import small_country


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("drawn")


@pytest.mark.parametrize("form", FORMATS | TEXT_FORMS)
def test_every_form_gives_back_the_values_that_were_saved(form, tmp_path):
    frame = small_country()[0]
    frame.loc[3, "income"] = frame.loc[5, "school"] = None
    reading, casts = load(
        columns=list(frame), **(FORMATS | TEXT_FORMS)[form](frame, tmp_path / "s")
    )
    assert reading.n_rows == len(frame)
    assert values("_row") == list(range(1, len(frame) + 1))
    for name in frame.select_dtypes("number"):
        found = np.array(values(casts.number(name)), float)
        np.testing.assert_allclose(found, frame[name], rtol=1e-15)
    assert values(casts.code("school")) == [None if pd.isna(s) else s for s in frame["school"]]
    assert {name: sum(n.values()) for name, n in reading.missing.items()} == {
        "income": 1,
        "school": 1,
    }


@pytest.mark.parametrize("form", sorted(FORMATS.keys() - {"parquet_folder", "file_per_region"}))
def test_a_file_that_is_cut_short_is_refused(form, tmp_path):
    settings = FORMATS[form](small_country()[0], tmp_path / "survey")
    path = Path(settings["path"])
    content = path.read_bytes()
    end = content.index(b"\n1", len(content) // 2) + 9 if path.suffix in (".csv", ".dat") else None
    path.write_bytes(content[: end or len(content) * 2 // 3])
    with pytest.raises(InputError, match=path.name):
        load(**settings)


def test_what_was_detected_is_stated_and_can_be_overridden(tmp_path):
    path = saved(tmp_path, "Título\n\nmun;name\n1;Łódź\n".encode("cp1250"))
    reading, _ = load(path)
    assert reading.detected["files"] == [
        {
            "file": str(path),
            "n_rows": 1,
            "format": "csv",
            "encoding": "cp1250",
            "delimiter": ";",
            "header_row": 3,
        }
    ]
    assert "set `encoding`" in reading.notes[0]
    assert load(path, encoding="cp1250", delimiter=";", header_row=3)[0].notes == []
    assert values("name") == ["Łódź"]


def test_another_script_is_recognised(tmp_path):
    names = ["Московская область", "Республика Татарстан", "Новосибирск", "Приморский край"]
    load(saved(tmp_path, "\n1,".join(["id,name", *names]).encode("cp1251")))
    assert values("name") == names


def test_surprises_after_100_000_rows_are_read_as_they_stand(tmp_path):
    rows = "size,mun,name\n" + "1,101,a\n" * 140_000 + "1.6,0101,León\n"
    _, casts = load(saved(tmp_path, rows.encode("cp1252")))
    assert values(casts.natural("size"))[-2:] == [1, 1.6]
    assert values(casts.natural("mun"))[-2:] == ["101", "0101"]
    assert values("name")[-1] == "León"


@given(
    rows=st.lists(st.lists(st.text('ab,;"\n é', max_size=5), min_size=2, max_size=2), max_size=9),
    block=st.integers(1, 30),
)
def test_quoted_values_survive_wherever_a_block_ends(folder, rows, block):
    frame = pd.DataFrame([["x", "y"], *rows], columns=["a", "b"]).assign(n="1")
    path = saved(folder, frame.to_csv(index=False))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text.TextPart.block, "__defaults__", (block,))
        load(path, delimiter=",", header_row=1)
    assert values("[a, b]") == [[c.strip() or None for c in row] for row in [["x", "y"], *rows]]


@given(
    names=st.lists(st.text('a,;|\t"\\', min_size=1, max_size=4), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;|\t"),
    decimal=st.sampled_from(".,"),
    title=st.sampled_from(["", "Households, 2020\n"]),
)
def test_marks_inside_values_are_not_taken_for_the_delimiter(
    folder, names, delimiter, decimal, title
):
    frame = pd.DataFrame({"name": [f"x{name}x" for name in names], "size": 1.5, "n": 2, "m": 3})
    load(saved(folder, title + frame.to_csv(index=False, sep=delimiter, decimal=decimal)))
    assert values("name") == frame["name"].tolist()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "is empty"),
        ("a.csv", "\n \n", "is empty"),
        ("a.csv", "a,b\n", "a header and no rows"),
        ("a.csv", "1,2\n3,4\n", "line 1 does not name the columns"),
        ("a.csv", "a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3 has 3 of the header's 2 fields"),
        ("a.csv", "a,b\n1,2\n\n3\n", "line 4 has 1 of"),
        ("a.csv", 'a,b\n1,"x\n2,y\n3,"z\n', "quote that is not closed .* line 2"),
        ("a.csv", 'a,b\n1,x\n2,"y', "quote that is not closed .* line 3"),
        ("a.csv", "a,A\n1,2\n", "2 columns named 'a'"),
        ("a.csv", "a,b\n1,2\n\0\0\0" + "1,2\n" * 9, "zero byte"),
        (
            "a.csv",
            "a,b\n1,é\n".encode() + b"2,\xe9\n",
            "line 3 is not utf-8 text, though other lines",
        ),
        ("a.csv", "a,b\n1," + "x" * 100_001, "'b', row 1 is past the limit of 100,000"),
        ("a.csv", "x," * 20_000 + "x\n", "20,001 columns, past the limit"),
        ("a.csv", b"PK\x03\x04", "looks like a zip or spreadsheet file"),
        ("a.dta", b"$FL2@(#)", "looks like a spss file"),
        ("a.parquet", "a,b\n1,2\n", "rename it or set `format`"),
        ("a.csv.gz", "a,b\n1,2\n", "cannot be unpacked"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        load(saved(tmp_path, content, name))


def test_a_wrong_name_gets_a_suggestion(tmp_path):
    path = saved(tmp_path, "income,b\n1,2\n", "survey.csv")
    with pytest.raises(InputError, match=r"no such file. Did you mean 'survey\.csv'"):
        load(tmp_path / "survy.csv")
    with pytest.raises(InputError, match=r"no column 'incme'\. Did you mean 'income'"):
        load(path, ["incme"])


def test_a_glob_names_the_file_that_lacks_a_column_or_holds_a_bad_value(tmp_path):
    folder = tmp_path / "census [final]"
    folder.mkdir()
    saved(folder, "a,b\n1,2\n3,4\n", "east.csv")
    saved(folder, "c,A\n1,2\n3,x\n", "west.csv")
    with pytest.raises(InputError, match=r"west\.csv: has no column 'b'"):
        load(folder / "*.csv", ["b"])
    with pytest.raises(InputError, match=r"west\.csv, row 2, column 'a': 'x' is not a number"):
        load(folder / "*.csv", ["a"])[1].number("a")


def test_an_archive_that_expands_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1000)
    content = b"a,b\n" + b"1,1\n" * 500_000
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", content)
    for path in (tmp_path / "a.zip", saved(tmp_path, gzip.compress(content), "a.csv.gz")):
        with pytest.raises(InputError, match="over 500 times its size"):
            load(path)


def test_a_choice_of_sheets_or_members_is_left_to_the_user(tmp_path):
    path = FORMATS["excel"](small_country()[0], tmp_path / "book")["path"]
    with pytest.raises(InputError, match=r"more than one sheet: Draft, Final\. Set `sheet`"):
        load(path)
    assert load(path, sheet=1)[0].n_rows == 3
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("x/people.csv", "a,b\n1,2\n")
        archive.write(path, "book.xlsx")
    with pytest.raises(InputError, match="set `member`"):
        load(tmp_path / "a.zip")
    assert load(tmp_path / "a.zip", member="people.*")[0].n_rows == 1


def test_missing_values_are_counted_by_their_spelling(tmp_path):
    path = saved(tmp_path, 'age,province\n99,NA\n099.0,\n-9,None\n.a,RM\n"99,000",n/a\n')
    reading, _ = load(path, missing={"AGE": [99, -9]})
    assert values("age") == [None, None, None, None, "99,000"]
    assert reading.missing == {
        "age": {"99": 1, "099.0": 1, "-9": 1, ".a": 1},
        "province": {"NA": 1, "": 1, "n/a": 1},
    }
    load(path, missing_text=[])
    assert values("province") == ["NA", None, "None", "RM", "n/a"]


def test_spss_labels_are_kept_and_its_missing_codes_counted(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"roof": [1, 2, 98, 99, 99, np.nan, -9]}),
        str(tmp_path / "a.sav"),
        column_labels=["Matériau"],
        variable_value_labels={"roof": {1: "Other", 2: "Other"}},
        missing_ranges={"roof": [{"lo": 98, "hi": 99}]},
    )
    reading, _ = load(tmp_path / "a.sav", missing={"roof": [-9]})
    assert values("roof") == [1, 2, None, None, None, None, None]
    assert reading.missing == {"roof": {"98": 1, "99": 2, "-9": 1, "": 1}}
    assert reading.variable_labels == {"roof": "Matériau"}
    assert reading.value_labels == {"roof": {1: "Other", 2: "Other"}}


@pytest.mark.parametrize("form", ["spss_compressed", "sas_transport", "parquet", "sqlite", "ods"])
def test_chunks_join_up(form, tmp_path, monkeypatch):
    monkeypatch.setattr(part, "CELLS_PER_CHUNK", 1)
    frame = pd.DataFrame({"a": range(4100), "b": 1})
    _, casts = load(columns=["a"], **FORMATS[form](frame, tmp_path / "long"))
    assert values(casts.number("a")) == list(range(4100))


def test_statas_extended_missing_values_become_null(tmp_path):
    frame = pd.DataFrame({"age": [30, "a", "z", np.nan]})
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), missing_user_values={"age": ["a", "z"]})
    reading, _ = load(tmp_path / "a.dta")
    assert values("age") == [30, None, None, None]
    assert reading.missing == {"age": {"": 3}}


@pytest.mark.parametrize(("version", "encoding"), [(114, "utf-8"), (118, "cp1252")])
def test_stata_text_in_an_unexpected_encoding_is_read(tmp_path, version, encoding):
    path, meant = tmp_path / "a.dta", "Léon".encode(encoding)
    stand_in = "Q" * len(meant)
    pd.DataFrame({"mun": [1, 2], "name": [stand_in, "Tula"]}).to_stata(
        path, write_index=False, version=version, value_labels={"mun": {1: stand_in, 2: stand_in}}
    )
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), meant))
    assert load(path)[0].value_labels == {"mun": {1: "Léon", 2: "Léon"}}
    assert values("name") == ["Léon", "Tula"]


def test_r_columns_from_haven_and_bit64_keep_their_labels_and_digits(tmp_path):
    ids = [2**53 + 1, 2**60 + 1]
    columns = {
        "id": r_reals(*np.array(ids).view(float).tolist(), class_=r_words("integer64")),
        "roof": r_reals(
            1,
            9,
            labels=r_reals(1, 9, names=r_words("Tiles", "Refused")),
            label=r_words("Roof"),
            na_values=r_reals(9),
            class_=r_words("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"),
        ),
    }
    reading, _ = load(saved(tmp_path, r_file(columns), "a.rds"))
    assert (values("id"), values("roof")) == (ids, [1, None])
    assert reading.value_labels == {"roof": {1: "Tiles", 9: "Refused"}}
    assert reading.variable_labels == {"roof": "Roof"}


def test_long_ids_keep_their_digits_and_rounded_ones_are_called_out(tmp_path):
    ids = [2**53 + 1, 2**53 + 3]
    frame = pd.DataFrame({"exact": ids, "double": np.array(ids, float), "small": [7.0, 8.0]})
    frame.assign(single=np.float32([2**24 + 1, 5])).to_parquet(tmp_path / "a.parquet")
    _, casts = load(tmp_path / "a.parquet")
    assert values(casts.code("exact")) == [str(n) for n in ids]
    assert values(casts.code("small")) == ["7", "8"]
    assert [name for name in casts.types if casts.lost_digits(name)] == ["double", "single"]
    _, casts = load(saved(tmp_path, "a,b\n123456789012345678901,1E5\n2,1.23457E+17\n"))
    assert values(casts.natural("a")) == ["123456789012345678901", "2"]
    assert casts.lost_digits("a") is None
    assert "row 2, column 'b': '1.23457E+17' was stored as a rounded" in casts.lost_digits("b")


def test_a_spreadsheets_number_cells_need_no_decimal_mark_and_long_ones_are_called_out(tmp_path):
    frame = pd.DataFrame(
        {"x": [1.234, "2,5", "NA"], "y": [1.234] * 3, "id": [1, 1234567890123456, 3]}
    )
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    _, casts = load(tmp_path / "a.xlsx")
    assert values(casts.number("y")) == [1.234] * 3
    assert "row 2, column 'id'" in casts.lost_digits("id")
    assert values(load(tmp_path / "a.xlsx", decimal=",")[1].number("x")) == [1.234, 2.5, None]


def test_a_databases_own_types_keep_their_digits(tmp_path):
    with duckdb.connect(tmp_path / "a.duckdb") as database:
        database.execute(
            f"create view t as select {10**30 + 1}::hugeint as a, {2**64 - 1}::ubigint as b, "
            "'x'::enum('x') as c, 7.0::decimal(3, 1) as d"
        )
    _, casts = load(tmp_path / "a.duckdb")
    assert [values(casts.code(name))[0] for name in "abcd"] == [
        str(10**30 + 1),
        str(2**64 - 1),
        "x",
        "7",
    ]


def test_a_stata_integer_keeps_its_type_when_only_a_later_chunk_has_a_gap(tmp_path, monkeypatch):
    monkeypatch.setattr(part, "CELLS_PER_CHUNK", 1)
    ages = [*[30] * 1500, None]
    frame = pd.DataFrame({"age": pd.array(ages, "Int8"), "note": "long " * 3})
    frame.to_stata(tmp_path / "a.dta", write_index=False, version=118, convert_strl=["note"])
    assert load(tmp_path / "a.dta")[1].types == {"age": "tinyint", "note": "varchar"}
    assert (values("age"), values("note")[-1]) == (ages, "long long long")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1.234;2,5", 1234),
        ("1.234;2.5", 1.234),
        ("12,34,567;a", 1234567),
        ("\u22121,5e2;a", -150),
        ("+.5;a", 0.5),
        ("007;a", 7),
        ("TRUE;a", 1),
    ],
)
def test_spellings_of_numbers(tmp_path, rows, expected):
    assert values(load(saved(tmp_path, f"x;y\n{rows}\n"))[1].number("x")) == [expected]


@pytest.mark.parametrize("value", ["1_000", "0x1F", "inf", "12%", "1,5", "1.2.3", "-", "1 2"])
def test_what_is_not_a_number_is_never_made_one(tmp_path, value):
    with pytest.raises(InputError, match=r"data\.csv, row 2, column 'x': .* is not a number"):
        load(saved(tmp_path, f"x;y\n2.5;a\n{value};a\n"))[1].number("x")


@given(
    rows=st.lists(
        st.tuples(st.text("añ7 ", max_size=4), st.integers(-99_999, 999_999)),
        min_size=1,
        max_size=5,
    ),
    decimals=st.integers(0, 7),
    padding=st.sampled_from(["06d", "6d"]),
)
def test_fixed_width_fields_come_back_with_their_implied_decimals(folder, rows, decimals, padding):
    path = saved(folder, "".join(f"{name:4}{n:{padding}}\n" for name, n in rows), "data.dat")
    layout = {"name": {"start": 1, "width": 4}, "x": {"start": 5, "width": 6, "decimals": decimals}}
    _, casts = load(path, layout=layout)
    assert values("name") == [name.strip() or None for name, _ in rows]
    assert values(casts.number("x")) == [n / 10**decimals for _, n in rows]


CSPRO = """[Dictionary]
RecordTypeStart=1
RecordTypeLen=1
[IdItems]
[Item]
Name=GEO
Start=2
Len=3
[Item]
Name=STATE
Start=2
Len=1
ItemType=SubItem
[Record]
Name=HOUSING
RecordTypeValue='H'
[Item]
Label=Roof|Techo
Name=ROOF
Start=5
Len=2
[ValueSet]
Value=1;Tiles|Teja
Value=2:8;Other
Value=99;Not stated
Name=MISSING,Special
[Item]
Name=ASSET
Start=7
Len=1
Occurrences=2
"""


def test_a_cspro_dictionary_gives_subitems_occurrences_labels_and_missing_codes(tmp_path):
    dictionary = saved(tmp_path, CSPRO, "census.dcf")
    path = saved(tmp_path, "H1070110\n~1080110\nH20899\nH209**01\n", "census.dat")
    reading, _ = load(path, dictionary=dictionary)
    assert values("[geo, state, roof, asset_1, asset_2]") == [
        ["107", "1", "01", "1", "0"],
        ["208", "2", None, None, None],
        ["209", "2", None, "0", "1"],
    ]
    assert reading.value_labels == {"ROOF": {"1": "Tiles", "99": "Not stated"}}
    assert reading.missing["ROOF"] == {"99": 1, "**": 1}
    with pytest.raises(InputError, match="record type that its dictionary lacks: P"):
        load(saved(tmp_path, "H1070110\nP107\n", "other.dat"), dictionary=dictionary)
