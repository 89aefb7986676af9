"""Reads Parquet files, with the columns that a partitioned folder keeps in its names."""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq

from sae.readers.part import BYTES, Part, rows_per_chunk


class ParquetPart(Part):
    def open(self) -> pa.Schema:
        stored = pq.read_schema(self.file.path)
        folders = takewhile(lambda folder: "=" in folder.name, self.file.path.parents)
        pairs = (unquote(folder.name).split("=", 1) for folder in folders)
        self.partition = {
            key: None if value == "__HIVE_DEFAULT_PARTITION__" else value
            for key, value in pairs
            if key not in stored.names
        }
        self.decoder.declared = "utf-8"
        if self.options.encoding:  # Some programs write text as plain bytes.
            stored = [f.with_type(pa.string()) if f.type in BYTES else f for f in stored]
        return pa.schema([*stored, *((key, pa.string()) for key in self.partition)])

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        names = [self.schema.names[position] for position in positions]
        stored = [name for name in names if name not in self.partition]
        with pq.ParquetFile(self.file.path, pre_buffer=False, buffer_size=1 << 20) as file:
            for batch in file.iter_batches(rows_per_chunk(len(names)), columns=stored):
                yield [
                    pa.repeat(pa.scalar(self.partition[name], pa.string()), len(batch))
                    if name in self.partition
                    else self._as_text(batch[name])
                    for name in names
                ]

    def _as_text(self, values: pa.Array) -> pa.Array:
        """Decode text that is not UTF-8, though the format says that all text is."""
        if values.type in BYTES and self.options.encoding:
            return self.decoded(values)
        try:
            values.validate(full=True)
        except pa.ArrowInvalid:
            is_coded = pa.types.is_dictionary(values.type)
            return self.decoded(values.dictionary_decode() if is_coded else values)
        return values
