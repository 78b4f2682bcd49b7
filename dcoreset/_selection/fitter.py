"""What the strategies share, for objectives whose error follows from the moments."""

from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from dcoreset._blocks.block import Block, Chosen, Floats, Ints
from dcoreset._blocks.sampling import systematic
from dcoreset._moments.moments import Moments
from dcoreset._selection.candidates import Candidates
from dcoreset._solver.caratheodory import MOST_SUMMANDS, distinct, drop_dependent, recombine
from dcoreset._solver.finishing import redrawn
from dcoreset._solver.geometry import Choice, Geometry, Summands
from dcoreset._solver.search import Pace, Search


class Fittable(Protocol):
    """The part of `MomentObjective` that fitting uses. Its methods are documented there."""

    @property
    def _needs_totals(self) -> bool: ...

    def _geometry(self, moments: Moments) -> Geometry: ...

    def _summands(self, moments: Moments) -> Summands | None: ...

    def _exact_size(self, n_features: int) -> int: ...

    def _scores(self, block: Block, moments: Moments, distances: Floats | None) -> Floats: ...


class Limits(NamedTuple):
    exact_rows: int = MOST_SUMMANDS  # of an exact coreset that can be found
    level_bytes: int = 2**26  # of the rows that a whole level carries up, rather than reduce them


USUAL_LIMITS = Limits()


class Fitter:
    """A node's candidates, and the ways to draw from them, reduce them and judge the result."""

    def __init__(
        self, objective: Fittable, node: Candidates[Moments], limits: Limits = USUAL_LIMITS
    ) -> None:
        self.objective, self.node, self.moments, self.limits = objective, node, node.state, limits
        self.is_truncated = self.moments.is_truncated
        self.exact_size = objective._exact_size(node.block.shape[1])

    @cached_property
    def geometry(self) -> Geometry:
        return self.objective._geometry(self.moments)

    @cached_property
    def given(self) -> Choice:
        """The rows and weights that the node was given, which already meet its goal."""
        weights = self.node.weights
        fractions = np.ones(self.node.block.shape[0]) if weights is None else weights
        fractions = fractions / fractions.sum()
        rows = np.flatnonzero(fractions)
        return Choice(rows, fractions[rows])

    @property
    def n_given(self) -> int:
        return self.node.block.shape[0] if self.node.weights is None else len(self.given)

    @cached_property
    def given_error(self) -> float:
        """A truncated scatter can only bound it, and the children's own bounds are as good."""
        return self.node.bound if self.is_truncated else self.error(self.given)

    @property
    def fallback_size(self) -> int:
        """The most rows that `exact` returns."""
        reducible = self.exact_size <= self.limits.exact_rows
        return min(len(self.given), self.exact_size) if reducible else len(self.given)

    def error(self, choice: Choice) -> float:
        return self.geometry.error(self.node.block.stored(choice.rows), choice.fractions)

    def passes(self, choice: Choice, eps: float) -> bool:
        rows = self.node.block.stored(choice.rows)
        return self.geometry.check(rows, choice.fractions, eps).error <= eps

    def search(self, pool_size: int, pace: Pace) -> Search:
        def draw(count: int) -> Ints:
            return self.sample(count).rows

        return Search(self.geometry, self.node.block, draw, pool_size, pace, self.node.keep)

    def sample(self, count: int, weights: Floats | None = None) -> Choice:
        """An importance sample of the rows under these weights, or else their sample weights."""
        weights = self.node.sample_weights if weights is None else weights
        if self.node.block.shape[0] <= count:
            weights = np.ones(self.node.block.shape[0]) if weights is None else weights
            return Choice.of(np.flatnonzero(weights), weights[weights > 0])
        if weights is None:
            return Choice.of(*systematic(self._scores, count))
        rows, factors = systematic(self._scores * (weights / self.moments.weight), count)
        return Choice.of(rows, factors * weights[rows])

    def exact(self, *, minimal: bool) -> Choice:
        """The given weights' own moments, on fewer rows where that can be had."""
        block, rows, fractions = self.node.block, self.given.rows, self.given.fractions
        summands = self.objective._summands(self.moments)
        if summands and summands.size > self.limits.exact_rows:
            summands = None
        if summands:
            rows, fractions = recombine(block, rows, fractions, summands)
        if minimal or not summands:
            kept, fractions = distinct(block.stored(rows), fractions)
            rows = rows[kept]
        if minimal and summands:
            rows, fractions = drop_dependent(block, rows, fractions, summands)
        return Choice.of(rows, fractions)

    def exact_from_all_over(self) -> Choice:
        """For a node below the root, whose sample is too small to hold the twins of these rows."""
        exact, weights = self.exact(minimal=False), self.node.sample_weights
        # Equal rows have equal scores, whose last bits rule out nearly all others at little cost.
        bits, is_chosen = self._scores.view(np.int64).astype(np.uint16), np.zeros(2**16, dtype=bool)
        is_chosen[bits[exact.rows]] = True
        if len(near := np.flatnonzero(is_chosen.take(bits))) == len(exact):
            return exact
        inside = Choice(near.searchsorted(exact.rows), exact.fractions)
        weights = None if weights is None else weights[near]
        inside = redrawn(Chosen(self.node.block, near), inside, weights)
        return Choice(near[inside.rows], inside.fractions)

    @cached_property
    def _scores(self) -> Floats:
        return self.objective._scores(self.node.block, self.moments, self.node.scores)
