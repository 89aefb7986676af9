"""The user's own changes of codes: recode maps, and crosswalks between boundaries."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from sae.errors import InputError, listed
from sae.estimation.codes import number_key
from sae.estimation.results import Note
from sae.pipeline.harmonise.codes import Codebook
from sae.pipeline.harmonise.matching import Coded, CodePath, match, shown


@dataclass
class Remapping:
    """A source's paths on their way from the file's spelling to the harmonised one."""

    coded: Coded
    notes: list[Note] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.found = self.coded
        self.paths = {path: path for path in self.coded.counts}

    @property
    def changes(self) -> dict[CodePath, CodePath]:
        return {found: path for found, path in self.paths.items() if found != path}

    def respell(self, reference: Coded | None = None) -> None:
        """Take the reference's spelling, or else the source's own commonest."""
        found = match(self.coded, reference)
        self.notes += found.notes
        self._apply(found.paths)

    def recode(self, column: str, targets: Mapping[str, str]) -> None:
        """Replace the codes that `targets` names, by any spelling or by their label."""
        at, labels = self.coded.columns.index(column), self.coded.labels_of(column)
        codes = {code for path in self.coded.counts if (code := path[at]) is not None}
        own, keys = Codebook(dict.fromkeys(codes, 1)), Codebook(dict.fromkeys(targets, 1))
        chosen: dict[str, str] = {}
        for code in codes:
            # Where the source has both 07 and 7, the key 7 stands for only one of them.
            found = [key for key in keys.by_code(code) if own.by_code(key) == own.by_code(code)]
            if found := found or keys.by_code(labels.of(code) or ""):
                chosen[code] = found[0]
        kept = Codebook(dict.fromkeys(codes - chosen.keys(), 1))
        new: dict[str | None, str] = {
            code: next(iter(kept.by_code(targets[key])), targets[key])
            for code, key in chosen.items()
        }
        if (unused := targets.keys() - chosen.values()) and (left := codes - chosen.keys()):
            self.notes.append(
                Note(
                    "recode_unused",
                    f"The recode of {column!r} names {listed(sorted(unused))}, which the "
                    f"{self.coded.source} lacks, and leaves {listed(sorted(left))} as they are.",
                )
            )
        self._apply({p: (*p[:at], new.get(p[at], p[at]), *p[at + 1 :]) for p in self.coded.counts})
        remaining = {**self.coded.labels, column: labels.without(chosen)}
        self.coded = replace(self.coded, labels=remaining)

    def cross(self, old: Coded, new: Mapping[CodePath, list[dict[str, str]]]) -> None:
        """Move each place that the crosswalk lists under `old` to its `new` codes."""
        targets = _single_targets(old, new)
        projection = self.coded.projection(old.columns)
        known = old.renamed(match(old).paths)
        spelt = match(self.coded.renamed(projection, old.columns), known).paths
        moved = {}
        for path, codes in projection.items():
            if (target := targets.get(spelt[codes])) is not None:
                named = zip(self.coded.columns, path, strict=True)
                moved[path] = tuple(target.get(level, code) for level, code in named)
        self.notes.append(
            Note(
                "crosswalk",
                f"{old.source} lists the places of {sum(self.coded.counts[p] for p in moved):,} "
                f"of the {self.coded.source}'s {sum(self.coded.counts.values()):,} rows.",
                "info" if moved else "warning",
            )
        )
        arrivals = Coded(old.source, self.coded.columns, dict.fromkeys(moved.values(), 1))
        respelt = match(arrivals, self.coded).paths
        paths = {path: respelt[moved[path]] if path in moved else path for path in projection}
        changed = next(iter(targets.values()))
        self._apply(self._kept_apart(paths, 1 + max(map(self.coded.columns.index, changed))))

    def _kept_apart(self, paths: dict[CodePath, CodePath], depth: int) -> dict[CodePath, CodePath]:
        """Keep PSU 1 of one district from merging with PSU 1 of the district that it joins."""
        if depth == len(self.coded.columns):
            return paths
        origins = defaultdict(set)
        for old, new in paths.items():
            origins[new[: depth + 1]].add(old[:depth])
        renamed = {
            old: (*new[:depth], shown(old[: depth + 1]), *new[depth + 1 :])
            for old, new in paths.items()
            if new[depth] is not None and len(origins[new[: depth + 1]]) > 1
        }
        if renamed:
            self.notes.append(
                Note(
                    "crosswalk_renamed",
                    f"Places that a crosswalk merges in the {self.coded.source} use the same codes "
                    f"of {self.coded.columns[depth]!r}. To keep them apart, these now hold their "
                    f"old path: {listed(sorted({str(p[depth]) for p in renamed.values()}), 3)}.",
                )
            )
        return paths | renamed

    def _apply(self, step: Mapping[CodePath, CodePath]) -> None:
        self.paths = {found: step[path] for found, path in self.paths.items()}
        self.coded = self.coded.renamed(step)


def _single_targets(
    old: Coded, new: Mapping[CodePath, list[dict[str, str]]]
) -> dict[CodePath, dict[str, str]]:
    targets: dict[CodePath, dict[str, str]] = {}
    for path, spelling in match(old).paths.items():
        for target in new[path]:
            first = targets.setdefault(spelling, target)
            if list(map(number_key, first.values())) != list(map(number_key, target.values())):
                raise InputError(
                    f"{old.source}: {shown(path)} goes to both {shown(tuple(first.values()))} and "
                    f"{shown(tuple(target.values()))}, and its rows cannot be split. Add a finer "
                    "level to `old`, or move the other source to the undivided place."
                )
    return targets
