"""Reads a data frame from an R file. R's formats cannot be read in chunks.

The library parses the file, and only the columns that are asked for are converted. So shapes,
models and functions beside them do no harm.
"""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from rdata.parser import CharFlags, RObject, RObjectType, parse_file

from sae.readers.encodings import known_encoding
from sae.readers.missing import without_missing
from sae.readers.part import Part

_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)
# R itself takes text that is marked Latin-1 for this code page.
_MARKED = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}


class RPart(Part):
    def open(self) -> pa.Schema:
        # The library warns of a suffix that does not fit the content.
        with warnings.catch_warnings(action="ignore"):
            content = parse_file(self.file.path)
        self.decoder.declared = known_encoding(content.extra.encoding)
        self.columns: list[RObject] = []
        frame = self._frame(content.object) or self._chosen_frame(content.object)
        self.columns = frame.value
        names = self._values(_attributes(frame)["names"]).to_pylist()
        arrays = [self._array(position) for position in range(len(names))]
        self.is_plain = [array is not None for array in arrays]
        types = (pa.null() if array is None else array.type for array in arrays)
        return pa.schema(zip((name or "" for name in names), types, strict=True))

    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        for position in positions:
            if not self.is_plain[position]:
                raise self.fault(
                    f"column {self.schema.names[position]!r} holds shapes, lists or a matrix, "
                    "not one value in each row. Use another column."
                )
        yield [self._array(position) for position in positions]

    def unreadable(self) -> list[int]:
        return [position for position, is_plain in enumerate(self.is_plain) if not is_plain]

    def all_texts(self) -> Iterator[bytes]:
        for column in self.columns:
            texts = _attributes(column).get("levels", column)
            if texts.info.type is RObjectType.STR:
                yield from dict.fromkeys(t.value for t in texts.value if t.value and not _mark(t))

    def _frame(self, value: RObject) -> RObject | None:
        if value.info.type is RObjectType.S4:  # The sp package keeps its table in a slot.
            value = _attributes(value).get("data", value)
        is_frame = value.info.type is RObjectType.VEC and b"data.frame" in _classes(value)
        return value if is_frame else None

    def _chosen_frame(self, content: RObject) -> RObject:
        """Choose among the objects of an .rda file, or the members of a list."""
        objects = _pairs(content)
        if content.info.type is RObjectType.VEC and (names := _attributes(content).get("names")):
            objects = dict(zip(self._values(names).to_pylist(), content.value, strict=True))
        frames = {name: frame for name, value in objects.items() if (frame := self._frame(value))}
        if not frames:
            raise self.fault("is an R file with no data frame. Save one with `as.data.frame`.")
        return frames[self.choose("table", self.options.table, list(frames))]

    def _array(self, position: int) -> pa.Array | None:
        column = self.columns[position]
        attributes = _attributes(column)
        is_matrix = "dim" in attributes and np.prod(attributes["dim"].value[1:]) != 1
        if is_matrix or column.info.type not in (*_NUMBERS, RObjectType.STR):
            return None
        values = self._values(column)
        if (label := attributes.get("label")) and label.info.type is RObjectType.STR:
            self.variable_labels[position] = " ".join(self._values(label).drop_null().to_pylist())
        if b"factor" in _classes(column):
            levels = self._values(attributes["levels"]).to_pylist()
            return pa.array([None, *levels], pa.string()).take(values)
        # The haven package keeps the labels and missing codes of Stata and SPSS.
        if (codes := attributes.get("labels")) and (names := _attributes(codes).get("names")):
            pairs = zip(*(self._values(each).to_pylist() for each in (codes, names)), strict=True)
            self.value_labels[position] = {c: text for c, text in pairs if c is not None and text}
        missing = []
        if "na_values" in attributes:
            missing = self._values(attributes["na_values"]).drop_null().to_pylist()
        if "na_range" in attributes:
            low, high = attributes["na_range"].value
            missing += [v for v in values.drop_null().unique().to_pylist() if low <= v <= high]
        return without_missing(values, missing, self.missing[position])

    def _values(self, vector: RObject) -> pa.Array:
        if vector.info.type is RObjectType.STR:
            native = list({text.value: None for text in vector.value if not _mark(text)})
            native = [text for text in native if text is not None]
            meant = dict(zip(native, self.decoder.decode(native), strict=True))
            texts = [_marked_text(t) if _mark(t) else meant.get(t.value) for t in vector.value]
            return pa.array(texts, pa.string())
        values: Any = vector.value
        if b"integer64" in _classes(vector):
            # The bit64 package keeps long ids in the bits of doubles.
            values = np.ma.masked_equal(np.asarray(values).view(np.int64), np.iinfo(np.int64).min)
        if isinstance(values, np.ma.MaskedArray):
            return pa.array(values.data, mask=np.ma.getmaskarray(values))
        return pa.array(values, from_pandas=True)


def _mark(text: RObject) -> str | None:
    """Return the encoding that one text is marked with. Others are in that of the file."""
    return next((name for flag, name in _MARKED.items() if text.info.gp & flag.value), None)


def _marked_text(text: RObject) -> str:
    return str(text.value.decode(_mark(text), errors="replace"))


def _pairs(node: RObject | None) -> dict[str, RObject]:
    pairs = {}
    while node is not None and node.info.type is RObjectType.LIST and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        value, node = node.value
        pairs[symbol.value.value.decode(errors="replace")] = value
    return pairs


def _attributes(value: RObject) -> dict[str, RObject]:
    return _pairs(value.attributes)


def _classes(value: RObject) -> list[bytes]:
    classes = _attributes(value).get("class")
    return [name.value for name in classes.value] if classes else []
