"""Saves a data frame in every format and form that offices use.

Each function takes the frame and a path without a suffix, and returns the source's settings.
"""

import gzip
import json
import shutil
import sqlite3
import struct
import zipfile
from contextlib import closing
from functools import partial
from pathlib import Path
from xml.sax.saxutils import escape

import duckdb
import numpy as np
import pandas as pd
import pyreadstat


def text(frame, stem, *, suffix=".csv", encoding="utf-8", edit=str, settings=(), **options):
    path = stem.with_suffix(suffix)
    options = {"index": False, "lineterminator": "\n"} | options
    path.write_bytes(edit(frame.to_csv(**options)).encode(encoding))
    return {"path": str(path), **dict(settings)}


def grouped(frame, stem, *, decimal, thousands):
    marks = str.maketrans({".": decimal, ",": thousands})
    return text(frame, stem, sep=";", float_format=lambda x: f"{x:,.2f}".translate(marks))


def loose_header(frame, stem):
    return text(frame.rename(columns=lambda name: f" {name.upper()} "), stem)


def written(frame, stem, *, suffix, write):
    path = stem.with_suffix(suffix)
    write(frame, str(path))
    return {"path": str(path)}


def gzipped(frame, stem, *, save):
    path = save(frame, stem)["path"]
    with open(path, "rb") as plain, gzip.open(f"{path}.gz", "wb") as packed:  # noqa: PTH123
        shutil.copyfileobj(plain, packed)
    return {"path": f"{path}.gz"}


def zipped(frame, stem, *, save):
    with zipfile.ZipFile(stem.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        path = stem.parent / save(frame, stem)["path"]
        archive.write(path, f"export/{path.name}")
        archive.writestr("README.txt", "Confidential")
    return {"path": str(stem.with_suffix(".zip"))}


def file_per_region(frame, stem):
    """Three files, each with its own order of columns, format and types."""
    stem.mkdir()
    for index, save in enumerate([text, FORMATS["stata"], FORMATS["parquet"]]):
        rows = np.array_split(np.arange(len(frame)), 3)[index]
        save(frame.iloc[rows, np.roll(np.arange(frame.shape[1]), index)], stem / f"region{index}")
    return {"path": str(stem / "region*")}


def parquet_folder(frame, stem):
    frame.to_parquet(stem, partition_cols=["state"], index=False)
    (stem / "_SUCCESS").touch()
    return {"path": str(stem)}


def workbook(frame, stem):
    path = stem.with_suffix(".xlsx")
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        frame.head(3).to_excel(book, sheet_name="Draft", index=False)
        frame.to_excel(book, sheet_name="Final", index=False, startrow=3, startcol=1)
        book.sheets["Final"]["A1"] = "Table 1. Households"
    return {"path": str(path), "sheet": "final"}


def _write_ods(frame, path):
    def cell(value):
        if pd.isna(value):
            return "<table:table-cell/>"
        if isinstance(value, str):
            content = f"<text:p>{escape(value)}</text:p>"
            return f'<table:table-cell office:value-type="string">{content}</table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}</table:table-row>"
        for row in [frame.columns, *frame.itertuples(index=False)]
    )
    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{rows}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def _write_r(frame, path):
    import rdata

    frame = frame.astype(dict.fromkeys(frame.select_dtypes("str"), "category"))
    frame = frame.reset_index(drop=True).set_axis(pd.RangeIndex(1, len(frame) + 1))
    if path.endswith(".rds"):
        rdata.write_rds(path, frame)
    else:
        rdata.write_rda(path, {"households": frame, "year": np.array([2020.0])})


def _write_duckdb(frame, path):
    with duckdb.connect(path) as database:
        database.register("frame", frame)
        database.execute("create schema office; create table office.households as from frame")


def _write_sqlite(frame, path):
    with closing(sqlite3.connect(path)) as database:
        frame.to_sql("households", database, index=False)


def write_dbase(frame, path, *, encoding="utf-8", driver=0, deleted=()):
    header, records = b"", [b"*" if n in deleted else b" " for n in range(len(frame))]
    for name, column in frame.items():
        is_text, decimals = column.dtype == "str", 2 * (column.dtype == float)
        header += struct.pack(
            "<11sc4xBB14x", name.encode(), b"C" if is_text else b"N", 24, decimals
        )
        for n, value in enumerate(column):
            cell = "" if pd.isna(value) else value if is_text else f"{value:24.{decimals}f}"
            records[n] += cell.encode(encoding).ljust(24)
    sizes = len(frame), len(header) + 33, len(records[0])
    start = struct.pack("<4BIHH17xB2x", 3, 120, 1, 1, *sizes, driver)
    Path(path).write_bytes(start + header + b"\r" + b"".join(records) + b"\x1a")


def _fixed_lines(frame):
    """Return lines of record type 1 between lines of type 2, and each column's position."""
    layout, lines, start = {}, pd.Series("1", frame.index), 2
    for name, column in frame.items():
        decimals = 2 if column.dtype == float else 0
        if column.dtype == "str":
            cells = column.fillna("").str.ljust(14)
        else:
            cells = (column * 10**decimals).map(lambda x: " " * 14 if pd.isna(x) else f"{x:014.0f}")
        layout[name] = {"start": start, "width": 14, "decimals": decimals}
        lines, start = lines + cells, start + 14
    return "".join(f"{line.rstrip()}\r\n2person\r\n" for line in lines), layout


def fixed_width(frame, stem):
    lines, layout = _fixed_lines(frame)
    stem.with_suffix(".dat").write_bytes(lines.encode())
    layout["record_type"] = {"start": 1, "width": 1}
    return {"path": str(stem.with_suffix(".dat")), "layout": layout, "record": "1"}


def cspro(frame, stem, *, describe):
    lines, layout = _fixed_lines(frame)
    stem.with_suffix(".dat").write_bytes(lines.encode("utf-8-sig"))
    kinds = {name: "alpha" if frame[name].dtype == "str" else "numeric" for name in frame}
    stem.with_suffix(".dcf").write_text(describe(layout, kinds), encoding="utf-8-sig")
    paths = {"path": str(stem.with_suffix(".dat")), "dictionary": str(stem.with_suffix(".dcf"))}
    return paths | {"record": "household"}


def _ini_dictionary(layout, kinds):
    first, *others = (
        f"[Item]\nName={name.upper()}\nStart={at['start']}\nLen={at['width']}\n"
        f"DataType={kinds[name].title()}\nDecimal={at['decimals']}\n"
        for name, at in layout.items()
    )
    return "\n".join(
        [
            "[Dictionary]\nVersion=CSPro 7.7\nRecordTypeStart=1\nRecordTypeLen=1\n",
            "[Level]\nName=QUESTIONNAIRE\n\n[IdItems]\n",
            first,
            "[Record]\nName=PERSON\nRecordTypeValue='2'\n",
            "[Record]\nName=HOUSEHOLD\nRecordTypeValue='1'\n",
            *others,
        ]
    )


def _json_dictionary(layout, kinds):
    first, *others = (
        {"name": name, "contentType": kinds[name], "length": 14, "decimals": at["decimals"]}
        for name, at in layout.items()
    )
    records = [
        {"name": "HOUSEHOLD", "recordType": "1", "items": others},
        {"name": "PERSON", "recordType": "2", "items": []},
    ]
    level = {"ids": {"items": [first]}, "records": records}
    return json.dumps({"recordType": {"start": 1, "length": 1}, "levels": [level]})


def ipums(frame, stem):
    lines, layout = _fixed_lines(frame)
    stem.with_suffix(".dat").write_bytes(lines.encode("latin-1"))
    variables = "".join(
        f'<var name="{name.upper()}" dcml="{at["decimals"]}" rectype="1">'
        f'<location StartPos="{at["start"]}" EndPos="{at["start"] + 13}" width="14"/>'
        f'<varFormat type="{"character" if frame[name].dtype == "str" else "numeric"}"/></var>'
        for name, at in layout.items()
    )
    stem.with_suffix(".xml").write_text(
        '<?xml version="1.0"?><codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt>'
        '<fileStrc type="hierarchical">'
        '<recGrp recidvar="RECTYPE" rectype="2"><labl>Person Record</labl></recGrp>'
        '<recGrp recidvar="RECTYPE" rectype="1"><labl>Household Record</labl></recGrp>'
        '</fileStrc><fileType charset="ISO-8859-1"/></fileTxt></fileDscr><dataDscr>'
        '<var name="RECTYPE" rectype="1 2"><location StartPos="1" EndPos="1"/></var>'
        f"{variables}</dataDscr></codeBook>"
    )
    paths = {"path": str(stem.with_suffix(".dat")), "dictionary": str(stem.with_suffix(".xml"))}
    return paths | {"record": "household"}


def _by(suffix, write, **options):
    return partial(written, suffix=suffix, write=partial(write, **options))


FORMATS = {
    "csv": text,
    "parquet": _by(".parquet", pd.DataFrame.to_parquet, index=False),
    "parquet_folder": parquet_folder,
    "stata": _by(".dta", pd.DataFrame.to_stata, write_index=False, version=118),
    "stata_12": _by(".dta", pd.DataFrame.to_stata, write_index=False, version=114),
    "spss": _by(".sav", pyreadstat.write_sav),
    "spss_compressed": _by(".zsav", pyreadstat.write_sav, compress=True),
    "sas_transport": _by(".xpt", pyreadstat.write_xport),
    "excel": workbook,
    "ods": _by(".ods", _write_ods),
    "rds": _by(".rds", _write_r),
    "rda": _by(".rda", _write_r),
    "duckdb": _by(".duckdb", _write_duckdb),
    "sqlite": _by(".db", _write_sqlite),
    "fixed_width": fixed_width,
    "cspro": partial(cspro, describe=_ini_dictionary),
    "cspro_8": partial(cspro, describe=_json_dictionary),
    "ipums": ipums,
    "dbase": _by(".dbf", write_dbase),
    "gzip": partial(gzipped, save=text),
    "file_per_region": file_per_region,
}
FORMATS["zip"] = partial(zipped, save=FORMATS["stata"])

TEXT_FORMS = {
    "bom": partial(text, encoding="utf-8-sig", lineterminator="\r\n"),
    "utf16_tab": partial(text, encoding="utf-16", sep="\t", suffix=".txt"),
    "utf16_without_mark": partial(text, encoding="utf-16-be"),
    "cp1252_bar": partial(text, encoding="cp1252", sep="|"),
    "decimal_comma": partial(text, sep=";", decimal=","),
    "quoted_decimal_comma": partial(text, decimal=","),
    "grouped_by_points": partial(grouped, decimal=",", thousands="."),
    "grouped_by_commas": partial(grouped, decimal=".", thousands=","),
    "grouped_by_spaces": partial(grouped, decimal=",", thousands="\u00a0"),
    "old_mac": partial(text, lineterminator="\r"),
    "title_and_blank_rows": partial(
        text, sep=";", edit=lambda rows: "Households, 2020\n;;\n\n" + rows.replace("\n", "\n;;\n\n")
    ),
    "declared_delimiter": partial(text, sep=";", edit=lambda rows: f"sep=;\n{rows}"),
    "separator_and_notes": partial(
        text, edit=lambda rows: rows.replace("\n", ",\n", 1) + "\nSource: Census, 2020\n"
    ),
    "loose_header": loose_header,
    "all_quoted": partial(text, quoting=1, na_rep="NA", edit=lambda s: s.replace('","', '", "')),
    "row_names": partial(text, index=True, na_rep="."),
}


def r_vector(kind, items, **attributes):
    """Return a vector in R's text serialisation. `class_` stands for `class`."""
    flags = kind | (512 if attributes else 0) | (256 if "class_" in attributes else 0)
    pairs = "".join(
        f"1026\n1\n{_r_word(name.rstrip('_'))}{value}" for name, value in attributes.items()
    )
    return f"{flags}\n{len(items)}\n{''.join(items)}" + (f"{pairs}254\n" if pairs else "")


def _r_word(word):
    """Text is marked as ASCII, and bytes as in the file's own encoding."""
    if isinstance(word, str):
        return f"262153\n{len(word)}\n{word}\n"
    return f"9\n{len(word)}\n" + "".join(f"\\{byte:03o}" for byte in word) + "\n"


def r_words(*items):
    return r_vector(16, [_r_word(item) for item in items])


def r_reals(*items, **attributes):
    return r_vector(14, [f"{item!r}\n" for item in items], **attributes)


def r_file(columns, encoding=None):
    """Return an .rds file of a data frame. Only R's third format declares an encoding."""
    frame = r_vector(
        19, list(columns.values()), names=r_words(*columns), class_=r_words("tbl_df", "data.frame")
    )
    if encoding is None:
        return f"A\n2\n262658\n131840\n{frame}"
    return f"A\n3\n262658\n197888\n{len(encoding)}\n{encoding}\n{frame}"
