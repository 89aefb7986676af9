"""The ways in which numbers are written, and what they prove about a file's decimal mark.

The patterns mean the same to Python and to DuckDB.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from enum import IntFlag, auto


class Form(IntFlag):
    """The ways in which a value can be written."""

    WHOLE = auto()  # 7
    POINT = auto()  # 1.5
    COMMA = auto()  # 1,5
    DIGITS = auto()  # 007, or more digits than an integer holds: a code before it is a number
    POINT_OR_GROUPED = auto()  # 1.234
    COMMA_OR_GROUPED = auto()  # 1,234
    UNMARKED = auto()  # +7, or 1e3
    SPACED = auto()  # 1 234, or 1'234
    POINT_MARKED = auto()  # 1,234.5
    COMMA_MARKED = auto()  # 1.234,5
    TRUTH = auto()  # TRUE
    FOREIGN = auto()  # with characters that `TO_ASCII` replaces
    TEXT = auto()


OTHER_MARK = {".": ",", ",": "."}
FRACTION = {".": Form.POINT, ",": Form.COMMA}
MARKED = {".": Form.POINT_MARKED, ",": Form.COMMA_MARKED}
OR_GROUPED = {".": Form.POINT_OR_GROUPED, ",": Form.COMMA_OR_GROUPED}
AMBIGUOUS = Form.POINT_OR_GROUPED | Form.COMMA_OR_GROUPED
_PROOF = Form.POINT | Form.COMMA | Form.POINT_MARKED | Form.COMMA_MARKED | Form.SPACED
USUAL_MARK = {",": ".", ";": ","}  # by delimiter

# Arabic, Persian, the scripts of South and South-East Asia, and full width.
_ZEROS = (0x660, 0x6F0, *range(0x966, 0xDE7, 0x80), 0xE50, 0xED0, 0xF20, 0x1040, 0x17E0, 0xFF10)
#: The marks of writing direction come last, and are deleted.
TO_ASCII = {
    **{chr(zero + n): str(unicodedata.digit(chr(zero + n))) for zero in _ZEROS for n in range(10)},
    **dict.fromkeys("\u00a0\u202f\u2009\u066c", " "),
    **dict.fromkeys("\u2212\uff0d", "-"),
    **dict.fromkeys("\u066b\uff0e", "."),
    "\uff0c": ",",
    "\u2019": "'",
    **dict.fromkeys("\u200e\u200f\u061c", ""),
}
_TRANSLATION = str.maketrans(TO_ASCII)
_IDENTIFIER = re.compile(r"\d{1,3}([., ])(\d{2,3}\1)+\d{3}")
_EXPONENT = r"[eE][+-]?\d{1,3}"


def pattern(decimal: str, separators: str) -> str:
    """Return the pattern of a number. Groups are of three digits, or of two in lakhs.

    One number has one kind of separator, so the comma of `1 242,024` is its decimal mark.
    """
    kinds = [rf"(\d+([{decimal}]\d*)?|[{decimal}]\d+)({_EXPONENT})?"]
    kinds += [rf"{_grouped(separator)}([{decimal}]\d*)?" for separator in separators]
    return f"[+-]?({'|'.join(kinds)})"


def _grouped(separator: str) -> str:
    return rf"[1-9](\d{{0,2}}([{separator}]\d{{3}})+|\d?([{separator}]\d\d)+[{separator}]\d{{3}})"


def _unmistakable(mark: str) -> str:
    """Return the pattern of a plain number whose mark cannot be a thousands separator."""
    by_fraction = rf"\d+[{mark}](\d{{0,2}}|\d{{4,}}|\d*{_EXPONENT})"
    return rf"[+-]?({by_fraction}|(0\d*|\d{{4,}})?[{mark}]\d+({_EXPONENT})?)"


#: The first pattern that fits names the form, so the commonest come first.
FORMS = {
    Form.WHOLE: r"0|-?[1-9]\d{0,17}",
    Form.POINT: _unmistakable("."),
    Form.COMMA: _unmistakable(","),
    Form.DIGITS: r"\d+",
    Form.POINT_OR_GROUPED: r"[+-]?[1-9]\d{0,2}\.\d{3}",
    Form.COMMA_OR_GROUPED: r"[+-]?[1-9]\d{0,2},\d{3}",
    Form.UNMARKED: rf"[+-]?\d+({_EXPONENT})?",
    Form.SPACED: "[+-]?(" + _grouped(" ") + "|" + _grouped("'") + ")",
    Form.POINT_MARKED: pattern(".", ", '"),
    Form.COMMA_MARKED: pattern(",", ". '"),
    Form.TRUTH: "(?i)true|false",
    Form.FOREIGN: rf"[\d.,' eE+-]*([{''.join(TO_ASCII)}][\d.,' eE+-]*)+",
}


def form_of(text: str) -> Form:
    """Return how one value is written.

    >>> [form_of(text).name for text in ("1 242,024", "+1,234", "1,234 567")]
    ['COMMA_MARKED', 'COMMA_OR_GROUPED', 'TEXT']
    """
    text = text.translate(_TRANSLATION)
    return next((f for f, p in FORMS.items() if re.fullmatch(p, text, re.ASCII)), Form.TEXT)


def forms_of(cells: Iterable[object]) -> Form:
    """Return how the text cells of a column are written, or `TEXT` alone if one is no number."""
    forms = Form(0)
    for text in {cell.strip() for cell in cells if isinstance(cell, str)} - {""}:
        if (form := form_of(text)) == Form.TEXT:
            return form
        forms |= form
    return forms


def are_identifiers(cells: Iterable[object]) -> bool:
    """Return whether all cells are like `12.345.678`, as identity and telephone numbers are."""
    return all(_IDENTIFIER.fullmatch(str(cell).strip()) for cell in cells if cell)


def proofs(forms: Form) -> list[str]:
    """Return the names of the forms that bear on the decimal mark, as the manifest keeps them."""
    return [str(form.name).lower() for form in forms & _PROOF]


def readings(text: str) -> dict[str, float]:
    """Return the number that a text is, under each decimal mark with which it is one.

    >>> readings("-09"), readings("9.999"), readings("99,9")
    ({'.': -9.0, ',': -9.0}, {'.': 9.999, ',': 9999.0}, {',': 99.9})
    """
    text = text.translate(_TRANSLATION)
    return {
        mark: float(re.sub(f"[{other} ']", "", text).replace(mark, "."))
        for mark, other in OTHER_MARK.items()
        if re.fullmatch(pattern(mark, f"{other} '"), text, re.ASCII)
    }


def proved_marks(forms: Form) -> list[str]:
    return [mark for mark in OTHER_MARK if forms & (FRACTION[mark] | MARKED[mark])]


def decimal_mark(
    own: Form, others: Sequence[Form], unread: Form, delimiter: str | None, *, looks_grouped: bool
) -> str | None:
    """Return the decimal mark of a column with values like `1.234`, or None if that is open.

    `others` are the forms of further columns, the most trusted first. `unread` are those of
    columns that may be anything, such as codes or lists of answers. So they cannot overturn the
    mark that goes with the delimiter, and their `1,2` alone does not make thousands of `1.234`.
    """
    usual = USUAL_MARK.get(delimiter or "")
    if usual:
        unread &= ~FRACTION[OTHER_MARK[usual]]
    written = [mark for mark, form in OR_GROUPED.items() if own & form]
    evidence = (forms for forms in (own, *others, unread) if forms & _PROOF)
    forms = next(evidence, Form(0))
    marks = proved_marks(forms) or (written if Form.SPACED in forms else [])
    if len(marks) != 1:
        return "." if usual == "." and written == ["."] and not looks_grouped else None
    (mark,) = marks
    is_sure = forms & (MARKED[mark] | Form.SPACED)
    if not any(read & _PROOF for read in (own, *others)):
        is_borne_out = mark == usual if usual else is_sure or looks_grouped or written == [mark]
        if not is_borne_out:
            return None
    if written == [mark]:
        return None if looks_grouped and not proved_marks(own) else mark
    # The values would be thousands. One stray 2.5 is too little to say so against the delimiter.
    return mark if is_sure or looks_grouped or usual in (None, mark) else None
