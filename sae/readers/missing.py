"""Turns the spellings and codes of missing values into nulls, and counts them."""

import string
from collections import Counter
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

# "None" and "-" are left out: they are as often a category, or a zero.
USUAL_SPELLINGS = (
    *("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "#NULL!", "."),
    *(f".{letter}" for letter in string.ascii_lowercase),
)


def without_missing(
    values: pa.Array, codes: Sequence[int | float | str], counts: Counter[str]
) -> pa.Array:
    """Return the values with blanks and `codes` as nulls, and text without its outer spaces."""
    if pa.types.is_string(values.type):
        values = pc.utf8_trim_whitespace(values)
        is_missing = _is_missing_text(values, codes)
    elif pa.types.is_floating(values.type):
        is_missing = pc.is_nan(values)
        if numbers := _numbers(codes):
            is_missing = pc.or_(is_missing, pc.is_in(values, pa.array(numbers).cast(values.type)))
    elif codes and (pa.types.is_integer(values.type) or pa.types.is_decimal(values.type)):
        as_float = values.cast(pa.float64(), safe=False)
        is_missing = pc.is_in(as_float, pa.array(_numbers(codes), pa.float64()))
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


def _is_missing_text(values: pa.Array, codes: Sequence[int | float | str]) -> pa.Array:
    texts = ["", *(code for code in codes if isinstance(code, str))]
    is_missing = pc.is_in(values, pa.array(texts))
    if numbers := [code for code in codes if not isinstance(code, str)]:
        pattern = "|".join(_spellings(number) for number in numbers)
        is_missing = pc.or_(is_missing, pc.match_substring_regex(values, f"^(?:{pattern})$"))
    return is_missing


def _spellings(number: float) -> str:
    """Return a pattern for a number as text: 99 is also 099, 99.0 and 99,00, but not 99,000."""
    whole, _, fraction = f"{abs(number):f}".rstrip("0").partition(".")
    groups = f"{int(whole):,}".replace(",", "[., ']?")
    ending = f"[.,]{fraction}0*" if fraction else "(?:[.,](?:0{1,2}|0{4,}))?"
    return ("-" if number < 0 else r"\+?") + f"0*{groups}{ending}"


def _numbers(codes: Sequence[int | float | str]) -> list[float]:
    numbers = []
    for code in codes:
        try:
            numbers.append(float(code))
        except ValueError:
            continue
    return numbers
