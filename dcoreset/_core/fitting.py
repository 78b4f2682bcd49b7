"""Choosing a node's rows, for objectives whose error follows from the moments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dcoreset._core.block import Block, Floats
from dcoreset._core.exact import MOST_SUMMANDS, distinct, drop_dependent, recombine
from dcoreset._core.moments import Moments
from dcoreset._core.node import Goal
from dcoreset._core.protocol import ROUNDING, Frame, MomentObjective
from dcoreset._core.sampling import fewer_if_wide, systematic
from dcoreset._core.search import MOST_ROWS, Choice, Search

_INNER_POOL = 2048
_ROOT_POOL = 8192
_CHEAP_EXACT = 256  # up to this many rows, an exact coreset costs about what reading a leaf does


@dataclass(frozen=True)
class Fitting:
    """A node's candidate rows and the moments that they must be fitted to.

    `weights` already meet the children's goal, so the node can always fall back on them. `masses`
    say how much of the data each row represents. None means one for every row.
    """

    objective: MomentObjective
    moments: Moments
    block: Block
    weights: Floats | None
    masses: Floats | None
    distances: Floats | None = None

    def inner(self, goal: Goal, spares: int, *, alone: bool) -> tuple[Choice, Choice]:
        """For a node below the root: rows that meet the goal, and spare ones.

        Where the size has room for an exact coreset, it is made if that is cheap, or if the node is
        `alone` on its level, since the root's solver would then take longer.
        """
        if self.moments.spread == 0:
            return self._one_row(), self._one_row()
        dearest = np.inf if goal.eps is not None else MOST_SUMMANDS if alone else _CHEAP_EXACT
        if goal.seeks_exact and self._exact_size <= min(dearest, goal.size or np.inf):
            exact = self._exact(minimal=False)
            if len(exact) > self._exact_size:
                raise ValueError(
                    f"An exact coreset of this table needs up to {self._exact_size:,} rows, and "
                    f"dcoreset finds those of at most {MOST_SUMMANDS:,}. Ask for a larger eps or "
                    "for a size, or use fewer columns."
                )
            return exact, exact

        sample = self._sample(max(spares, 4 * (goal.size or 0)), self.masses)
        if goal.eps is None or goal.seeks_exact:
            return sample, sample
        if self.objective._needs_totals():  # as in a stream: only exact rows suit any totals
            return self._exact(minimal=False), sample
        # Solving is dear, and saves the nodes above little unless it removes most of the rows.
        n_given = self.block.shape[0] if self.weights is None else len(self._given)
        if n_given <= max(spares, len(sample)):
            return self._given, sample
        if self._passes(sample, goal.eps):
            return sample, sample

        pool_size = min(_INNER_POOL, self._pool_size)
        suits = min(4 * self._exact_size, pool_size) <= len(sample) <= pool_size
        pool = sample if suits else self._sample(pool_size, self.masses)
        search = Search(self.frame, self.block, pool.rows)
        most = min(n_given // 2, max(_CHEAP_EXACT, self._exact_size // 2), MOST_ROWS)
        capped = goal.size is not None and 2 * goal.size <= most
        if search.reach(goal.eps, min(most, 2 * (goal.size or most)), may_give_up=True):
            return search.choice, sample
        if capped:
            return sample, sample  # the root will stop at its size too
        return self._thinned(goal.eps, len(sample)) or self._exact(minimal=False), sample

    def root(self, goal: Goal) -> tuple[Choice, float]:
        """The fewest rows that meet the goal, or the best that can be had, and their error."""
        if self.moments.spread == 0:
            return self._judged(self._one_row())
        size = goal.size or self.block.shape[0]
        can_fall_back = self._fallback_size <= size
        if goal.seeks_exact and can_fall_back and self._given_error <= self.frame.rounding:
            return self._judged(self._exact(minimal=True))

        pool_size = max(self._pool_size, 3 * min(goal.size or 0, 2048))
        search = Search(self.frame, self.block, self._sample(pool_size, self.masses).rows)
        most = min(size, MOST_ROWS)
        if goal.eps:
            assured = (
                can_fall_back and self._fallback_size > most and self._passes(self._given, goal.eps)
            )
            if search.reach(goal.eps, most, sparing=True, may_give_up=assured):
                return self._judged(search.fewest(goal.eps))
            if assured:
                return self._judged(self._thinned(goal.eps, most) or self._exact(minimal=True))
        search.fill(most)
        options = [search.best(most)]
        if options[0][1] > (ROUNDING if goal.eps is None else goal.eps):
            if can_fall_back and self._given_error < options[0][1]:
                return self._judged(self._exact(minimal=True))
            if size > most:
                options.append(self._judged(self._sample(size, self.weights)))
        return min(options, key=lambda option: option[1])

    @cached_property
    def frame(self) -> Frame:
        return self.objective._frame(self.moments)

    @property
    def _exact_size(self) -> int:
        return self.objective._exact_size(self.block.shape[1])

    @property
    def _fallback_size(self) -> int:
        """The most rows that `_exact` returns."""
        reducible = self._exact_size <= MOST_SUMMANDS
        return min(len(self._given), self._exact_size) if reducible else len(self._given)

    @cached_property
    def _given(self) -> Choice:
        weights = np.ones(self.block.shape[0]) if self.weights is None else self.weights
        shares = weights / weights.sum()
        rows = np.flatnonzero(shares)
        return Choice(rows, shares[rows])

    @cached_property
    def _given_error(self) -> float:
        return self._judged(self._given)[1]

    @cached_property
    def _scores(self) -> Floats:
        return self.objective._scores(self.block, self.moments, self.distances)

    @property
    def _pool_size(self) -> int:
        return fewer_if_wide(_ROOT_POOL, self.block.shape[1], least=256)

    def _one_row(self) -> Choice:
        return Choice(self._given.rows[:1], np.ones(1))

    def _sample(self, count: int, masses: Floats | None) -> Choice:
        if self.block.shape[0] <= count:
            masses = np.ones(self.block.shape[0]) if masses is None else masses
            return Choice.of(np.flatnonzero(masses), masses[masses > 0])
        if masses is None:
            return Choice.of(*systematic(self._scores, count))
        rows, factors = systematic(self._scores * (masses / self.moments.weight), count)
        return Choice.of(rows, factors * masses[rows])

    def _thinned(self, eps: float, count: int) -> Choice | None:
        """For more rows than the solver can take: a sample above `count` that meets `eps`."""
        while (count := 2 * count) < self._fallback_size:
            if self._passes(sample := self._sample(count, self.weights), eps):
                return sample
        return None

    def _exact(self, *, minimal: bool) -> Choice:
        """The given weights' own moments, on fewer rows where that can be had."""
        rows, shares = self._given.rows, self._given.shares
        summands = self.objective._summands(self.moments)
        if summands.size <= MOST_SUMMANDS:
            rows, shares = recombine(self.block, rows, shares, summands)
        if minimal or summands.size > MOST_SUMMANDS:
            kept, shares = distinct(self.block.take(rows), shares)
            rows = rows[kept]
        if minimal:
            rows, shares = drop_dependent(self.block, rows, shares, summands)
        return Choice.of(rows, shares)

    def _passes(self, choice: Choice, eps: float) -> bool:
        return self.frame.check(self.block.take(choice.rows), choice.shares, eps) <= eps

    def _judged(self, choice: Choice) -> tuple[Choice, float]:
        return choice, self.frame.error(self.block.take(choice.rows), choice.shares)
