"""Turns the codes that mean no answer into nulls, and counts what stood in their place.

A code that is a number is compared as one: -9 is also `-09`, `-9.0` and `-9e0`.
"""

import math
import string
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sae.readers.names import folded
from sae.readers.numbers import AMBIGUOUS, Form, form_of, readings

Code = int | float | str
# "None" and "-" are left out: they are as often a category, or a zero.
USUAL_SPELLINGS = (
    *("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "#NULL!", "."),
    *(f".{letter}" for letter in string.ascii_lowercase),
)


def labelled_codes(entry: Code, labels: Mapping[Any, str]) -> list[Code]:
    """Return the codes that an entry of `missing` names by their label, unless it is a number.

    >>> labelled_codes("not stated", {1: "Tiles", "09": "Not stated"})
    [9.0]
    """
    if not isinstance(entry, str) or _numbers([entry]):
        return []
    codes = [code for code, label in labels.items() if folded(label) == folded(entry)]
    return [next(iter(_numbers([code])), code) for code in codes]


def without_missing(values: pa.Array, codes: Sequence[Code], counts: Counter[str]) -> pa.Array:
    """Return the values with blanks and `codes` as nulls, and text without its outer spaces.

    Text such as `9.999`, which is a code under only one decimal mark, stays: see `doubtful`.
    """
    if pa.types.is_string(values.type):
        values = pc.utf8_trim_whitespace(values)
        texts = ["", *(code for code in codes if isinstance(code, str))]
        is_missing = pc.is_in(values, pa.array([*texts, *_spellings(values, codes)]))
    elif pa.types.is_floating(values.type):
        is_missing = pc.is_nan(values)
        if numbers := _numbers(codes):
            # A fraction that was once a Stata float is still rounded as one.
            numbers += [float(np.float32(n)) for n in numbers if not n.is_integer()]
            is_code = pc.is_in(pc.add(values, pa.scalar(0, values.type)), _array(numbers, values))
            is_missing = pc.or_(is_missing, is_code)
    elif codes and (pa.types.is_integer(values.type) or pa.types.is_decimal(values.type)):
        exact = values.cast(pa.string()) if pa.types.is_decimal(values.type) else values
        as_float = exact.cast(pa.float64(), safe=False)
        is_missing = pc.is_in(as_float, _array(_numbers(codes), as_float))
    else:
        return values
    return nulled(values, is_missing, counts)


def nulled(values: pa.Array, is_missing: pa.Array, counts: Counter[str]) -> pa.Array:
    """Return the values with nulls where `is_missing`, and count what stood there."""
    if not is_missing.true_count:
        return values
    for entry in pc.value_counts(values.filter(is_missing)).to_pylist():
        value = entry["values"]
        counts[value if isinstance(value, str) else f"{value:.15g}"] += entry["counts"]
    return pc.if_else(is_missing, None, values)


def doubtful(codes: Sequence[Code]) -> dict[str, list[str]]:
    """Return the texts that are one of the codes under one decimal mark only, by that mark.

    >>> doubtful([99, 9999])
    {'.': ['99.000', '9,999'], ',': ['99,000', '9.999']}
    """
    numbers = _numbers_in_text(codes)
    texts = [f"{n:,.{0 if abs(n) >= 1000 else 3}f}" for n in numbers]
    texts = [t for t, n in zip(texts, numbers, strict=True) if readings(t).get(".") == n]
    texts = [text for text in texts if len(set(readings(text).values())) == 2]
    return {".": texts, ",": [text.translate(str.maketrans(".,", ",.")) for text in texts]}


def is_among(code: Code, spellings: Iterable[str]) -> bool:
    """Return whether a code is one of the values that were counted as missing."""
    return any(
        spelling == code
        or any(
            math.isclose(found, number, rel_tol=1e-7)
            for found in readings(spelling).values()
            for number in _numbers([code])
        )
        for spelling in spellings
    )


def _spellings(values: pa.Array, codes: Sequence[Code]) -> list[str]:
    """Return the texts among the values that are one of the codes, however they are read."""
    numbers = _numbers_in_text(codes)
    if not numbers:
        return []
    # Only values with a code's significant digits, or with digits of another script, are parsed.
    digits = (Decimal(repr(number)).normalize().as_tuple().digits for number in numbers)
    wanted = "|".join(r"\D?".join(map(str, each)) for each in digits)
    pattern = rf"^[^\pL1-9]*({wanted})[^\pL1-9]*([eE][+-]?\d+)?$|[^\P{{Nd}}0-9]"
    found = values.filter(pc.match_substring_regex(values, pattern)).unique().to_pylist()
    return [t for t in found if (meant := set(readings(t).values())) and meant <= set(numbers)]


def _numbers_in_text(codes: Sequence[Code]) -> list[float]:
    """A code given as "00" or "9.999" is found in text only as it is written."""
    literal = Form.DIGITS | AMBIGUOUS
    numeric = [code for code in codes if _number(code) is not None]
    return _numbers([c for c in numeric if not (isinstance(c, str) and form_of(c) & literal)])


def _numbers(codes: Sequence[Code]) -> list[float]:
    return [number for number in map(_number, codes) if number is not None]


@lru_cache(maxsize=1000)
def _number(code: Code) -> float | None:
    return next(iter(readings(code).values()), None) if isinstance(code, str) else float(code)


def _array(numbers: list[float], like: pa.Array) -> pa.Array:
    return pa.array(numbers, pa.float64()).cast(like.type)
