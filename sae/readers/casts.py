"""Works out how the text of a loaded table spells numbers, and writes the SQL that casts it.

Every value is looked at. DuckDB's own casts are used only on text that has passed a pattern,
as they would round `1.6` to 2 and take `0x1F` for 31.
"""

from enum import IntFlag, auto
from functools import cached_property

import duckdb

from sae.errors import InputError
from sae.readers.names import identifier, literal
from sae.readers.options import ReadOptions
from sae.readers.source import ROW, Reading

_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'\u2019"
_MINUS = "\u2212"
_EXPONENT = r"[eE][+-]?\d{1,3}"
_INTEGERS = {"tinyint", "smallint", "integer", "bigint", "utinyint", "usmallint", "uinteger"}
FRACTIONS = {"float", "double", "decimal", "ubigint", "hugeint", "uhugeint"}
_LAST_EXACT_WHOLE = {"float": 2**24, "double": 2**53}


class Form(IntFlag):
    """The ways in which a value can be written."""

    WHOLE = auto()  # 7
    POINT = auto()  # 1.5
    COMMA = auto()  # 1,5
    DIGITS = auto()  # 007, or more digits than an integer holds: a code before it is a number
    POINT_OR_GROUPED = auto()  # 1.234
    COMMA_OR_GROUPED = auto()  # 1,234
    EXPONENT = auto()  # 1e3
    EITHER = auto()  # +7, or 1 234
    POINT_MARKED = auto()  # 1,234.5
    COMMA_MARKED = auto()  # 1.234,5
    TRUTH = auto()  # TRUE
    TEXT = auto()


_UNMARKED = Form.WHOLE | Form.DIGITS | Form.EXPONENT
_PLAIN = {
    ".": _UNMARKED | Form.POINT | Form.POINT_OR_GROUPED,
    ",": _UNMARKED | Form.COMMA | Form.COMMA_OR_GROUPED,
}
_PROOF_OF = {".": Form.POINT | Form.POINT_MARKED, ",": Form.COMMA | Form.COMMA_MARKED}
_AMBIGUOUS = Form.POINT_OR_GROUPED | Form.COMMA_OR_GROUPED


def _pattern(decimal: str, separators: str) -> str:
    """Return the pattern of a number. Groups are of three digits, or of two in lakhs."""
    wholes = [r"\d+"]
    if separators:
        wholes.append(rf"[1-9]\d{{0,2}}([{separators}]\d{{3}})+")
        wholes.append(rf"[1-9]\d?([{separators}]\d\d)+[{separators}]\d{{3}}")
    whole = f"({'|'.join(wholes)})"
    digits = rf"({whole}([{decimal}]\d*)?|[{decimal}]\d+)" if decimal else whole
    return rf"[+{_MINUS}-]?{digits}({_EXPONENT})?"


def _unmistakable(mark: str) -> str:
    """Return the pattern of a plain number whose mark cannot be a thousands separator."""
    return rf"-?(\d+[{mark}](\d\d?|\d{{4,}}|\d+{_EXPONENT})|(0?|\d{{4,}})[{mark}]\d+)"


# The first pattern that fits names the form, so the commonest come first.
_FORMS = {
    Form.WHOLE: r"0|-?[1-9]\d{0,17}",
    Form.POINT: _unmistakable("."),
    Form.COMMA: _unmistakable(","),
    Form.DIGITS: r"\d+",
    Form.POINT_OR_GROUPED: r"-?[1-9]\d{0,2}\.\d{3}",
    Form.COMMA_OR_GROUPED: r"-?[1-9]\d{0,2},\d{3}",
    Form.EXPONENT: rf"-?\d+{_EXPONENT}",
    Form.EITHER: _pattern("", _SPACES + _APOSTROPHES),
    Form.POINT_MARKED: _pattern(".", "," + _SPACES + _APOSTROPHES),
    Form.COMMA_MARKED: _pattern(",", "." + _SPACES + _APOSTROPHES),
    Form.TRUTH: "(?i)true|false",
}


class Casts:
    """The SQL that reads each column of a loaded table as a number or as a code."""

    def __init__(
        self,
        connection: duckdb.DuckDBPyConnection,
        table: str,
        reading: Reading,
        options: ReadOptions,
    ) -> None:
        self._connection = connection
        self.table = table
        self.reading = reading
        self._options = options
        self._forms: dict[str, Form] = {}
        relation = connection.sql(f"from {table}")
        self.types = {n: t.id for n, t in zip(relation.columns, relation.types, strict=True)}
        del self.types[ROW]
        #: The decimal mark of each column that needed one, for the manifest.
        self.decimals: dict[str, str] = {}

    def holds_numbers(self, column: str) -> bool:
        """Return whether a column is numbers, and loses nothing by being read as such."""
        if self.types[column] != "varchar":
            return self.types[column] in {"boolean", *_INTEGERS, *FRACTIONS}
        return not self._forms_of(column) & (Form.TEXT | Form.DIGITS)

    def natural(self, column: str) -> str:
        """Return a column as numbers if it holds them, and else as it is."""
        if self.types[column] == "boolean":
            return identifier(column)
        if self.types[column] == "varchar" and self._forms_of(column) == Form.TRUTH:
            return f"{identifier(column)}::boolean"
        return self.number(column) if self.holds_numbers(column) else identifier(column)

    def number(self, column: str) -> str:
        """Return a column as integers if all its values are whole, and else as doubles.

        So `//` and `||` work the same on 7 and 7.0, in whichever format they were saved.
        """
        name, kind = identifier(column), self.types[column]
        forms = self._forms_of(column) if kind == "varchar" else None
        if kind in {"boolean", *_INTEGERS} or forms == Form.WHOLE:
            return f"{name}::bigint"
        double = self.double(column)
        is_digits = forms is not None and not forms & ~(Form.WHOLE | Form.DIGITS)
        is_exact = is_digits or kind in FRACTIONS - _LAST_EXACT_WHOLE.keys()
        largest = 9e18 if is_exact else _LAST_EXACT_WHOLE["double"]
        condition = f"{double} <> trunc({double}) or abs({double}) >= {largest}"
        query = f"select 1 from {self.table} where {condition} limit 1"
        if self._connection.execute(query).fetchall():
            return double
        return f"{name if is_exact else double}::bigint"

    def double(self, column: str) -> str:
        """Return a column as doubles, or name the first value that is not a number."""
        name, kind = identifier(column), self.types[column]
        if kind in {"boolean", *_INTEGERS, *FRACTIONS}:
            return f"{name}::double"
        if kind != "varchar":
            raise InputError(f"{self._file}: column {column!r} is a {kind}, not a number.")
        forms = self._forms_of(column)
        if forms == Form.TRUTH:
            return f"{name}::boolean::double"
        return self._from_text(column) if forms & ~(Form.WHOLE | Form.DIGITS) else f"{name}::double"

    def code(self, column: str) -> str:
        """Return a column as text: as it was typed, or with every digit of a stored number."""
        name, kind = identifier(column), self.types[column]
        if kind == "varchar":
            return name
        return code_of(name) if kind in FRACTIONS else f"{name}::varchar"

    def lost_digits(self, column: str) -> str | None:
        """Return a remark if a column of ids or codes was rounded before it reached us."""
        name, kind = identifier(column), self.types[column]
        if kind in _LAST_EXACT_WHOLE:
            condition = f"abs({name}) >= {_LAST_EXACT_WHOLE[kind]}"
        elif kind == "varchar":
            rounded = literal(r"\d([.,]\d+)?[eE]\+\d\d+|\d{16,}[.,]0")
            condition = f"regexp_full_match({name}, {rounded})"
        else:
            return None
        found = self._first(column, condition)
        return found and (
            f"{found} was stored as a rounded number, so it has probably lost its last digits. "
            "Export the column again from its origin, as text."
        )

    def why_text(self, column: str) -> str | None:
        """Return the place that keeps a column from being numbers, if most of it is."""
        if self.types[column] != "varchar" or self._forms_of(column) == Form.TEXT:
            return None
        form = Form.TEXT if Form.TEXT in self._forms_of(column) else Form.DIGITS
        return self._first(column, f"{_form_of(identifier(column))} = {form.value}")

    @cached_property
    def _file(self) -> str:
        return next(iter(self.reading.rows_by_file))

    def _forms_of(self, column: str) -> Form:
        if column not in self._forms:
            name = identifier(column)
            query = f"select bit_or({_form_of(name)}) from {self.table} where {name} is not null"
            self._forms[column] = Form(self._connection.execute(query).fetchall()[0][0] or 0)
        return self._forms[column]

    def _from_text(self, column: str) -> str:
        name, forms = identifier(column), self._forms_of(column)
        decimal = self.decimals[column] = self._decimal(column)
        if not forms & ~_PLAIN[decimal]:
            return f"{name}::double" if decimal == "." else f"replace({name}, ',', '.')::double"
        separators = self._separators(decimal)
        pattern = _pattern(decimal, separators)
        if found := self._first(column, f"not regexp_full_match({name}, {literal(pattern)})"):
            raise InputError(
                f"{found} is not a number with the decimal mark {decimal!r}. Correct it, list it "
                "under `missing` if it means no answer, or set `decimal` and `thousands`."
            )
        # Characters without a counterpart are deleted.
        marks = literal(decimal + _MINUS + separators)
        return f"translate({name}, {marks}, '.-')::double"

    def _separators(self, decimal: str) -> str:
        thousands = self._options.thousands
        if thousands is None:
            return ("," if decimal == "." else ".") + _SPACES + _APOSTROPHES
        return {" ": _SPACES, "'": _APOSTROPHES}.get(thousands, thousands)

    def _decimal(self, column: str) -> str:
        """Return the mark that the settings state, or this column proves, or the others do."""
        implied = {".": ",", ",": "."}.get(self._options.thousands or "")
        if stated := self._options.decimal or implied:
            return stated
        forms = self._forms_of(column)
        if proved := _proved_marks(forms):
            return proved[0]
        if not forms & _AMBIGUOUS or forms & Form.TEXT:
            return "."
        others = Form(0)
        for other, kind in self.types.items():
            if kind == "varchar" and Form.TEXT not in self._forms_of(other):
                others |= self._forms_of(other)
        if len(proved := _proved_marks(others)) == 1:
            return proved[0]
        files = self.reading.detected.get("files", [])
        if Form.COMMA_OR_GROUPED not in forms and all(f.get("delimiter") == "," for f in files):
            return "."
        found = self._first(column, f"{_form_of(identifier(column))} & {_AMBIGUOUS.value} > 0")
        raise InputError(
            f"{found} has either three decimals or a thousands separator, and nothing in the file "
            'says which. Set `decimal` to "." or ",".'
        )

    def _first(self, column: str, condition: str) -> str | None:
        """Name the first value for which a condition holds, and its place."""
        name = identifier(column)
        row, value = self._connection.execute(
            f"select min({ROW}), arg_min({name}, {ROW})::varchar from {self.table} "
            f"where {name} is not null and ({condition})"
        ).fetchall()[0]
        return row and f"{self.reading.place(row)}, column {column!r}: {value[:40]!r}"


def code_of(number: str) -> str:
    """Return SQL that writes a number as a code: 7 and not 7.0, and a long one in full."""
    return (
        f"case when {number} = trunc({number}) and abs({number}) < 1e38 "
        f"then {number}::hugeint::varchar else {number}::varchar end"
    )


def _form_of(name: str) -> str:
    cases = (
        f"when regexp_full_match({name}, {literal(p)}) then {f.value}" for f, p in _FORMS.items()
    )
    return f"case {' '.join(cases)} else {Form.TEXT.value} end"


def _proved_marks(forms: Form) -> list[str]:
    return [mark for mark, proof in _PROOF_OF.items() if forms & proof]
