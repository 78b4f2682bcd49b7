"""The mean of the rows."""

from dataclasses import dataclass

import numpy as np

from dcoreset._blocks.block import Floats
from dcoreset._moments.moments import Moments
from dcoreset._objectives.shared.polynomial import LinearSummands, linear_kernel
from dcoreset._solver.geometry import Geometry, Kernel, Summands
from dcoreset._tree.objective import MomentObjective


@dataclass(frozen=True)
class MeanGeometry(Geometry):
    """The squared distance between the means, with columns measured in `unit`."""

    moments: Moments
    unit: Floats | float

    def features(self, rows: Floats) -> Floats:
        centred = self.moments.centre(rows)
        centred /= self.unit
        return centred

    def kernel(self, rows: Floats) -> Kernel:
        return linear_kernel(self.features(rows))

    def error(self, rows: Floats, fractions: Floats) -> float:
        if not np.any(self.unit):
            return np.inf if (fractions @ self.moments.centre(rows)).any() else 0.0
        shift = fractions @ self.features(rows) / fractions.sum()
        return float(shift @ shift)


@dataclass(frozen=True)
class Mean(MomentObjective):
    """Keep the mean.

    The error is ‖μ' − μ‖² / σ², where μ and μ' are the means of the data and of the coreset, and
    σ² is the data's mean squared distance to μ.
    """

    _name = "mean"

    def _meaning(self, error: float) -> str:
        return f"The squared distance from its mean to the data's is {error:.3g} of the variance."

    def _geometry(self, moments: Moments) -> MeanGeometry:
        return MeanGeometry(moments, moments.spread)

    def _summands(self, moments: Moments) -> Summands:
        return LinearSummands(self._geometry(moments).features, len(moments.origin))

    def _exact_size(self, n_features: int) -> int:
        return n_features + 1
