"""Choosing a node's rows, for objectives whose error follows from the moments."""

import numpy as np

from dcoreset._blocks.block import Floats
from dcoreset._blocks.matrix import Matrix
from dcoreset._selection import inner, root
from dcoreset._selection.candidates import Kept, Verdict
from dcoreset._selection.fitter import Fitter
from dcoreset._selection.goal import Goal
from dcoreset._solver.geometry import Choice


class Fitting(Fitter):
    def inner(self, goal: Goal, sample_size: int, n_peers: int) -> Kept:
        if one := self._one_row():
            return Kept(one, one, 0.0)
        return inner.select(self, goal, sample_size, n_peers)

    def root(self, goal: Goal) -> tuple[Choice, Verdict]:
        one = self._one_row()
        choice, error = (one, self.error(one)) if one else root.select(self, goal)
        return choice, Verdict(0, error, self.geometry.rounding)

    def judge(self, rows: Matrix, fractions: Floats) -> Verdict:
        error = self.geometry.error(rows, fractions)
        least = self.geometry.least_error(rows, fractions)
        return Verdict(error if least is None else least, error, self.geometry.rounding)

    def resolves(self) -> bool:
        return self.geometry.resolves(self.node.block)

    def _one_row(self) -> Choice | None:
        """Applies if all rows are equal."""
        return None if self.node.moments.spread else Choice(self.given.rows[:1], np.ones(1))
