"""The sum of squared distances to any one centre."""

from dataclasses import dataclass

import numpy as np

from dcoreset._blocks.block import Floats, squared_norms
from dcoreset._moments.moments import Moments
from dcoreset._objectives.shared.certificate import worst_over_centres
from dcoreset._objectives.shared.polynomial import LinearSummands, linear_kernel
from dcoreset._objectives.shared.wording import within
from dcoreset._solver.geometry import Geometry, Kernel, Summands
from dcoreset._tree.objective import MomentObjective


@dataclass(frozen=True)
class OneMeanGeometry(Geometry):
    moments: Moments

    def features(self, rows: Floats) -> Floats:
        scaled = self.moments.centre(rows) / self.moments.spread
        return np.column_stack([scaled, squared_norms(scaled) - 1])

    def kernel(self, rows: Floats) -> Kernel:
        return linear_kernel(self.features(rows))

    def error(self, rows: Floats, fractions: Floats) -> float:
        surplus = float(fractions.sum() - 1)
        if self.moments.spread == 0:
            return np.inf if self.moments.centre(rows).any() else abs(surplus)
        sums = fractions @ self.features(rows)
        return worst_over_centres(sums[-1] + surplus, float(np.linalg.norm(sums[:-1])), surplus)


@dataclass(frozen=True)
class OneMean(MomentObjective):
    """Keep the sum of squared distances to every centre.

    The error is the largest ``abs(cost' / cost - 1)`` over all centres.
    """

    _name = "one-mean"

    def _meaning(self, error: float) -> str:
        return f"For every centre, its sum of squared distances is {within(error)}."

    def _geometry(self, moments: Moments) -> OneMeanGeometry:
        return OneMeanGeometry(moments)

    def _summands(self, moments: Moments) -> Summands:
        return LinearSummands(self._geometry(moments).features, len(moments.origin) + 1)

    def _exact_size(self, n_features: int) -> int:
        return n_features + 2
