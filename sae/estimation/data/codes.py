"""When two spellings are one code, and an order of codes that no spelling changes."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from sae.estimation.data.arrays import Ints

UNKNOWN = "(no value)"  # stands for a gap in a `by` column, on its way through the estimators

# Not ",000", which more likely ends a thousand.
_ZERO_FRACTION = re.compile(r"(-?[0-9]+)(?:\.0*|,0{1,2})")
_LOOK_ALIKES = str.maketrans("\u2018\u2019\u2010\u2011", "''--")
_TRUTHS = {"true": "1", "false": "0"}
_DIGITS = 40


@lru_cache(maxsize=1 << 16)
def spelling_key(code: str) -> str:
    """Return what is the same for spellings that are never two codes.

    >>> spelling_key(" LEO\\u0301N"), spelling_key("07.0"), spelling_key("7.10")
    ('león', '07', '7.10')
    """
    if code.isdecimal() and code.isascii():
        return code
    text = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", code).casefold())
    text = " ".join(text.translate(_LOOK_ALIKES).split())
    whole = _ZERO_FRACTION.fullmatch(text)
    return whole[1] if whole else _TRUTHS.get(text, text)


@lru_cache(maxsize=1 << 16)
def number_key(code: str) -> str:
    """Return what is the same for spellings that are one code unless a file uses both.

    >>> number_key("007"), number_key("7.0"), number_key("0A7")
    ('7', '7', '0a7')
    """
    key = spelling_key(code)
    return key.lstrip("0") or "0" if key.isdecimal() else key


@lru_cache(maxsize=1 << 16)
def code_order(code: str) -> tuple[str, str]:
    """Return the key that sorts codes: by any number that they start with, then as text.

    >>> sorted(["b", "10", "C", "007", "8-9"], key=code_order)
    ['007', '8-9', '10', 'b', 'C']
    """
    key = spelling_key(code)
    n_digits = len(key) - len(key.lstrip("0123456789"))
    return ("0" * (_DIGITS - n_digits) + key if n_digits else key), code


def rank_codes(column: pd.Series) -> tuple[Ints, list[str]]:
    """Return each row's position among a column's ordered values (-1 if missing), and those."""
    is_text = not pd.api.types.is_numeric_dtype(column)
    positions, found = pd.factorize(column, sort=not is_text)
    values = found.tolist()
    if not is_text:
        return positions, values
    order = sorted(range(len(values)), key=[code_order(str(v)) for v in values].__getitem__)
    ranks = np.append(np.argsort(order), -1)
    return ranks[positions], [values[at] for at in order]


def stream_names(codes: Sequence[str], parents: Sequence[int]) -> list[str]:
    """Name the random streams of different places, given in order, whatever their spelling.

    >>> stream_names(["07", "7", "08", "7"], parents=[0, 0, 0, 1])
    ['7', '7#2', '8', '7']
    """
    seen: Counter[tuple[int, str]] = Counter()
    names = []
    for parent, key in zip(parents, map(number_key, codes), strict=True):
        seen[parent, key] += 1
        names.append(key if seen[parent, key] == 1 else f"{key}#{seen[parent, key]}")
    return names
