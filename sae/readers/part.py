"""What the reader of each format provides: a file's columns, with missing values as nulls."""

from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sae.errors import InputError, listed, suggestion
from sae.readers.encodings import Decoder
from sae.readers.missing import USUAL_SPELLINGS
from sae.readers.names import find, tidy_header
from sae.readers.numbers import AMBIGUOUS, are_identifiers, forms_of, proofs
from sae.readers.options import ReadOptions

CELLS_PER_CHUNK = 2_000_000
BYTES = (pa.binary(), pa.large_binary())


@dataclass(frozen=True)
class File:
    """A file on disk, and what messages call it: an unpacked one is named after its archive."""

    path: Path
    name: str


class OpenChoiceError(InputError):
    """A file cannot be read until a key has one of some values. `sae init` tries them."""

    def __init__(self, message: str, key: str = "", values: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.key = key
        self.values = list(values)


class Part(ABC):
    """One file of a source. Opening it reads its header and nothing more."""

    #: Whether every value is text as someone typed it, so that `NA` means missing.
    is_typed_by_hand = False

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file = file
        self.options = options
        self.detected: dict[str, Any] = {}
        self.decoder = Decoder(file.name, options.encoding, everything=self.all_texts)
        self.notes = self.decoder.notes
        self.variable_labels: dict[int, str] = {}
        self.value_labels: dict[int, dict[Any, str]] = {}
        self.missing: dict[int, Counter[str]] = defaultdict(Counter)
        self.n_null: Counter[int] = Counter()
        self.schema = self.open()

    @abstractmethod
    def open(self) -> pa.Schema:
        """Return the file's columns. Labels and counts are kept by position in this schema."""

    @abstractmethod
    def chunks(self, positions: Sequence[int]) -> Iterator[list[pa.Array]]:
        """Yield the columns at these positions, a bounded number of rows at a time."""

    def all_texts(self) -> Iterable[bytes]:
        """Yield the file's undecoded texts, from which its encoding is guessed if need be."""
        return ()

    def decoded(self, values: pa.Array) -> pa.Array:
        """Return a column of bytes as text."""
        values = values.cast(pa.binary())
        as_text = values.view(pa.string())
        if pc.all(pc.string_is_ascii(as_text), min_count=0).as_py():
            return as_text
        coded = values.dictionary_encode()
        texts = self.decoder.decode(coded.dictionary.to_pylist())
        return pa.array(texts, pa.string()).take(coded.indices)

    def unreadable(self) -> list[int]:
        """Return the positions of the columns that hold no plain values, such as shapes."""
        kinds = enumerate(self.schema.types)
        return [at for at, kind in kinds if pa.types.is_nested(kind) or kind in BYTES]

    def present(self, cells: Iterable[object]) -> list[object]:
        """Return the distinct cells that are not a spelling of missing."""
        named = (code for codes in self.options.missing.values() for code in codes)
        return list(set(cells).difference(self.options.missing_text or USUAL_SPELLINGS, named))

    def sample_numbers(
        self, names: Sequence[str], rows: Sequence[Sequence[object]], *, always: bool = False
    ) -> None:
        """Note how text cells write numbers, in unused columns too, if one is like `1.234`."""
        columns = zip(tidy_header(names), map(self.present, zip_longest(*rows)), strict=False)
        forms = {name: forms_of(cells) for name, cells in columns if not are_identifiers(cells)}
        seen = {name: proofs(found) for name, found in forms.items() if proofs(found)}
        if seen and (always or any(found & AMBIGUOUS for found in forms.values())):
            self.detected["numbers"] = seen

    def fault(self, problem: str) -> InputError:
        """Return an error that names this file."""
        return InputError(f"{self.file.name}: {problem}")

    def choose(self, key: str, wanted: str | None, known: Sequence[str]) -> str:
        """Choose a sheet, table or record, and note the choice."""
        chosen = choose(self.file, key, wanted, known)
        self.detected[key] = chosen
        return chosen

    def missing_counts(self, position: int) -> Counter[str]:
        """Count a column's nulls by what stood in the file; "" is blank or system missing."""
        counts = self.missing[position]
        return counts + Counter({"": self.n_null[position] - counts.total()})

    def count_blank_row(self) -> None:
        self.detected["blank_rows"] = self.detected.get("blank_rows", 0) + 1

    def check_length(self, found: int, declared: int | None) -> None:
        """Refuse a file that holds fewer rows than its header declares."""
        if declared is not None and found != declared:
            raise self.fault(
                f"is cut short: it declares {declared:,} rows and holds {found:,}. Copy it again."
            )


def choose(file: File, key: str, wanted: str | None, known: Sequence[str]) -> str:
    """Return the sheet, table, record or layer that `key` names, or the only one there is."""
    if not known:
        raise InputError(f"{file.name}: holds no {key} with data.")
    if wanted is None and len(known) > 1:
        raise OpenChoiceError(
            f"{file.name}: holds more than one {key}: {listed(known)}. Set `{key}` to one.",
            key,
            known,
        )
    chosen = known[0] if wanted is None else find(wanted, known)
    if chosen is None:
        raise InputError(f"{file.name}: has no {key} {wanted!r}. {suggestion(str(wanted), known)}")
    return chosen


def text_schema(names: Sequence[str]) -> pa.Schema:
    """Return a schema in which every column is text."""
    return pa.schema([(name, pa.string()) for name in names])


def rows_per_chunk(n_columns: int) -> int:
    """Return how many rows of this width to hold at once."""
    return max(1_000, CELLS_PER_CHUNK // max(n_columns, 1))


def cell_text(value: object) -> str | None:
    """Return a typed value as text, with every digit that it has and no others.

    >>> cell_text(7.0), cell_text(0.25), cell_text(None)
    ('7', '0.25', None)
    """
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return None if value is None else str(value)


def text_array(values: Iterable[object], decimal: str | None = None) -> pa.Array:
    """Return typed values as text that reads back as the same numbers.

    A fourth decimal keeps 1.234 from being taken for a thousand and more.

    >>> text_array([1.234, 2.5, 7.0, "1.234"]).to_pylist()
    ['1.2340', '2.5', '7', '1.234']
    """

    def unmistakable(value: object) -> str | None:
        text = cell_text(value)
        if text is None or not isinstance(value, float):
            return text
        is_mistakable = text[-4:-3] == "." and "e" not in text
        return text.replace(".", decimal or ".") + ("0" if is_mistakable else "")

    return pa.array([unmistakable(value) for value in values], pa.string())
