"""What is particular to one format, to a table's surroundings, or to a file that is not read."""

import gzip
import io
import json
import pickle
import sqlite3
import struct
import tarfile
import zipfile
from contextlib import closing
from pathlib import Path, PureWindowsPath

import openpyxl
import pandas as pd
import pyreadstat
import pytest

from sae.errors import InputError
from sae.platforms import sqlite_uri
from sae.readers import text
from sae.readers.formats.workbooks import sheets_of
from sae.readers.part import File
from tests.unit.loading import load, numbers, saved, values
from tests.unit.saved_files import FORMATS, r_file, r_reals, r_vector, write_dbase


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def edited(path, edit):
    """Change the members of a workbook."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    path.write_bytes(zipped(edit(members)))
    return path


def workbook(folder, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


@pytest.mark.parametrize(
    "content",
    [
        "n,x,\na,1\nb,2\n",
        "n,x\na,1,\nb,2,\n",
        "n,x,,\na,1,,\nb,2,,a remark\n",
        "n,x\na,1\nb,2\nSource: Census, 2020, provisional\n",
        "n;x\na;1\nb;2\n;\nMade by the office;\n1/ Not final;\n;\n",
        'n,x\na,1\nb,2\n\n"Made by the office,\nin 2020"',
        "n,x,y\na,1,1\nb,2,1\n\nFootnotes:\n1,Usual residents only.\n",
        "n,x\na,1\nb,2\n(2 rows affected)\n",
        "n,x\nSan Juan,1\nLa Paz,2\nFUENTE: INEGI\n",
        "n,x\nSan Juan,1\nLa Paz,2\nFuente: INEGI, Censo 2020\n",
        "n,x\nH01,1\nH02,2\nProvisional figures,\n",
    ],
)
@pytest.mark.parametrize("block", [3, 1000])
def test_separators_at_line_ends_and_notes_are_passed_over(tmp_path, monkeypatch, content, block):
    if block < 1000:
        content = content.replace("b,2\n", "b,2\n" + "\n" * 99)
        monkeypatch.setattr(text.TextPart.block, "__defaults__", (len(content) - block - 9,))
    assert numbers(saved(tmp_path, content)) == [1, 2]


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("n,x\nSan Juan,1\nLa Pa", 3),
        ("n,x\nOruro,1\nLa Pa", 3),
        ("n,x,y\na,1,2\n\nb,2\n", 4),
        ("n,x\na,1\nSource: Census\nb,2\n", 3),
        ("n,x,\na,1,\nb,2,\n3,\n", 4),
    ],
)
def test_a_short_row_does_not_pass_for_a_note(tmp_path, content, line):
    with pytest.raises(InputError, match=f"line {line} has"):
        load(saved(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("n,x\nOruro,1\nLa Paz,\n", [1, None]),
        ("n,x\nLima,1\nSan Juan de Lurigancho,\n", [1, None]),
        ("n,x\n\nLima,1\n\nCusco,2\n\nLa Paz,\n", [1, 2, None]),
        ("n,x\nLima,1\n* Villa Nueva,2\n", [1, 2]),
        ("remark,x\n,1\nNote: visit again,2\n", [1, 2]),
        ("origin,x\nSource: census,1\nSource: survey,2\n", [1, 2]),
    ],
)
def test_a_last_row_that_resembles_a_note_is_kept(tmp_path, content, expected):
    assert numbers(saved(tmp_path, content)) == expected


def test_a_real_table_with_titles_a_separator_and_a_source(cases):
    reading, casts = load(cases / "files/inegi-table-export/2020.csv")
    total = values(casts.number("Total"))
    assert (reading.n_rows, total[0], total[-1]) == (2502, 126_014_024, 149_607)
    assert total == values(f"{casts.number('Hombres')} + {casts.number('Mujeres')}")


def test_a_sheets_notes_and_a_hidden_sheet_are_passed_over(tmp_path):
    path = workbook(tmp_path, [["n", "x"], ["a", 1], [], ["Source: Census 2020"]])
    book = openpyxl.load_workbook(path)
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book.save(path)
    assert numbers(path) == [1]


@pytest.mark.parametrize("result", [b"<v/>", b"", b"<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_refused_if_it_is_used(tmp_path, result):
    def with_result(value):
        def edit(members):
            sheet = members["xl/worksheets/sheet1.xml"].replace(b"<v></v>", b"<v/>")
            return members | {"xl/worksheets/sheet1.xml": sheet.replace(b"<v/>", value)}

        return edited(workbook(tmp_path, [["y", "x"], [1, 5], [2, "=A3*2"]]), edit)

    with pytest.raises(InputError, match=r"'x' has formulas that were never calculated.* row 3"):
        load(with_result(result))
    assert numbers(tmp_path / "a.xlsx", "y", columns=["y"]) == [1, 2]
    assert numbers(with_result(b"<v>4</v>")) == [5, 4]


def test_workbooks_that_the_fast_reader_refuses_are_read(tmp_path):
    frame = pd.DataFrame({"n": ["a b", None], "x": [1.5, 2]})
    path = Path(FORMATS["ods"](frame, tmp_path / "a")["path"])
    edited(path, lambda members: {"content.xml": members["content.xml"]})
    assert (numbers(path), values("n")) == ([1.5, 2], ["a b", None])

    def renamed(members):
        return {
            name.replace("workbook.xml", "workbook2.xml"): member.replace(
                b"workbook.xml", b"workbook2.xml"
            )
            for name, member in members.items()
            if name != "_rels/.rels"
        }

    assert numbers(edited(workbook(tmp_path, [["n", "x"], ["a", 1.5]]), renamed)) == [1.5]


def test_real_workbooks_are_read_or_named(cases):
    folder = cases / "files/spreadsheet-cannot-detect-format"
    sheets = sheets_of(File(folder / "readODStestfilegoogledocscreated.ods", "book"))
    rows = sheets["Sheet1"].rows()
    assert (rows[2], rows[10]) == ([1, 2, 3, "", "", ""], ["", "", "", "", 1, 1])
    with pytest.raises(InputError, match="is password protected"):
        load(folder / "issue_385.xls")


def test_a_cspro_database_of_two_levels(tmp_path):
    def item(name, **more):
        return {"name": name, "length": 2, **more}

    special = {"pairs": [{"value": "-9"}], "special": "MISSING", "labels": [{"text": "Missing"}]}
    items = [
        item("AGE", valueSets=[{"values": [special]}]),
        item("JOB", occurrences={"maximum": 2}),
    ]
    levels = [
        {"ids": {"items": [item("AREA")]}, "records": [{"name": "HOME", "recordType": "H"}]},
        {"ids": {"items": [item("LINE")]}, "records": [{"name": "WOMAN", "items": items}]},
    ]
    with closing(sqlite3.connect(tmp_path / "a.csdb")) as database, database:
        database.executescript(
            """
            create table meta (dictionary);
            create table cases (id, deleted, file_order, partial_save_mode);
            create table "level-1" ("level-1-id", "case-id", area);
            create table "level-2" ("level-2-id", "level-1-id", occ, line);
            create table woman ("woman-id", "level-2-id", age, "job(1)", "job(2)");
            insert into cases values ('a', 0, 3, null), ('b', 1, 2, null), ('c', 0, 1, 'add');
            insert into "level-1" values (1, 'a', 10), (2, 'b', 20), (3, 'c', 30);
            insert into "level-2" values (1, 1, 1, 1), (2, 1, 2, 2), (3, 2, 1, 1), (4, 3, 1, 1);
            insert into woman values
                (1, 1, 31, 1, 2), (2, 2, -9, 1, 1e50), (3, 3, 33, 1, 2), (4, 4, 34, null, 2);
            """
        )
        database.execute("insert into meta values (?)", [json.dumps({"levels": levels})])
    reading, _ = load(tmp_path / "a.csdb", record="woman")
    assert values("[area, line, age, job_1, job_2]") == [
        [30, 1, 34, None, 2],
        [10, 1, 31, 1, 2],
        [10, 2, None, 1, None],
    ]
    assert reading.missing["AGE"] == {"-9": 1}
    assert "1 of its cases were saved before the interview ended" in reading.notes[0]


@pytest.mark.parametrize("has_dictionary", [True, False])
def test_a_real_cspro_database_has_its_ids_and_labels(cases, has_dictionary):
    folder = cases / "files/cspro-csdb"
    dictionary = folder / "Household.dcf" if has_dictionary else None
    reading, _ = load(
        folder / "Household.zip", dictionary=dictionary, record="DWELLING_UNIT_RECORD"
    )
    assert values("[hh_province, hh_number, hh_roof]") == [[11, 1, 2], [11, 2, 3], [11, 3, 2]]
    assert reading.variable_labels["HH_PROVINCE"] == "Province"
    assert "2" in reading.value_labels["HH_ROOF"]
    assert load(folder / "Household.zip", table="cases")[0].n_rows == 4


@pytest.mark.parametrize(
    ("name", "content"), [("a.dat", "0100125\n9900200\n"), ("a.csv", "ROOF,X\n1,1.25\n99,2\n")]
)
def test_a_rectangular_ipums_extract_has_its_labels_and_decimals(tmp_path, name, content):
    dictionary = saved(
        tmp_path,
        '<codeBook xmlns="ddi:codebook:2_5"><dataDscr><var ID="ROOF" name="ROOF" dcml="0">'
        '<location EndPos="2" StartPos="1" width="2"/><labl>Roof</labl>'
        "<catgry><catValu>99</catValu><labl>Unknown</labl></catgry></var>"
        '<var name="X" dcml="2"><location EndPos="7" StartPos="3"/></var></dataDscr></codeBook>',
        "a.xml",
    )
    path = saved(tmp_path, gzip.compress(content.encode()), f"{name}.gz")
    reading, casts = load(path, dictionary=dictionary, missing={"roof": ["unknown"]})
    assert (values(casts.number("ROOF")), values(casts.number("X"))) == ([1, None], [1.25, 2])
    assert reading.variable_labels == {"ROOF": "Roof"}


def test_a_dbase_tables_deleted_records_are_skipped(tmp_path):
    write_dbase(pd.DataFrame({"x": [1.25, 2, 3]}), tmp_path / "a.dbf", deleted=[1])
    assert numbers(tmp_path / "a.dbf") == [1.25, 3]


def test_foxpros_binary_columns_and_nulls(tmp_path):
    fields = [(b"x", b"I", 4, 2), (b"pay", b"Y", 8, 0), (b"_NullFlags", b"0", 1, 5)]
    header = b"".join(struct.pack("<11sc4xBxB13x", *field) for field in fields) + b"\r"
    rows = struct.pack("<ciqB", b" ", -7, 12_345, 0) + struct.pack("<ciqB", b" ", 0, 0, 1)
    start = struct.pack("<4BIHH20x", 0x30, 20, 1, 1, 2, len(header) + 32, 14)
    assert numbers(saved(tmp_path, start + header + rows, "a.dbf")) == [-7, None]
    assert values("pay") == [1.2345, 0]


def test_real_dbase_and_portable_files(cases):
    reading, casts = load(cases / "files/spss-por-and-dbf/nydata.dbf")
    assert (reading.n_rows, sum(values(casts.number("POP8")))) == (281, 1_057_673)
    assert (values("AREAKEY")[0], values("X")[0]) == ("36007000100", 4.069397)
    reading, _ = load(cases / "files/spss-por-and-dbf/sample.por")
    assert values("MYNUM") == pytest.approx([1.1, 1.2, -1000.3, -1.4, 1000.3])
    assert reading.value_labels["MYLABL"] == {1: "Male", 2: "Female"}


def test_a_portable_file_is_known_under_any_name(tmp_path):
    pyreadstat.write_por(pd.DataFrame({"X": [1.5, None]}), str(tmp_path / "a.exp"))
    assert numbers(tmp_path / "a.exp", "X") == [1.5, None]


def test_an_r_column_of_shapes_fails_only_if_it_is_used(tmp_path):
    columns = {"x": r_reals(7), "geometry": r_vector(19, [r_reals(1, 2)])}
    path = saved(tmp_path, r_file(columns), "a.rds")
    assert numbers(path, columns=["x"]) == [7]
    with pytest.raises(InputError, match="'geometry' holds shapes, lists or a matrix"):
        load(path)


def test_a_real_sf_table(cases):
    path = cases / "files/rda-sf-object/centroides_aglomerados.rda"
    assert load(path, ["AGLOMERADO", "nombre_aglomerado"])[0].n_rows == 32
    assert "Gran Córdoba" in values("nombre_aglomerado")


def tar():
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))
    return content.getvalue()


def flagged(offset, value):
    """Return a zip file with a field of its directory changed."""
    content = bytearray(zipped({"a.csv": "x\n1\n"}))
    content[content.index(b"PK\x01\x02") + offset] = value
    return bytes(content)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.zip", flagged(10, 9), "is packed with Deflate64"),
        ("a.zip", flagged(8, 1), "is protected by a password"),
        ("a.zip", b"7z\xbc\xaf\x27\x1c\0\4", "is a 7-Zip archive"),
        ("a.rar", b"Rar!\x1a\x07\0", "is a RAR archive"),
        ("a.tar.gz", tar(), "is a tar archive"),
        ("a.mdb", b"\0\1\0\0Standard Jet DB\0", "is an Access database"),
        ("a.xls", "\ufeff\n<table><tr><td>1", "is an HTML page"),
        ("a.xls", '<?xml?><Workbook xmlns="urn:office:spreadsheet">', "Excel 2003's XML"),
        ("a.xls", "a\tb\n1\t2\n", "is plain text"),
        ("a.xlsx", zipped({"a.csv": "x"}), "is a zip file with no workbook"),
        ("a.docx", zipped({"word/document.xml": ""}), "is a word processor's document"),
        ("a.json", '[{"a": 1, "b": 2}]', "is a JSON document"),
        ("a.dcf", "[Dictionary]\nName=A\n", "is a CSPro dictionary"),
        ("a.csdbe", bytes(range(256)), "is an encrypted CSPro database"),
        ("a.xpt", "**COMPRESSED** " * 9, "is a SAS CPORT file"),
        ("a.sav", b"\x1c\0\0\0\0\0\0\0ENCRYPTEDSAV\x15", "is a password-protected SPSS file"),
        ("a.pkl", pickle.dumps({"a": [1]}), "is a Python pickle"),
        ("a.bin", bytes(range(256)), "is neither text nor in a known format"),
        ("a.rds", f"A\n2\n262658\n131840\n{r_reals(1)}", "is an R file with no data frame"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isascii() else "",
)
def test_a_sound_file_that_cannot_be_read_is_named_for_what_it_is(tmp_path, name, content, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}") as refusal:
        load(saved(tmp_path, content, name))
    assert not any(
        words in str(refusal.value) for words in ("damaged", "cut short", "opy it again")
    )


def test_an_archive_inside_another_is_unpacked(tmp_path):
    inner = {"a.zip": zipped({"a.csv": "x\n1\n"}), "b.csv.gz": gzip.compress(b"x\n2\n")}
    assert numbers(saved(tmp_path, zipped(inner), "all.zip"), member="*") == [1, 2]


@pytest.mark.parametrize("pattern", ["in", "in/*", "in/**/*.csv", "in.zip"])
def test_what_a_desktop_leaves_among_the_inputs_is_not_read(tmp_path, pattern):
    litter = ["~$north.csv", "._north.csv", ".DS_Store", "Thumbs.db", "__MACOSX/north.csv"]
    members = {"in/north.csv": "x\n1\n"} | {f"in/{name}": "x\n2\n" for name in litter}
    with zipfile.ZipFile(saved(tmp_path, zipped(members), "in.zip")) as archive:
        archive.extractall(tmp_path)
    assert numbers(tmp_path / pattern) == [1]


def test_a_drive_that_is_not_connected_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "is_dir", lambda path: False)
    with pytest.raises(InputError, match=r"cannot be reached\. Connect the drive"):
        load(tmp_path / "census.csv")


def test_sqlite_takes_the_address_of_a_network_path(tmp_path):
    path = Path(FORMATS["sqlite"](pd.DataFrame({"x": [1]}), tmp_path / "a #%é")["path"])
    # Here two slashes lead to the root, so the first folder stands for the server.
    on_share = PureWindowsPath("/" + path.as_posix())
    with pytest.raises(sqlite3.OperationalError, match="invalid uri authority"):
        sqlite3.connect(on_share.as_uri(), uri=True)
    with closing(sqlite3.connect(f"{sqlite_uri(on_share)}?mode=ro", uri=True)) as database:
        assert database.execute("select x from households").fetchall() == [(1,)]
    assert sqlite_uri(PureWindowsPath(r"\\?\UNC\office\data\a.db")) == "file:////office/data/a.db"
    assert sqlite_uri(PureWindowsPath(r"\\?\C:\a.db")) == "file:///C:/a.db"
