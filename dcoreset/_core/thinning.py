"""Choosing a node's rows, for objectives whose error can only be bounded.

The error is a norm, so a node's bound is the weighted mean of its children's bounds plus the exact
error of its own reduction. That costs the square of the rows, so they are thinned in cells of
bounded size, and the time is linear.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dcoreset._core.block import Block, Chosen, Dense, Floats, Ints
from dcoreset._core.exact import distinct
from dcoreset._core.node import Goal
from dcoreset._core.protocol import PairwiseObjective
from dcoreset._core.sampling import spaced
from dcoreset._core.search import Choice, Search

_CELL = 2048
EXACT_ROWS = 16384  # the root sums the kernel over all pairs of this many rows, in about a second
_NEGLIGIBLE = 1e-5
_RESOLUTION = 3e-7  # of a distance that is the root of a difference of kernel sums


@dataclass(frozen=True)
class Thinning:
    """Weighted rows of a block, within `bound` of the data that they stand for."""

    objective: PairwiseObjective
    block: Block
    choice: Choice
    bound: float

    def inner(self, goal: Goal, spares: int) -> "Thinning":
        """Thin towards twice `spares` rows, as far as half of eps allows."""
        current, enough = self, max(2 * spares, 4 * (goal.size or 0))
        while len(current.choice) > enough:
            thinned = current._round(goal, enough)
            if len(thinned.choice) > 0.8 * len(current.choice):
                return thinned
            current = thinned
        return current

    def root(self, goal: Goal) -> tuple[Choice, float]:
        start = self.inner(goal, EXACT_ROWS // 2)
        points = self.block.take(start.choice.rows)
        kept, shares = distinct(points, start.choice.shares)
        rows, points = start.choice.rows[kept], points[kept]
        size = goal.size or len(rows)
        whole = Choice(rows, shares), start.bound
        slack = (goal.eps or 0) - start.bound
        if len(rows) <= size and (slack < _RESOLUTION or not 1 < len(rows) <= 2 * EXACT_ROWS):
            return whole

        frame = self.objective._frame(points, shares)
        search = Search(frame, Dense(points), np.arange(len(rows)))
        if slack > 0 and search.reach(slack, size, sparing=True):
            choice = search.fewest(slack)
        elif len(rows) <= size:
            return whole
        else:
            search.fill(size)
            choice, _ = search.best(size)
        error = frame.error(points[choice.rows], choice.shares)
        return Choice(rows[choice.rows], choice.shares), start.bound + error

    def _round(self, goal: Goal, enough: int) -> "Thinning":
        """Thin every cell once. A round spends a fixed share of what is left of half of eps."""
        allowed = _NEGLIGIBLE if goal.eps is None else max(goal.eps / 2 - self.bound, 0) / 4
        keep, n_rows = 1.0, len(self.choice)
        if goal.size is not None:  # keeping more than a quarter of a cell is slow, for little gain
            keep = max(1 / 8, min(enough / n_rows, 1 / 4), 2 * goal.size / n_rows)
        rows, weights, bound = [], [], self.bound
        for cell in _cells(Chosen(self.block, self.choice.rows), np.arange(n_rows)):
            members, shares = self.choice.rows[cell], self.choice.shares[cell]
            share = shares.sum()
            most = max(1, int(keep * len(cell)))
            choice, error = self._thin(self.block.take(members), shares / share, allowed, most)
            rows.append(members[choice.rows])
            weights.append(choice.shares * share)
            bound += share * error
        choice = Choice.of(np.concatenate(rows), np.concatenate(weights))
        return Thinning(self.objective, self.block, choice, float(bound))

    def _thin(
        self, points: Floats, shares: Floats, allowed: float, most: int
    ) -> tuple[Choice, float]:
        """Few rows within `allowed` of these, or else the best `most`, and their error."""
        kept, shares = distinct(points, shares)
        fits = len(kept) <= most
        if len(kept) == 1 or (fits and allowed < _RESOLUTION):
            return Choice(kept, shares), 0.0
        points = points[kept]
        frame = self.objective._frame(points, shares)
        search = Search(frame, Dense(points), np.arange(len(kept)))
        reached = search.reach(max(allowed, _RESOLUTION), len(kept) // 2 if fits else most)
        if fits and not reached:
            return Choice(kept, shares), 0.0
        choice = search.choice
        error = frame.error(points[choice.rows], choice.shares)
        return Choice(kept[choice.rows], choice.shares), error


def _cells(block: Block, rows: Ints) -> Iterator[Ints]:
    """Halve the rows along their widest column until few are left: near rows thin best."""
    if len(rows) <= _CELL:
        yield rows
        return
    column = int(block.take(rows[spaced(len(rows), 128)]).std(axis=0).argmax())
    pieces = np.array_split(rows, -(-len(rows) // _CELL))
    values = np.concatenate([block.take(piece)[:, column].copy() for piece in pieces])
    order = np.argsort(values, kind="stable")
    middle = len(rows) * (len(pieces) // 2) // len(pieces)
    yield from _cells(block, np.sort(rows[order[:middle]]))
    yield from _cells(block, np.sort(rows[order[middle:]]))
