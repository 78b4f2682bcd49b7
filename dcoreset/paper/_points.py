"""Sets of vectors, stored or implied, behind the few operations that Algorithms 1 to 3 need.

Algorithm 5 runs those algorithms on a d x d matrix for every row. `OuterProducts` answers for
these matrices from the rows alone, so the n x d² array is never formed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Protocol

import numpy as np

from dcoreset._blocks.block import Floats, Ints


class Points(Protocol):
    """Vectors p_1, ..., p_n."""

    @property
    def max_groups(self) -> int:
        """How many sums of points fit in the memory that the set itself takes."""

    def point(self, index: int) -> Floats: ...

    def take(self, indices: Ints) -> "Points": ...

    def dot(self, vector: Floats) -> Floats:
        """Every point's inner product with `vector`."""

    def dot_point(self, index: int) -> Floats:
        """The same as ``dot(point(index))``, and often cheaper."""

    def squared_norms(self) -> Floats: ...

    def sum(self, weights: Floats) -> Floats:
        """The weighted sum of the points."""

    def group_sums(self, weights: Floats, starts: Ints) -> Floats:
        """The weighted sum of each run of points, from one start to the next."""


# Takes points in the unit ball and a distribution on them; returns a sparse distribution.
Solver = Callable[[Points, Floats], Floats]


@dataclass(frozen=True)
class Rows:
    """The rows of an array."""

    rows: Floats

    @property
    def max_groups(self) -> int:
        return len(self.rows)

    def point(self, index: int) -> Floats:
        return np.asarray(self.rows[index])

    def take(self, indices: Ints) -> "Rows":
        return Rows(self.rows[indices])

    def dot(self, vector: Floats) -> Floats:
        return self.rows @ vector

    def dot_point(self, index: int) -> Floats:
        return np.asarray(self.rows @ self.rows[index])

    def squared_norms(self) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", self.rows, self.rows))

    def sum(self, weights: Floats) -> Floats:
        return weights @ self.rows

    def group_sums(self, weights: Floats, starts: Ints) -> Floats:
        return np.add.reduceat(weights[:, None] * self.rows, starts)

    def lifted(self, mean: Floats, sigma: float, scales: Floats) -> "Rows":
        """The points ``scales[i] * ((p_i − mean) / sigma, 1)``."""
        lifted = np.column_stack([(self.rows - mean) / sigma, np.ones(len(self.rows))])
        lifted *= scales[:, None]
        return Rows(lifted)


class WideRows(Rows):
    """Fewer rows than columns, many of which will be asked for their inner products."""

    def dot_point(self, index: int) -> Floats:
        return np.asarray(self._gram[index])

    @cached_property
    def _gram(self) -> Floats:
        return self.rows @ self.rows.T


@dataclass(frozen=True)
class OuterProducts:
    """The flattened matrices v vᵀ of the rows v of an array, by ⟨v vᵀ, M⟩ = vᵀ M v."""

    rows: Floats

    @property
    def max_groups(self) -> int:
        return len(self.rows) // int(self.rows.shape[1])

    def point(self, index: int) -> Floats:
        return np.outer(self.rows[index], self.rows[index]).ravel()

    def take(self, indices: Ints) -> "OuterProducts":
        return OuterProducts(self.rows[indices])

    def dot(self, vector: Floats) -> Floats:
        matrix = vector.reshape(self.rows.shape[1], -1)
        return np.asarray(np.einsum("ij,ij->i", self.rows @ matrix, self.rows))

    def dot_point(self, index: int) -> Floats:
        return np.asarray((self.rows @ self.rows[index]) ** 2)

    def squared_norms(self) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", self.rows, self.rows) ** 2)

    def sum(self, weights: Floats) -> Floats:
        return ((weights * self.rows.T) @ self.rows).ravel()

    def group_sums(self, weights: Floats, starts: Ints) -> Floats:
        runs = (slice(*ends) for ends in pairwise([*starts, len(weights)]))
        return np.array([OuterProducts(self.rows[run]).sum(weights[run]) for run in runs])

    def lifted(self, mean: Floats, sigma: float, scales: Floats) -> "Lifted":
        """The points ``scales[i] * ((p_i − mean) / sigma, 1)``."""
        return Lifted(self, mean, sigma, scales, self.dot(mean) - mean @ mean / 2)


@dataclass(frozen=True)
class Lifted:
    """The points ``scales[i] * ((p_i − mean) / sigma, 1)``, for p_i in `base`."""

    base: Points
    mean: Floats
    sigma: float
    scales: Floats
    offsets: Floats  # such that ⟨p_i − mean, p_j − mean⟩ = ⟨p_i, p_j⟩ − offsets[i] − offsets[j]

    @property
    def max_groups(self) -> int:
        return self.base.max_groups

    def point(self, index: int) -> Floats:
        moved = (self.base.point(index) - self.mean) / self.sigma
        return np.asarray(self.scales[index] * np.append(moved, 1))

    def take(self, indices: Ints) -> "Lifted":
        base = self.base.take(indices)
        return Lifted(base, self.mean, self.sigma, self.scales[indices], self.offsets[indices])

    def dot(self, vector: Floats) -> Floats:
        products = self.base.dot(vector[:-1]) - self.mean @ vector[:-1]
        return np.asarray(self.scales * (products / self.sigma + vector[-1]))

    def dot_point(self, index: int) -> Floats:
        products = self.base.dot_point(index) - self.offsets - self.offsets[index]
        return np.asarray(self.scales[index] * self.scales * (products / self.sigma**2 + 1))

    def squared_norms(self) -> Floats:
        distances = self.base.squared_norms() - 2 * self.offsets
        return self.scales**2 * (distances / self.sigma**2 + 1)

    def sum(self, weights: Floats) -> Floats:
        return np.asarray(self.group_sums(weights, np.zeros(1, np.int64))[0])

    def group_sums(self, weights: Floats, starts: Ints) -> Floats:
        scaled = weights * self.scales
        totals = np.add.reduceat(scaled, starts)
        sums = self.base.group_sums(scaled, starts) - np.outer(totals, self.mean)
        return np.column_stack([sums / self.sigma, totals])


def squared_distances(points: Points, target: Floats) -> Floats:
    return np.maximum(points.squared_norms() - 2 * points.dot(target) + target @ target, 0)
