"""Opens the two files of a draft, and chooses where one has several sheets, records or tables."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from sae.errors import InputError, listed
from sae.readers.names import folded
from sae.readers.options import ReadOptions
from sae.readers.part import OpenChoiceError
from sae.readers.source import Source, open_source

_MOST_CHOICES = 30


class Opened(NamedTuple):
    """One way to read a file: the keys that it takes, and what else each might have been."""

    source: Source
    keys: dict[str, Any]
    others: dict[str, list[str]]

    def questions(self, side: str) -> Iterator[str]:
        for key, others in self.others.items():
            yield f"Is {self.keys[key]} the {side}'s {key}?" + (
                f" There is also {listed(others)}." if others else ""
            )


def opened_pair(survey: Path, census: Path, scratch: Path) -> tuple[Opened, Opened]:
    """Return the tables that are named after their sides, or else share the most columns."""

    def merit(pair: tuple[Opened, Opened]) -> tuple[int, bool, int]:
        names = (folded(" ".join(map(str, each.keys.values()))) for each in pair)
        n_named = sum(side in name for side, name in zip(("survey", "census"), names, strict=True))
        ours, theirs = (set(map(folded, each.source.columns)) for each in pair)
        return n_named, survey != census or pair[0].keys != pair[1].keys, len(ours & theirs)

    surveys, censuses = (_ways(path, scratch, {}, {}) for path in (survey, census))
    return max(((ours, theirs) for ours in surveys for theirs in censuses), key=merit)


def _ways(
    path: Path, scratch: Path, keys: dict[str, Any], others: dict[str, list[str]]
) -> list[Opened]:
    try:
        return [Opened(open_source(path, ReadOptions(**keys), scratch=scratch), keys, others)]
    except OpenChoiceError as choice:
        if choice.key in keys:
            raise
        ways, faults = [], []
        for value in choice.values[:_MOST_CHOICES]:
            rest = [other for other in choice.values if other != value]
            try:
                ways += _ways(
                    path, scratch, keys | {choice.key: value}, others | {choice.key: rest}
                )
            except InputError as fault:
                faults.append(fault)
        if not ways:
            raise next(iter(faults), choice) from None
        return ways
