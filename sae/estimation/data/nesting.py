"""Finds the places within which the numbers of a survey's strata or PSUs start again."""

from collections.abc import Sequence

import pandas as pd


def restarts(units: pd.DataFrame, path: Sequence[str]) -> bool:
    """Whether some code of a level stands for different places under different parents."""
    return bool(units[list(path)].drop_duplicates()[path[-1]].dropna().duplicated().any())


def copied_level(units: pd.DataFrame, levels: Sequence[str], codes: pd.Series) -> tuple[str, ...]:
    """Return the levels down to one whose restarting codes a column copies, in any spelling."""
    n_codes = codes.nunique()
    for depth in range(len(levels), 1, -1):
        own = units[levels[depth - 1]]
        if n_codes > 1 and own.nunique() == n_codes and restarts(units, levels[:depth]):
            pairs = pd.DataFrame({"own": own.array, "code": codes.array}).dropna()
            if len(pairs.drop_duplicates()) == n_codes:
                return tuple(levels[:depth])
    return ()
