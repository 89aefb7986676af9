"""Reads dBASE and FoxPro tables, such as the attributes of a shapefile.

Records have one length, so a chunk of them is an array of bytes from which columns are cut.
"""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae.readers.encodings import known_encoding
from sae.readers.part import Part

_CHUNK_BYTES = 1 << 24
# The code page of each language driver. 0x57 is left out: it means the writer's own, any at all.
_DRIVERS = {
    "cp437": b"\x01\x09\x0b\x0d\x0f\x11\x15\x18\x19\x1b",
    "cp850": b"\x02\x0a\x0e\x10\x12\x14\x16\x1a\x1d\x25\x37",
    "cp852": b"\x1f\x22\x23\x40\x64\x87",
    "cp865": b"\x08\x17\x66",
    "cp866": b"\x26\x65",
    "cp863": b"\x1c\x6c",
    "cp860": b"\x24",
    "cp861": b"\x67",
    "cp737": b"\x6a\x86",
    "cp857": b"\x6b\x88",
    "cp932": b"\x13\x7b",
    "gbk": b"\x4d\x7a",
    "cp949": b"\x4e\x79",
    "cp950": b"\x4f\x78",
    "cp874": b"\x50\x7c",
    "cp1252": b"\x03\x58\x59",
    "cp1255": b"\x7d",
    "cp1256": b"\x7e",
    "cp1250": b"\xc8",
    "cp1251": b"\xc9",
    "cp1254": b"\xca",
    "cp1253": b"\xcb",
    "cp1257": b"\xcc",
    "mac-roman": b"\x04",
}
# Visual FoxPro keeps integers, doubles and currency in binary.
_BINARY = {("I", 4): "<i4", ("B", 8): "<f8", ("Y", 8): "<i8"}
_NULL_FLAGS, _MAY_BE_NULL = "0", 2


class _Field(NamedTuple):
    name: bytes
    kind: str
    start: int
    width: int
    decimals: int
    null_bit: int | None


def declared_encoding(path: Path) -> str | None:
    """Return the encoding that a .cpg file beside a table states, or else its language driver."""
    for beside in (path.with_suffix(".cpg"), path.with_suffix(".CPG")):
        if beside.is_file():
            name = beside.read_bytes().decode("ascii", errors="ignore")
            if encoding := known_encoding(name):
                return encoding
    with path.open("rb") as stream:
        driver = stream.read(30)[29:]
    return next((name for name, drivers in _DRIVERS.items() if driver and driver in drivers), None)


class DbasePart(Part):
    def open(self) -> pa.Schema:
        with self.file.path.open("rb") as stream:
            head = stream.read(32).ljust(32, b"\0")
            self.n_records, self.offset, self.length = struct.unpack_from("<IHH", head, 4)
            fields = list(_fields(stream.read(max(0, self.offset - 32))))
        if head[0] & 7 == 4:
            raise self.fault("is a dBASE 7 table, which cannot be read. Export it as CSV.")
        if not fields or fields[-1].start + fields[-1].width > self.length:
            raise self.fault("is not a dBASE table. Rename it or set `format`.")
        if head[15] == 1:
            raise self.fault("is an encrypted dBASE table. Save a copy without the password.")
        n_held = max(0, self.file.path.stat().st_size - self.offset) // self.length
        self.check_length(min(n_held, self.n_records), self.n_records)
        self.flags = next((field for field in fields if field.kind == _NULL_FLAGS), None)
        self.fields = [field for field in fields if field is not self.flags]
        self.decoder.declared = declared_encoding(self.file.path)
        names = self.decoder.decode([field.name for field in self.fields])
        return pa.schema(zip(names, map(_type, self.fields), strict=True))

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        n_kept = 0
        for records in self._records():
            n_kept += len(records)
            yield [self._column(records, position) for position in positions]
        if n_kept < self.n_records:
            self.detected["deleted_rows"] = self.n_records - n_kept

    def all_texts(self) -> Iterator[bytes]:
        for records in self._records():
            for field in self.fields:
                if field.kind == "C":
                    yield from _bytes(records, field).unique().to_pylist()

    def _records(self) -> Iterator[np.ndarray]:
        step = _CHUNK_BYTES // self.length
        with self.file.path.open("rb") as stream:
            stream.seek(self.offset)
            for start in range(0, self.n_records, step):
                data = stream.read(min(step, self.n_records - start) * self.length)
                records = np.frombuffer(data, np.uint8).reshape(-1, self.length)
                yield records[records[:, 0] != ord("*")]

    def _column(self, records: np.ndarray, position: int) -> pa.Array:
        field = self.fields[position]
        if binary := _BINARY.get((field.kind, field.width)):
            numbers = _cut(records, field).view(binary).ravel()
            values = pa.array(numbers / 10_000 if field.kind == "Y" else numbers)
        elif field.kind in "CNFDL":
            values = _parsed(pc.ascii_trim_whitespace(self.decoded(_bytes(records, field))), field)
        else:
            raise self.fault(
                f"column {self.schema.names[position]!r} has dBASE's type {field.kind}, such as a "
                "memo, which cannot be read. Export the table as CSV."
            )
        if field.null_bit is None or self.flags is None:
            return values
        byte, bit = divmod(field.null_bit, 8)
        return pc.if_else(records[:, self.flags.start + byte] >> bit & 1 == 1, None, values)


def _fields(header: bytes) -> Iterator[_Field]:
    start, n_bits = 1, 0
    for at in range(0, len(header) - 31, 32):
        if header[at] == 0x0D:
            return
        name, kind, width, decimals, flags = struct.unpack_from("<11sc4xBBB", header, at)
        n_bits += kind in b"VQ"  # These have a bit of their own, for their length.
        null_bit = n_bits if flags & _MAY_BE_NULL else None
        yield _Field(name.partition(b"\0")[0], chr(kind[0]), start, width, decimals, null_bit)
        start, n_bits = start + width, n_bits + (null_bit is not None)


def _type(field: _Field) -> pa.DataType:
    if (field.kind, field.width) in _BINARY:
        return pa.int32() if field.kind == "I" else pa.float64()
    if field.kind in "NF" and field.decimals:
        return pa.float64()
    # Whole numbers stay text, as they may have more digits than an integer holds.
    return pa.bool_() if field.kind == "L" else pa.string()


def _cut(records: np.ndarray, field: _Field) -> np.ndarray:
    return np.ascontiguousarray(records[:, field.start : field.start + field.width])


def _bytes(records: np.ndarray, field: _Field) -> pa.Array:
    texts = _cut(records, field).view(f"S{field.width}").ravel()
    return pa.array(np.strings.rstrip(texts, b" "), pa.binary())


def _parsed(texts: pa.Array, field: _Field) -> pa.Array:
    if field.kind == "C":
        return texts
    # Stars stand for a number that is missing or too long.
    texts = pc.if_else(pc.match_substring_regex(texts, r"^[*?.,]*$"), None, texts)
    if field.kind == "L":
        return pc.match_substring_regex(texts, "[TtYy]")
    return pc.replace_substring(texts, ",", ".").cast(_type(field))
