"""A census seen in another way as it streams: under one imputation, or by its persons' traits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sae.errors import InputError, listed
from sae.estimation.data.arrays import Batch, Floats, Ints
from sae.estimation.data.inputs import OBSERVED, SHARE, SIZE, Census, CensusPart

GROUP = "_group"  # the category column of a census that is cut by its persons' traits
_MOST_GROUPS = 250


def observed_column(imputation: int) -> str:
    return f"{OBSERVED}_{imputation}"


def share_columns(n_groups: int, by: Sequence[str] = ()) -> list[str]:
    """Name the columns that hold a unit's share of persons in each of `Census.groups`."""
    if n_groups > _MOST_GROUPS:
        raise InputError(
            f"The census's persons have {n_groups:,} combinations of {listed(by)}, and the limit "
            f"is {_MOST_GROUPS}. Report fewer groups, such as bands of age."
        )
    return [f"{SHARE}_{group}" for group in range(n_groups)]


def imputed_census(census: Census, imputation: int) -> Census:
    """Return the census in which the sampled units have one imputation's welfare."""
    if not census.is_linked:
        return census
    column = observed_column(imputation)
    return replace(census, parts=[_Imputed(part, column) for part in census.parts])


def cut_census(census: Census, cut: Ints, shares: Mapping[str, Floats]) -> Census:
    """Return the census with a row for each unit and `GROUP`, as `Survey.parts` does the survey.

    `cut` is the `GROUP` of each of `census.groups`. `shares` marks some of those groups for each
    new column, which holds the share of the whole unit's persons that are in them.
    """
    categories = {**census.categories, GROUP: [str(group) for group in range(cut.max() + 1)]}
    parts = [_Cut(part, cut, shares) for part in census.parts]
    return replace(census, categories=categories, parts=parts, groups=None)


@dataclass(frozen=True)
class _Imputed:
    part: CensusPart
    column: str

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        for batch in self.part.batches([self.column if n == OBSERVED else n for n in columns]):
            yield {OBSERVED if n == self.column else n: values for n, values in batch.items()}


@dataclass(frozen=True)
class _Cut:
    part: CensusPart
    cut: Ints
    shares: Mapping[str, Floats]

    def batches(self, columns: Sequence[str]) -> Iterator[Batch]:
        own = [name for name in columns if name not in (GROUP, SIZE, *self.shares)]
        stored, merging = share_columns(len(self.cut)), np.eye(self.cut.max() + 1)[self.cut]
        for batch in self.part.batches([*own, SIZE, *stored]):
            fine = np.column_stack([batch[name] for name in stored])
            rows, group = np.nonzero(merged := fine @ merging)
            found = {name: batch[name][rows] for name in own}
            found |= {n: (fine @ self.shares[n])[rows] for n in columns if n in self.shares}
            yield found | {SIZE: batch[SIZE][rows] * merged[rows, group], GROUP: group}
