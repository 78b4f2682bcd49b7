"""Choosing a node's rows, for objectives whose error follows from the moments."""

import numpy as np

from dcoreset._blocks.block import Floats
from dcoreset._blocks.matrix import Matrix
from dcoreset._selection import inner, root
from dcoreset._selection.candidates import Kept, Outcome, Verdict
from dcoreset._selection.fitter import Fitter
from dcoreset._solver.geometry import Choice


class Fitting(Fitter):
    def inner(self) -> Kept | None:
        place = self.node.place
        if place.measuring:  # the moments alone judge any rows
            return None
        if one := self._one_row():
            return Kept(one, one, 0.0)
        return inner.select(self, place.goal, place.sample_size, place.n_peers)

    def root(self) -> Outcome:
        one = self._one_row()
        choice, error = (one, self.error(one)) if one else root.select(self, self.node.place.goal)
        resolved = self.geometry.resolves(self.node.block)
        return Outcome(
            choice, Verdict(0, error, self.geometry.rounding, self.is_truncated, resolved)
        )

    def judge(self, rows: Matrix, fractions: Floats) -> Verdict:
        error = self.geometry.error(rows, fractions)
        least = self.geometry.least_error(rows, fractions)
        rounding = self.geometry.rounding
        return Verdict(error if least is None else least, error, rounding, self.is_truncated)

    def _one_row(self) -> Choice | None:
        """Applies if all rows are equal."""
        return None if self.moments.spread else Choice(self.given.rows[:1], np.ones(1))
