"""Fully corrective Frank-Wolfe in a kernel's feature space."""

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from dcoreset._blocks.block import Floats, Ints
from dcoreset._solver.geometry import Kernel

_DEPENDENT = 1e-11  # a row with less of its squared length outside the span adds only rounding
_SHORTLIST = 32
_SHORTLIST_FROM = 400
_NEARLY_BEST = 0.7


class ActiveSet:
    """Rows of a pool with the positive weights that bring their sum nearest to the target.

    It keeps an orthonormal basis of the chosen rows' span, with every pool row's coordinates in
    it. So the exact gain of adding any row, and the exact loss of dropping any, are at hand
    (orthogonal least squares), and a step is a few matrix-vector products.
    """

    def __init__(self, kernel: Kernel, start: Ints | None = None) -> None:
        self._kernel = kernel
        self._floor = _DEPENDENT * kernel.diagonal
        self._outside = kernel.diagonal.copy()  # squared length outside the span
        self._slope = kernel.target.copy()  # inner product with the residual
        self._members = np.empty(0, dtype=np.int64)
        self._coordinates = np.empty((0, len(self._slope)))  # basis vector x pool row
        self._inverse = np.empty((0, 0))  # of the members' coordinates
        self._target = np.empty(0)  # its coordinates
        # Some rows' inner products with all, less the part inside the span.
        self._shortlist = np.empty(0, dtype=np.int64)
        self._remainders = np.empty((0, len(self._slope)))
        self.size = 0
        self.weights: Floats = np.empty(0)
        if start is not None and len(start):
            self._begin_with(start)

    @property
    def rows(self) -> Ints:
        return self._members[: self.size].copy()

    @property
    def residual(self) -> float:
        """The distance from the weighted sum to the target."""
        reached = self._target[: self.size]
        return float(np.sqrt(max(self._kernel.energy - float(reached @ reached), 0.0)))

    def promising(self, count: int) -> Ints:
        """`count` increasing rows: the members, and those that would lower the residual most."""
        promise = self._slope / np.sqrt(np.maximum(self._outside, self._floor))
        promise[self.rows] = np.inf
        return np.sort(np.argsort(-promise, kind="stable")[:count])

    def grow(self) -> bool:
        """Add the row that lowers the residual most. False if none does."""
        gain = np.maximum(self._slope, 0)
        gain *= gain
        gain /= np.maximum(self._outside, self._floor)
        gain[self._outside <= self._floor] = 0
        row = int(gain.argmax())
        if not gain[row] > 1e-16 * self._kernel.energy:
            return False
        before = self.residual
        if self.size + self._kernel.cost >= _SHORTLIST_FROM:
            row = self._from_shortlist(gain, gain[row])
        self._add(row)
        self._settle(np.append(self.weights, 0.0))
        return self.residual < before

    def shrink(self) -> None:
        """Drop the row whose loss raises the residual least."""
        inverse = self._inverse[: self.size, : self.size]
        member = int((self.weights**2 / np.vecdot(inverse, inverse)).argmin())
        self._settle(self._drop(member, self.weights))

    def _from_shortlist(self, gain: Floats, best: float) -> int:
        """A row that is nearly the best, whose remainder is already worked out.

        With many members or columns, a matrix-vector product waits on memory. One matrix product
        finds the remainders of many promising rows in a few times that.
        """
        if gain[self._shortlist].max(initial=0) < _NEARLY_BEST * best:
            rows = np.sort(np.argsort(-gain, kind="stable")[:_SHORTLIST])
            coordinates = self._coordinates[: self.size]
            self._shortlist, self._remainders = rows, self._kernel.between(rows, self._kernel)
            self._remainders -= coordinates[:, rows].T @ coordinates
        return int(self._shortlist[gain[self._shortlist].argmax()])

    def _turn_remainders(self, direction: Floats, sign: float) -> None:
        """Give the shortlist's remainders a direction that left the span, or take one away."""
        if len(self._shortlist):
            blas.dger(
                sign, direction, direction[self._shortlist], a=self._remainders.T, overwrite_a=1
            )

    def _settle(self, feasible: Floats) -> None:
        """Walk from `feasible` to the best weights, dropping rows at zero (Lawson and Hanson)."""
        while True:
            best = self._inverse[: self.size, : self.size] @ self._target[: self.size]
            blocked = np.flatnonzero(best <= 0)
            if not len(blocked):
                self.weights = best
                return
            steps = feasible[blocked] / (feasible[blocked] - best[blocked] + 1e-300)
            feasible = np.maximum(feasible + steps.min() * (best - feasible), 0)
            feasible = self._drop(int(blocked[steps.argmin()]), feasible)

    def _add(self, row: int) -> None:
        m = self.size
        self._reserve(m + 1)
        inside = self._coordinates[:m, row].copy()
        length = self._outside[row] ** 0.5
        new = self._coordinates[m]
        if len(listed := np.flatnonzero(self._shortlist == row)):
            new[:] = self._remainders[listed[0]]
        else:
            column = self._kernel.between(slice(row, row + 1), self._kernel)[0]
            np.subtract(column, inside @ self._coordinates[:m], out=new)
        new /= length
        self._turn_remainders(new, -1.0)
        self._inverse[:m, m] = self._inverse[:m, :m] @ inside / -length
        self._inverse[m, :m] = 0
        self._inverse[m, m] = 1 / length
        self._target[m] = self._slope[row] / length
        self._slope -= self._target[m] * new
        self._outside -= new * new
        self._outside[row] = 0
        self._members[m] = row
        self.size += 1

    def _drop(self, member: int, weights: Floats) -> Floats:
        """Remove a member, and return `weights` in the members' new order.

        Its line of the inverse is the one direction of the span that no other member needs. A
        Householder reflection makes that the last basis vector, which is then let go.
        """
        m, last = self.size, self.size - 1
        coordinates, inverse, target = self._coordinates[:m], self._inverse[:m], self._target[:m]
        mirror = inverse[member, :m] / np.linalg.norm(inverse[member, :m])
        freed = mirror @ coordinates
        self._slope += (mirror @ target) * freed
        self._outside += freed * freed
        self._turn_remainders(freed, 1.0)

        sign = 1.0 if mirror[last] >= 0 else -1.0
        mirror[last] += sign
        scale = -2 / (mirror @ mirror)
        freed += sign * coordinates[last]
        blas.dger(scale, freed, mirror, a=coordinates.T, overwrite_a=1)
        padded = np.zeros(inverse.shape[1])  # whole lines are contiguous, as BLAS needs them
        padded[:m] = mirror
        blas.dger(scale, padded, inverse[:, :m] @ mirror, a=inverse.T, overwrite_a=1)
        target += scale * (mirror @ target) * mirror

        inverse[member] = inverse[last]
        self._members[member] = self._members[last]
        self.size = last
        weights[member] = weights[last]
        return weights[:last]

    def _begin_with(self, rows: Ints) -> None:
        """Take in many rows at once, by a Cholesky factorization."""
        columns = self._kernel.between(rows, self._kernel)
        lengths = np.sqrt(self._kernel.diagonal[rows])
        cosines = columns[:, rows] / np.outer(lengths, lengths)
        factor, order, m, _ = lapack.dpstrf(cosines, tol=_DEPENDENT, lower=1)
        kept = order[:m] - 1
        lower = np.tril(factor[:m, :m]) * lengths[kept, None]
        inverse = solve_triangular(lower, np.eye(m), lower=True, check_finite=False)
        self._reserve(m)
        self.size = m
        self._members[:m] = rows[kept]
        self._inverse[:m, :m] = inverse.T
        self._target[:m] = inverse @ self._kernel.target[rows[kept]]
        coordinates = np.matmul(inverse, columns[kept], out=self._coordinates[:m])
        self._slope -= self._target[:m] @ coordinates
        self._outside -= np.einsum("ij,ij->j", coordinates, coordinates)
        self._outside[rows[kept]] = 0
        self._settle(np.ones(m))

    def _reserve(self, count: int) -> None:
        if count <= len(self._members):
            return
        m, capacity = self.size, max(64, count + count // 2)
        coordinates = np.empty((capacity, len(self._slope)))
        coordinates[:m] = self._coordinates[:m]
        inverse = np.zeros((capacity, capacity))
        inverse[:m, :m] = self._inverse[:m, :m]
        self._coordinates, self._inverse = coordinates, inverse
        self._members = np.resize(self._members, capacity)
        self._target = np.resize(self._target, capacity)
