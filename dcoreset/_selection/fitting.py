"""Choosing a node's rows, for objectives whose error follows from the moments."""

from functools import cached_property
from typing import Protocol

import numpy as np

from dcoreset._blocks.block import Block, Floats
from dcoreset._blocks.sampling import fewer_if_wide, systematic
from dcoreset._moments.moments import Moments
from dcoreset._selection.candidates import Candidates, Verdict
from dcoreset._selection.goal import Goal
from dcoreset._solver.caratheodory import MOST_SUMMANDS, distinct, drop_dependent, recombine
from dcoreset._solver.geometry import ROUNDING, Geometry, Summands
from dcoreset._solver.search import MOST_ROWS, Choice, Search

_INNER_POOL = 2048
_ROOT_POOL = 8192
_CHEAP_EXACT = 256  # up to this many rows, an exact coreset costs about what reading a leaf does


class Fittable(Protocol):
    """The part of `MomentObjective` that fitting uses."""

    def _geometry(self, moments: Moments) -> Geometry: ...
    def _summands(self, moments: Moments) -> Summands: ...
    def _exact_size(self, n_features: int) -> int: ...
    def _scores(self, block: Block, moments: Moments, distances: Floats | None) -> Floats: ...
    def _needs_totals(self) -> bool: ...


class Fitting:
    """Tries its strategies in order. Each returns None where it does not apply."""

    def __init__(self, objective: Fittable, node: Candidates) -> None:
        self.objective, self.moments, self.block = objective, node.moments, node.block
        self.weights, self.sample_weights = node.weights, node.sample_weights
        self.distances = node.distances

    def inner(self, goal: Goal, sample_size: int, *, alone: bool) -> tuple[Choice, Choice, float]:
        if exact := self._one_row() or self._exact_if_sought(goal, alone):
            return exact, exact, 0.0
        sample = self._sample(max(sample_size, 4 * (goal.size or 0)), self.sample_weights)
        if goal.eps is None or goal.seeks_exact:
            return sample, sample, 0.0
        choice = (
            self._exact_for_any_totals()
            or self._given_if_few(max(sample_size, len(sample)))
            or (sample if self._passes(sample, goal.eps) else None)
            or self._solved_quickly(goal.eps, goal.size, sample)
            or self._thinned(goal.eps, len(sample))
            or self._exact(minimal=False)
        )
        return choice, sample, 0.0

    def root(self, goal: Goal) -> tuple[Choice, Verdict]:
        size = goal.size or self.block.shape[0]
        choice = (
            self._one_row()
            or self._exact_if_given(goal, size)
            or self._solved_to_eps(goal, size)
            or self._solved_to_size(goal, size)
        )
        return choice, self.judge(self.block.take(choice.rows), choice.fractions)

    def judge(self, rows: Floats, fractions: Floats) -> Verdict:
        error = self.geometry.error(rows, fractions)
        return Verdict(error, error, self.geometry.rounding)

    def resolves(self) -> bool:
        return self.geometry.resolves(self.block.tile(0, self.block.shape[0]))

    def _one_row(self) -> Choice | None:
        """Applies if all rows are equal."""
        return None if self.moments.spread else Choice(self._given.rows[:1], np.ones(1))

    def _exact_if_sought(self, goal: Goal, alone: bool) -> Choice | None:
        """Applies if it fits the size, and is asked for, cheap, or `alone` on its level."""
        dearest = np.inf if goal.eps is not None else MOST_SUMMANDS if alone else _CHEAP_EXACT
        if not goal.seeks_exact or self._exact_size > min(dearest, goal.size or np.inf):
            return None
        exact = self._exact(minimal=False)
        if len(exact) > self._exact_size:
            raise ValueError(
                f"An exact coreset of this table needs up to {self._exact_size:,} rows, and "
                f"dcoreset finds those of at most {MOST_SUMMANDS:,}. Ask for a larger eps or "
                "for a size, or use fewer columns."
            )
        return exact

    def _exact_for_any_totals(self) -> Choice | None:
        """Applies if the error's scale is not known yet, as for relative queries in a stream."""
        return self._exact(minimal=False) if self.objective._needs_totals() else None

    def _given_if_few(self, most: int) -> Choice | None:
        """Applies if solving, which is dear, could save the nodes above little."""
        return self._given if len(self._given) <= most else None

    def _solved_quickly(self, eps: float, size: int | None, sample: Choice) -> Choice | None:
        """Applies if a small pool meets eps, or the root will stop at its size anyway."""
        pool_size = min(_INNER_POOL, self._pool_size)
        suits = min(4 * self._exact_size, pool_size) <= len(sample) <= pool_size
        pool = sample if suits else self._sample(pool_size, self.sample_weights)
        search = Search(self.geometry, self.block, pool.rows)
        most = min(len(self._given) // 2, max(_CHEAP_EXACT, self._exact_size // 2), MOST_ROWS)
        if search.reach(eps, min(most, 2 * (size or most)), may_give_up=True):
            return search.choice
        return sample if size is not None and 2 * size <= most else None

    def _exact_if_given(self, goal: Goal, size: int) -> Choice | None:
        """Applies if the children's rows are exact, and the size has room for them."""
        sought = goal.seeks_exact and self._fallback_size <= size
        exact = sought and self._given_error <= self.geometry.rounding
        return self._exact(minimal=True) if exact else None

    def _solved_to_eps(self, goal: Goal, size: int) -> Choice | None:
        """Applies if eps can be met within the size."""
        pool_size = max(self._pool_size, 3 * min(goal.size or 0, 2048))
        pool = self._sample(pool_size, self.sample_weights)
        search = self._search = Search(self.geometry, self.block, pool.rows)
        if not goal.eps:
            return None
        most = min(size, MOST_ROWS)
        assured = most < self._fallback_size <= size and self._passes(self._given, goal.eps)
        if search.reach(goal.eps, most, sparing=True, may_give_up=assured):
            return search.fewest(goal.eps)
        return (self._thinned(goal.eps, most) or self._exact(minimal=True)) if assured else None

    def _solved_to_size(self, goal: Goal, size: int) -> Choice:
        most = min(size, MOST_ROWS)
        self._search.fill(most)
        options = [self._search.best(most)]
        if options[0][1] > (ROUNDING if goal.eps is None else goal.eps):
            if self._fallback_size <= size and self._given_error < options[0][1]:
                return self._exact(minimal=True)
            if size > most:
                options.append(self._judged(self._sample(size, self.weights)))
        return min(options, key=lambda option: option[1])[0]

    @cached_property
    def geometry(self) -> Geometry:
        return self.objective._geometry(self.moments)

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
        fractions = weights / weights.sum()
        rows = np.flatnonzero(fractions)
        return Choice(rows, fractions[rows])

    @cached_property
    def _given_error(self) -> float:
        return self._judged(self._given)[1]

    @cached_property
    def _scores(self) -> Floats:
        return self.objective._scores(self.block, self.moments, self.distances)

    @property
    def _pool_size(self) -> int:
        return fewer_if_wide(_ROOT_POOL, self.block.shape[1], least=256)

    def _sample(self, count: int, sample_weights: Floats | None) -> Choice:
        if self.block.shape[0] <= count:
            sample_weights = (
                np.ones(self.block.shape[0]) if sample_weights is None else sample_weights
            )
            return Choice.of(np.flatnonzero(sample_weights), sample_weights[sample_weights > 0])
        if sample_weights is None:
            return Choice.of(*systematic(self._scores, count))
        rows, factors = systematic(self._scores * (sample_weights / self.moments.weight), count)
        return Choice.of(rows, factors * sample_weights[rows])

    def _thinned(self, eps: float, count: int) -> Choice | None:
        """For more rows than the solver can take: a sample above `count` that meets `eps`."""
        while (count := 2 * count) < self._fallback_size:
            if self._passes(sample := self._sample(count, self.weights), eps):
                return sample
        return None

    def _exact(self, *, minimal: bool) -> Choice:
        """The given weights' own moments, on fewer rows where that can be had."""
        rows, fractions = self._given.rows, self._given.fractions
        summands = self.objective._summands(self.moments)
        if summands.size <= MOST_SUMMANDS:
            rows, fractions = recombine(self.block, rows, fractions, summands)
        if minimal or summands.size > MOST_SUMMANDS:
            kept, fractions = distinct(self.block.take(rows), fractions)
            rows = rows[kept]
        if minimal:
            rows, fractions = drop_dependent(self.block, rows, fractions, summands)
        return Choice.of(rows, fractions)

    def _passes(self, choice: Choice, eps: float) -> bool:
        return self.geometry.check(self.block.take(choice.rows), choice.fractions, eps) <= eps

    def _judged(self, choice: Choice) -> tuple[Choice, float]:
        return choice, self.geometry.error(self.block.take(choice.rows), choice.fractions)
