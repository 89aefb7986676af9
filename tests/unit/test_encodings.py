import sqlite3
import zipfile
from contextlib import closing

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from sae.errors import InputError
from sae.readers import part
from tests.unit.loading import load, saved, values
from tests.unit.saved_files import r_file, r_words, write_dbase

PLACES = {
    "cp1252": ["Querétaro", "São Paulo", "Côte d\u2019Ivoire", "Shkodër", "Área m²"],
    "cp1250": ["Łódź", "Kraków", "Śląskie", "Małopolskie"],
    "cp1254": ["İstanbul", "Şanl\u0131urfa", "Muğla", "Çanakkale"],
    "cp1251": ["Ош", "Нарын", "Иссык-Куль", "Джалал-Абад"],
    "cp1256": ["القاهرة", "الجيزة", "أسوان"],
    "cp874": ["เชียงใหม่", "ภูเก็ต", "ขอนแก่น"],
    "gb18030": ["北京", "上海", "广东省", "Querétaro", "Michoacán"],
}


def patched(write, suffix):
    """Write stand-ins, and put the bytes in their place: these writers only know Unicode."""

    def save(folder, texts):
        path = folder / f"a{suffix}"
        stand_ins = [f"Q{n}".ljust(len(text), "Q") for n, text in enumerate(texts)]
        write(pd.DataFrame({"NAME": stand_ins}), str(path))
        content = path.read_bytes()
        if suffix == ".por":
            content = content.replace(b"\r\n", b"")
        for stand_in, text in zip(stand_ins, texts, strict=True):
            content = content.replace(stand_in.encode(), text)
        if suffix == ".por":
            content = b"".join(content[n : n + 80] + b"\r\n" for n in range(0, len(content), 80))
        return saved(folder, content, path.name)

    return save


def in_sqlite(folder, texts):
    with closing(sqlite3.connect(folder / "a.db")) as database, database:
        database.execute("create table t (name text)")
        database.executemany("insert into t values (cast(? as text))", [[text] for text in texts])
    return folder / "a.db"


def in_parquet(folder, texts):
    pq.write_table(pa.table({"name": pa.array(texts).view(pa.string())}), folder / "a.parquet")
    return folder / "a.parquet"


SAVERS = {
    "csv": lambda folder, texts: saved(folder, b"\n1,".join([b"id,name", *texts])),
    "stata_13": patched(lambda f, path: f.to_stata(path, version=117), ".dta"),
    "stata_14": patched(lambda f, path: f.to_stata(path, version=118), ".dta"),
    "stata_long": patched(lambda f, p: f.to_stata(p, version=118, convert_strl=["NAME"]), ".dta"),
    "spss": patched(pyreadstat.write_sav, ".sav"),
    "spss_portable": patched(pyreadstat.write_por, ".por"),
    "sas_transport": patched(pyreadstat.write_xport, ".xpt"),
    "dbase": patched(write_dbase, ".dbf"),
    "r": lambda folder, texts: saved(folder, r_file({"name": r_words(*texts)}), "a.rds"),
    "sqlite": in_sqlite,
    "parquet": in_parquet,
}


@pytest.mark.parametrize("form", SAVERS)
def test_every_format_makes_one_guess_with_a_warning_and_obeys_the_key(tmp_path, form):
    path = SAVERS[form](tmp_path, [name.encode("cp1251") for name in PLACES["cp1251"]])
    (warning,) = load(path)[0].notes
    assert "was read as cp1251" in warning
    assert values("name") == PLACES["cp1251"]
    assert load(path, encoding="koi8-r")[0].notes == []
    assert values("name")[0] == "Ош".encode("cp1251").decode("koi8-r")
    with pytest.raises(InputError, match=r"not utf-8.* Set `encoding`"):
        load(path, encoding="utf-8")


@pytest.mark.parametrize("encoding", [*PLACES, "utf-8"])
@pytest.mark.parametrize("form", ["csv", "stata_13"])
def test_a_few_names_tell_the_code_page(tmp_path, form, encoding):
    names = PLACES.get(encoding, PLACES["cp1251"])
    reading, _ = load(SAVERS[form](tmp_path, [name.encode(encoding) for name in names]))
    assert values("name") == names
    assert len(reading.notes) == (encoding != "utf-8")


def test_the_guess_uses_rows_and_columns_that_are_not_yet_read(tmp_path, monkeypatch):
    monkeypatch.setattr(part, "CELLS_PER_CHUNK", 1)
    # By itself, the first is as good in cp1252.
    names = ["Dębica"] * 1000 + PLACES["cp1250"]
    frame = pd.DataFrame({"name": [name.encode("cp1250").decode("latin-1") for name in names]})
    frame.to_stata(tmp_path / "a.dta", version=114)
    load(tmp_path / "a.dta")
    assert values("name") == names


def test_utf8_that_was_cut_inside_a_character_is_still_utf8(tmp_path):
    reading, _ = load(SAVERS["spss"](tmp_path, ["Нарын".encode(), "Баткен".encode()[:-1]]))
    assert (values("name"), reading.notes) == (["Нарын", "Батке"], [])


def test_what_a_file_declares_is_used_without_a_warning(tmp_path):
    # A guess would take this name for cp1252.
    frame, text = pd.DataFrame({"name": ["Brčko"]}), "Brčko".encode("cp1250")
    write_dbase(frame, tmp_path / "driver.dbf", encoding="cp1250", driver=0xC8)
    write_dbase(frame, tmp_path / "page.dbf", encoding="iso8859-2", driver=0x03)
    saved(tmp_path, "88592", "page.cpg")
    with zipfile.ZipFile(tmp_path / "page.zip", "w") as archive:
        archive.write(tmp_path / "page.dbf", "page.dbf")
        archive.write(tmp_path / "page.cpg", "page.CPG")
    saved(tmp_path, r_file({"name": r_words(text)}, "CP1250"), "a.rds")
    for name in ("driver.dbf", "page.dbf", "page.zip", "a.rds"):
        assert (load(tmp_path / name)[0].notes, values("name")) == ([], ["Brčko"])


def test_a_key_for_older_files_does_not_spoil_those_that_say_they_are_unicode(tmp_path):
    saved(tmp_path, "name,id\nLéon,1\n".encode("utf-8-sig"), "1.csv")
    saved(tmp_path, "name,id\nLéon,1\n".encode("cp1252"), "2.csv")
    SAVERS["stata_14"](tmp_path, ["Léon".encode()])
    load(tmp_path / "*", ["name"], encoding="cp1252")
    assert values("name") == ["Léon"] * 3


def test_real_files_in_unexpected_encodings(cases):
    reading, _ = load(cases / "files/sas-vietnamese-shifted/charset_wvie.sas7bdat")
    assert set(values("Species")) == {"Iris-setosa", "Iris-versicolor", "Iris-virginica"}
    assert (values("SepalLength")[0], reading.notes) == (5.1, [])
    reading, _ = load(cases / "files/stata14-encoding-key-ignored/s14.dta")
    assert values("r") == ["Нарын", "Чуй"]
    assert "is not UTF-8" in reading.notes[0]
