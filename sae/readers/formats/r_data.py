"""Reads a data frame from an R file. R's formats cannot be read in chunks."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import rdata

from sae.readers.part import Part, without_missing


class _Frame(NamedTuple):
    columns: Mapping[str, Any]


class _Labelled(NamedTuple):
    """A column that the haven package imported from Stata or SPSS."""

    values: Any
    attributes: Mapping[str, Any]


def _integer64(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Undo the bit64 package's way of keeping long ids in the bits of doubles."""
    return np.ma.masked_equal(np.asarray(values).view(np.int64), np.iinfo(np.int64).min)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> Any:
    return np.array([None, *attributes["levels"]], dtype=object)[np.ma.filled(codes, 0)]


_CONSTRUCTORS: dict[Any, Any] = {
    "factor": _factor,
    "data.frame": lambda columns, attributes: _Frame(columns),
    "haven_labelled": _Labelled,
    "integer64": _integer64,
}


class RPart(Part):
    def open(self) -> pa.Schema:
        # The library warns of each class that it passes over on its way to one that it knows.
        with warnings.catch_warnings(action="ignore"):
            content = rdata.conversion.convert(
                rdata.parser.parse_file(self.file.path),
                constructor_dict=_CONSTRUCTORS,
                default_encoding=self.options.encoding or "utf-8",
            )
        if not isinstance(content, _Frame):
            objects = content if isinstance(content, dict) else {}
            frames = [str(name) for name, value in objects.items() if isinstance(value, _Frame)]
            content = objects[self.choose("table", self.options.table, frames)]
        self.columns = list(content.columns.values())
        arrays = [self._array(position) for position in range(len(self.columns))]
        return pa.schema(zip(map(str, content.columns), (a.type for a in arrays), strict=True))

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        yield [self._array(position) for position in positions]

    def _array(self, position: int) -> pa.Array:
        column = self.columns[position]
        if not isinstance(column, _Labelled):
            return _plain_array(column)
        attributes = column.attributes
        if "label" in attributes:
            self.variable_labels[position] = str(attributes["label"][0])
        if hasattr(labels := attributes.get("labels", ()), "coords"):
            texts = labels.coords[labels.dims[0]].values.tolist()
            self.value_labels[position] = dict(zip(labels.values.tolist(), texts, strict=True))
        values = _plain_array(column.values)
        codes = np.asarray(attributes.get("na_values", [])).tolist()
        if "na_range" in attributes:
            low, high = attributes["na_range"]
            codes += [
                code for code in values.drop_null().unique().to_pylist() if low <= code <= high
            ]
        return without_missing(values, codes, self.missing[position])


def _plain_array(column: Any) -> pa.Array:
    if isinstance(column, np.ma.MaskedArray):
        return pa.array(column.data, mask=np.ma.getmaskarray(column))
    if isinstance(column, list | _Frame) or np.ndim(column) != 1:
        return pa.nulls(0)  # A column of lists or matrices, which fails only if it is asked for.
    return pa.array(np.asarray(column), from_pandas=True)
