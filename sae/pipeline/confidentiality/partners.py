"""Secondary suppression: the further cells to hide, so that no confidential one can be worked out.

A *line* is a cell with the cells that add up to it along one dimension. Partners are first chosen
line by line. That is not always enough, since several lines may combine to give a cell away. So
the hidden cells are then shaken at random, in a way that leaves every other cell as it is. One that
does not move follows from the release, and gets more partners.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from sae.estimation.data.arrays import Bools, Floats, Ints

_STILL = 1e-7  # a shake is about 1
_NEW_LINE, _ONLY_CHILD, _NO_HELP = 0.6, 100.0, 1000.0  # beside a cost of 1 for a released cell
_PARENT, _FUTILE, _NEEDED = 300.0, 10_000.0, 100_000.0
_FAR_DEARER = 10.0
_MANY, _PATIENCE = 8, 3  # hidden places in a line; rounds


@dataclass(frozen=True)
class Crowd:
    """Households of one kind, such as the poor. Any known sum must hold `least` of them."""

    count: Floats  # in each cell; infinite where a model's predictions hide them
    least: float
    may_be_empty: bool = False

    def is_short(self, count: Floats) -> Bools:
        return (count < self.least - 1e-9) & ((count > 0) | (not self.may_be_empty))


@dataclass(frozen=True)
class Dominance:
    largest: Floats  # one household's part of each cell's total
    total: Floats
    most: float


@dataclass(frozen=True)
class Risk:
    """What must stay unknown in one table. Its cells are those that hold any of the first crowd."""

    is_confidential: Bools
    crowds: Sequence[Crowd]
    dominance: Dominance | None = None
    shares_households: bool = False  # whether one can be in several `by` groups
    is_count: bool = False


def with_partners(
    parents: Ints, is_finest: Bools, risk: Risk, hidden: Bools, cost: Floats
) -> Bools:
    """Return the cells to hide: the confidential ones, `hidden`, and partners of low `cost`."""
    hidden = hidden | risk.is_confidential
    kept = np.flatnonzero(risk.crowds[0].count > 0)
    if not hidden[kept].any():
        return hidden
    position = np.full(len(hidden) + 1, -1)
    position[kept] = np.arange(len(kept))
    rule = risk.dominance
    own = replace(
        risk,
        is_confidential=risk.is_confidential[kept],
        crowds=[replace(crowd, count=crowd.count[kept]) for crowd in risk.crowds],
        dominance=rule and Dominance(rule.largest[kept], rule.total[kept], rule.most),
    )
    search = _Search(position[parents[:, kept]], is_finest[kept], own, hidden[kept], cost[kept])
    hidden[kept] = search.run()
    return hidden


class _Search:
    def __init__(
        self, parents: Ints, is_finest: Bools, risk: Risk, hidden: Bools, cost: Floats
    ) -> None:
        self.parents, self.is_finest, self.risk = parents, is_finest, risk
        self.hidden, self.cost, self.n = hidden, cost, len(hidden)
        self.dimensions = range(len(parents))
        everything = np.ones(self.n, bool)
        self.n_children = np.array([self._add(d, everything) for d in self.dimensions])
        # A row for each line: its children, less their parent.
        dimension, child = np.nonzero(parents >= 0)
        along, parent = np.nonzero(self.n_children)
        lines = np.r_[dimension * self.n + parents[dimension, child], along * self.n + parent]
        signs = np.r_[np.ones(len(child)), -np.ones(len(parent))]
        entries = (signs, (np.unique(lines, return_inverse=True)[1], np.r_[child, parent]))
        self.lines = sparse.csc_array(entries, shape=(len(parent), self.n))

    def run(self) -> Bools:
        self._close_lines()
        # Hiding more never exposes a cell, so a crowd that is safe stays safe.
        for crowd in self.risk.crowds:
            n_rounds = 0
            while (exposed := self._exposed(crowd)).any():
                self._cover(exposed, crowd, is_stubborn=n_rounds >= _PATIENCE)
                self._close_lines()
                n_rounds += 1
        return self.hidden

    def _add(self, dimension: int, chosen: Bools, values: Floats | None = None) -> Floats:
        """Add up the chosen children of each cell."""
        at = np.flatnonzero(chosen & (self.parents[dimension] >= 0))
        weights = None if values is None else values[at]
        return np.bincount(self.parents[dimension, at], weights, self.n).astype(float)

    def _largest(self, dimension: int, chosen: Bools, values: Floats) -> Floats:
        found, at = np.zeros(self.n), np.flatnonzero(chosen & (self.parents[dimension] >= 0))
        np.maximum.at(found, self.parents[dimension, at], values[at])
        return found

    def _households(self, dimension: int, chosen: Bools, crowd: Crowd) -> Floats:
        is_shared = dimension > 0 and self.risk.shares_households
        return (self._largest if is_shared else self._add)(dimension, chosen, crowd.count)

    def _of_parent(self, dimension: int, flags: Bools) -> Bools:
        return np.append(flags, False)[self.parents[dimension]]

    def _scores(self) -> Floats:
        """A partner is dearer for each line in which it would need a partner of its own."""
        scores = self.cost.copy()
        for d in self.dimensions:
            is_whole = ~self.hidden & (self._add(d, self.hidden) == 0) & (self.n_children[d] > 0)
            scores += _NEW_LINE * is_whole + _NEW_LINE * self._of_parent(d, is_whole)
            scores += _ONLY_CHILD * self._of_parent(d, is_whole & (self.n_children[d] == 1))
        return scores

    def _best(self, dimension: int, candidates: Bools, scores: Floats) -> Ints:
        """Return the cheapest candidate among each cell's children, or -1."""
        at = np.flatnonzero(candidates & (self.parents[dimension] >= 0))
        at = at[np.argsort(scores[at], kind="stable")]
        lines, first = np.unique(self.parents[dimension, at], return_index=True)
        best = np.full(self.n, -1)
        best[lines] = at[first]
        return best

    def _close_lines(self) -> None:
        while sum(self._close(dimension) for dimension in self.dimensions):
            pass

    def _close(self, d: int) -> bool:
        """Hide one more cell in each line that has a lone hidden cell, or an unsafe hidden sum."""
        hidden, risk = self.hidden, self.risk
        n_hidden = self._add(d, hidden)
        is_unsafe, is_no_help = n_hidden == 1, np.zeros(self.n, bool)
        for crowd in risk.crowds:
            is_short = crowd.is_short(self._households(d, hidden, crowd))
            is_unsafe |= is_short
            is_no_help |= self._of_parent(d, is_short) & (crowd.count == 0)
        if risk.is_count:  # three blanks that add up to 3 are all 1
            is_unsafe |= self._add(d, hidden, risk.crowds[0].count) <= n_hidden
        if (rule := risk.dominance) is not None:
            total = self._add(d, hidden, rule.total)
            is_unsafe |= self._largest(d, hidden, rule.largest) > rule.most * total
        is_lone_parent = (n_hidden == 0) & (self.n_children[d] > 0)
        is_open = np.where(hidden, is_lone_parent, is_unsafe & (n_hidden > 0))
        if not is_open.any():
            return False
        scores = self._scores() + _NO_HELP * is_no_help
        best = self._best(d, ~hidden & self._of_parent(d, is_open), scores)
        # A total goes only in place of a far dearer part.
        takes_parent = (best < 0) | (~hidden & (self.cost[best] > self.cost + _FAR_DEARER))
        hidden[np.where(takes_parent, np.arange(self.n), best)[is_open]] = True
        return True

    def _exposed(self, crowd: Crowd) -> Bools:
        """Return the cells that are known, alone or in a small sum, if the empty ones are known."""
        unknown = self.hidden & (crowd.count > 0)
        at_risk = unknown & self.risk.is_confidential
        if crowd is not self.risk.crowds[0]:
            at_risk &= crowd.is_short(crowd.count)
        if not at_risk.any():
            return at_risk
        shake = self._shake(unknown)
        exposed = at_risk & (np.abs(shake) < _STILL)
        small = at_risk & ~exposed & crowd.is_short(crowd.count)
        for d in self.dimensions:
            moved = np.hypot(self._add(d, small, shake.real), self._add(d, small, shake.imag))
            is_known = (moved < _STILL) & crowd.is_short(self._households(d, small, crowd))
            exposed |= small & self._of_parent(d, is_known)
        # Two lone households that move as one have a known sum or difference, wherever they are.
        lone = np.flatnonzero(small & self.is_finest & (crowd.count <= 1) & (crowd.least > 2))
        moves = shake[lone] * np.sign(shake[lone].real)
        order = np.argsort(moves.real)
        for step in (1, 2):
            is_twin = np.abs(moves[order[step:]] - moves[order[:-step]]) < _STILL
            exposed[lone[order[step:][is_twin]]] = exposed[lone[order[:-step][is_twin]]] = True
        return exposed

    def _shake(self, unknown: Bools) -> np.ndarray:
        """Return two random changes, as one complex number, that keep every line's sum."""
        lines = self.lines[:, np.flatnonzero(unknown)].tocsr()
        lengths = np.diff(lines.indptr)
        used = np.flatnonzero(lengths)
        lines = sparse.diags_array(lengths[used] ** -0.5) @ lines[used]
        shake, rng = np.zeros(self.n, complex), np.random.default_rng(0)
        for part in (1, 1j):
            change = rng.standard_normal(lines.shape[1])
            if len(used):
                change -= lsqr(lines, lines @ change, atol=1e-14, btol=1e-13, iter_lim=10**5)[0]
            shake[unknown] += part * change
        return shake

    def _cover(self, exposed: Bools, crowd: Crowd, *, is_stubborn: bool) -> None:
        """Hide one more cell in a line of each exposed cell, or else of the cells around it."""
        unknown, is_free = self.hidden & (crowd.count > 0), ~self.hidden & (crowd.count > 0)
        scores, options, prices = self._scores(), [], []
        for d, parent in enumerate(self.parents):
            best, n_unknown = self._best(d, is_free, scores), self._add(d, unknown)
            # A line in which the cell is the only unknown must be helped. Another place seldom
            # helps where many are hidden already, or where it has been tried.
            is_futile = (d == 0) & (is_stubborn | (n_unknown > _MANY))
            is_alone = self._of_parent(d, (n_unknown == 1) & ~self.hidden)
            beside = _FUTILE * self._of_parent(d, is_futile) * ~is_alone - _NEEDED * is_alone
            below = _FUTILE * is_futile * (n_unknown > 0) - _NEEDED * (n_unknown == 0)
            options += [np.append(best, -1)[parent], best]
            options += [np.where(self._of_parent(d, is_free), parent, -1)]
            prices += [beside, below, beside + _PARENT]
        choices = np.array(options)
        price = np.append(scores, np.inf)[choices] + prices
        choice, price = choices[price.argmin(axis=0), np.arange(self.n)], price.min(axis=0)
        # The cell's own place is searched first, and only then the others.
        for most, dimensions in ((_FUTILE / 2, self.dimensions[1:]), (np.inf, self.dimensions)):
            seen = around = exposed
            while around.any():
                self.hidden[choice[around & (price < most)]] = True
                around = self._neighbours(around & (price >= most), dimensions) & unknown & ~seen
                seen = seen | around
            if (self.hidden & is_free).any():
                return
        raise AssertionError("A cell is known, though nothing near it is released.")

    def _neighbours(self, cells: Bools, dimensions: range) -> Bools:
        found = np.zeros(self.n, bool)
        for d in dimensions:
            lines = cells | (self._add(d, cells) > 0)
            found |= lines | self._of_parent(d, lines)
        return found
