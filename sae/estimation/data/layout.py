"""What the columns of a survey or a census are for, where its rows are not yet its units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

from sae.estimation.data.inputs import SIZE
from sae.estimation.data.replicates import ReplicateSettings

ImputationWeights = Literal["whole", "divided"]


@dataclass(frozen=True)
class Layout:
    """Names of a frame's columns. The frame's index names its rows in messages."""

    source: str
    place: tuple[str, ...]  # the levels, strata and PSUs: what household numbers may restart in
    household: tuple[str, ...] = ()
    weight: str | None = None  # or the census's count
    size: str | None = None
    id: str | None = None
    numbers: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()  # that models use
    by: tuple[str, ...] = ()
    lines: tuple[str, ...] = ()
    welfare: tuple[str, ...] = ()  # one column, or one for each imputation
    imputation: str | None = None
    imputation_weights: ImputationWeights | None = None
    replicate_weights: ReplicateSettings | None = None
    replicates: tuple[str, ...] = ()

    @property
    def unit_size(self) -> str | None:
        """The column with a unit's persons, once rows are merged."""
        return SIZE if self.household else self.size

    @property
    def is_plain(self) -> bool:
        """Whether the frame can be used as it is."""
        return not (self.household or self.imputation or self.welfare[1:] or self.replicates)


def form_faults(
    welfare: Sequence[str],
    weight: str | None,
    imputation: str | None,
    imputation_weights: str | None,
    has_replicates: bool,
) -> Iterator[str]:
    """Yield what is wrong between a survey's keys."""
    if not welfare or len(set(map(str, welfare))) < len(welfare):
        yield "`welfare` must name a column, or a different one for each imputation."
    if imputation and welfare[1:]:
        yield "Give either `imputation`, for stacked rows, or several columns in `welfare`."
    if imputation_weights not in (None, *get_args(ImputationWeights)):
        yield '`imputation_weights` must be "whole" or "divided".'
    elif imputation_weights and not (imputation and weight):
        yield "`imputation_weights` needs `imputation` and `weight`."
    if has_replicates and not weight:
        yield "`replicate_weights` needs `weight`."
