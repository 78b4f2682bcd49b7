"""Gaussian kernel density."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from dcoreset._blocks.block import Floats, Ints, squared_norms
from dcoreset._solver.geometry import Geometry, Kernel
from dcoreset._tree.objective import PairwiseObjective

# Added to the kernel, a constant makes the solver's weights sum to nearly one by themselves.
_CONSTANT = 1.0
_STRIP = 64


def _gaussian(left: Floats, right: Floats, norms: Floats) -> Floats:
    """The kernel between rows measured in bandwidths; `norms` are those of `right`, squared."""
    own = squared_norms(left)
    if own.max() < 1e3:
        exponent = left @ right.T
        exponent -= 0.5 * norms
        exponent -= 0.5 * own[:, None]
    else:  # so far out, expanding the square would cancel digits
        exponent = -0.5 * cdist(left, right, "sqeuclidean")
    np.maximum(exponent, -100, out=exponent)  # underflow is slow
    return np.exp(exponent, out=exponent)


def _density(at: Floats, rows: Floats, fractions: Floats) -> Floats:
    norms = squared_norms(rows)
    strips = range(0, len(at), _STRIP)
    return np.concatenate([_gaussian(at[i : i + _STRIP], rows, norms) @ fractions for i in strips])


@dataclass(frozen=True)
class GaussianKernel:
    points: Floats
    norms: Floats
    diagonal: Floats
    target: Floats
    energy: float

    @property
    def cost(self) -> int:
        return int(self.points.shape[1])

    def between(self, rows: Ints | slice, other: Self) -> Floats:
        return _gaussian(self.points[rows], other.points, other.norms) + _CONSTANT


@dataclass(frozen=True)
class DensityGeometry(Geometry):
    rows: Floats
    fractions: Floats
    bandwidth: float

    @cached_property
    def _origin(self) -> Floats:
        return np.median(self.rows, axis=0)

    @cached_property
    def _points(self) -> Floats:
        return self._scaled(self.rows)

    @cached_property
    def _own_density(self) -> Floats:
        """The density at each row, from one triangle of the symmetric kernel matrix."""
        points, norms = self._points, squared_norms(self._points)
        density = np.zeros(len(points))
        for start in range(0, len(points), _STRIP):
            stop = start + _STRIP
            strip = _gaussian(points[start:stop], points[start:], norms[start:])
            density[start:stop] += strip @ self.fractions[start:]
            density[stop:] += self.fractions[start:stop] @ strip[:, _STRIP:]
        return density

    @property
    def rounding(self) -> float:
        return 1e-7

    def _scaled(self, rows: Floats) -> Floats:
        return (rows - self._origin) / self.bandwidth

    def kernel(self, rows: Floats) -> Kernel:
        points = self._scaled(rows)
        own = np.array_equal(rows, self.rows)
        target = self._own_density if own else _density(points, self._points, self.fractions)
        energy = float(self.fractions @ self._own_density) + _CONSTANT
        diagonal = np.full(len(rows), 1 + _CONSTANT)
        return GaussianKernel(points, squared_norms(points), diagonal, target + _CONSTANT, energy)

    def error(self, rows: Floats, fractions: Floats) -> float:
        points, fractions = self._scaled(rows), fractions / fractions.sum()
        cross = fractions @ _density(points, self._points, self.fractions)
        squared = self.fractions @ self._own_density - 2 * cross
        squared += fractions @ _density(points, points, fractions)
        return float((max(squared, 0) + 1e-15) ** 0.5)  # the three terms cancel to their rounding


@dataclass(frozen=True)
class KDE(PairwiseObjective):
    """Keep the mean of the kernel ``exp(-‖x - y‖² / (2 * bandwidth²))`` at every point x.

    The error is an upper bound on the distance between the kernel means (MMD) of the coreset and
    the data, and so on the gap between the two at any point.

    Parameters
    ----------
    bandwidth : float
        Positive, in the units of the columns.
    """

    bandwidth: float
    _name = "kde"

    def __post_init__(self) -> None:
        if isinstance(self.bandwidth, bool) or not isinstance(self.bandwidth, Real):
            raise TypeError(f"bandwidth must be a number, not {self.bandwidth!r}.")
        object.__setattr__(self, "bandwidth", float(self.bandwidth))
        if not 0 < self.bandwidth < np.inf:
            raise ValueError(f"bandwidth must be positive and finite, not {self.bandwidth}.")

    def _meaning(self, error: float) -> str:
        return f"At every point, its kernel mean is within {error:.3g} of the data's."

    def _geometry(self, rows: Floats, fractions: Floats) -> Geometry:
        return DensityGeometry(rows, fractions, self.bandwidth)
