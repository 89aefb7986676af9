"""Reads Stata, SPSS and SAS files, with their labels and their kinds of missing value."""

import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyreadstat

from sae.readers.part import Part, nulled, rows_per_chunk
from sae.readers.text import decoded

_TYPES = {
    "int8": pa.int8(),
    "int16": pa.int16(),
    "int32": pa.int32(),
    "float": pa.float32(),
    "double": pa.float64(),
    "string": pa.string(),
}
# Every byte is a character in this encoding, so text read in it can be decoded again.
_BYTES = "iso-8859-1"


class _ReadStatPart(Part):
    """A format that the ReadStat library reads."""

    read: Callable[..., Any]
    is_undecoded = False

    def open(self) -> pa.Schema:
        self.metadata = self._read(metadataonly=True)[1]
        names = self.metadata.column_names
        for position, name in enumerate(names):
            if label := self.metadata.column_names_to_labels.get(name):
                self.variable_labels[position] = self.repaired(label)
            labels = self.metadata.variable_value_labels.get(name, {})
            self.value_labels[position] = {
                self.repaired(code) if isinstance(code, str) else code: self.repaired(label)
                for code, label in labels.items()
            }
        types = self.metadata.readstat_variable_types
        return pa.schema([(self.repaired(name), _TYPES[types[name]]) for name in names])

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        names = [self.metadata.column_names[position] for position in positions]
        # A compressed file is read from its start for every chunk, so chunks are large.
        size, n_read = 4 * rows_per_chunk(len(names)), 0
        while n_read != self.metadata.number_rows or not n_read:
            columns = self._read(usecols=names, row_offset=n_read, row_limit=size)[0]
            n_rows = len(columns[names[0]])
            if not n_rows:
                break
            yield [self.array(columns[n], at) for n, at in zip(names, positions, strict=True)]
            n_read += n_rows
        self.check_length(n_read, self.metadata.number_rows)

    def array(self, values: Any, position: int) -> pa.Array:
        array = pa.array(values, self.schema.types[position], from_pandas=True)
        if isinstance(array, pa.ChunkedArray):
            array = array.combine_chunks()
        if not (self.is_undecoded and pa.types.is_string(array.type)):
            return array
        coded = array.dictionary_encode()
        texts = [self.repaired(text) for text in coded.dictionary.to_pylist()]
        return pa.array(texts, pa.string()).take(coded.indices)

    def repaired(self, text: str) -> str:
        """Decode text that was read byte for byte, in the encoding that it turns out to have."""
        if not self.is_undecoded or text.isascii() or max(text) > "\xff":
            return text
        return decoded(text.encode(_BYTES), self.options.encoding)

    def extra_options(self) -> dict[str, Any]:
        return {}

    def _read(self, **options: Any) -> Any:
        options |= self.extra_options()
        options |= {"output_format": "dict", "disable_datetime_conversion": True}
        self.is_undecoded = self.is_undecoded or self.options.encoding is not None
        if not self.is_undecoded:
            try:
                return self.read(self.file.path, **options)
            except (UnicodeDecodeError, pyreadstat.ReadstatError):
                self.is_undecoded = True
                self.notes.append(
                    f"{self.file.name} has text that is not in the encoding that it declares. "
                    "If names or labels look wrong, set `encoding`."
                )
        return self.read(self.file.path, encoding=_BYTES, **options)


class StataPart(_ReadStatPart):
    """Labels come from ReadStat, and rows from pandas, which is five times as fast."""

    read = staticmethod(pyreadstat.read_dta)

    def open(self) -> pa.Schema:
        with self.file.path.open("rb") as stream:
            release = re.search(rb"<release>(\d+)", stream.read(40))
            stream.seek(max(0, self.file.path.stat().st_size - 64))
            if release and b"</stata_dta>" not in stream.read():
                raise self.fault("is cut short: it lacks the mark that ends it. Copy it again.")
        # Before Stata 14 a file did not say what its encoding was.
        self.is_undecoded = self.is_before_unicode = not release or int(release[1]) < 118
        return super().open()

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        self.is_undecoded = self.is_before_unicode
        n_read = 0
        with pd.read_stata(
            self.file.path, iterator=True, convert_dates=False, convert_categoricals=False
        ) as reader:
            names = list(reader.variable_labels())
            wanted = [names[position] for position in positions]
            while n_read < self.metadata.number_rows:
                with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
                    frame = reader.read(rows_per_chunk(len(names)), columns=wanted)
                yield [self.array(frame[names[at]], at) for at in positions]
                n_read += len(frame)


class SpssPart(_ReadStatPart):
    read = staticmethod(pyreadstat.read_sav)

    def extra_options(self) -> dict[str, Any]:
        return {"user_missing": True}

    def array(self, values: Any, position: int) -> pa.Array:
        """Null the user-defined missing values here, so that each is counted."""
        array = super().array(values, position)
        for bounds in self.metadata.missing_ranges.get(self.metadata.column_names[position], []):
            is_missing = pc.and_(
                pc.greater_equal(array, bounds["lo"]), pc.less_equal(array, bounds["hi"])
            )
            array = nulled(array, is_missing, self.missing[position])
        return array


class SasPart(_ReadStatPart):
    read = staticmethod(pyreadstat.read_sas7bdat)


class SasTransportPart(_ReadStatPart):
    read = staticmethod(pyreadstat.read_xport)

    def open(self) -> pa.Schema:
        # The format states no number of rows, but is always written in records of 80 bytes.
        if self.file.path.stat().st_size % 80:
            raise self.fault("is cut short: it ends in the middle of a record. Copy it again.")
        return super().open()
