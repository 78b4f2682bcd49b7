"""Greedy non-negative least squares in a kernel's feature space, a batch of rows at a time.

The members are the rows chosen so far. Their weights bring their sum as near to the target as
positive weights can, and what is left is the residual. One round of growth is a few matrix
products:

1. Price the pool: a row's slope is its inner product with the residual.
2. Shortlist the steepest rows, and project them off the members.
3. Pick greedily among what is left of them, so that no two picks do the same job.
4. Refit all weights, and drop the members whose weight reaches zero.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

from dcoreset._blocks.block import Floats, Ints, spans
from dcoreset._solver.geometry import Kernel
from dcoreset._system.heartbeat import beat

_DEPENDENT = 1e-11  # a row with less of its squared length outside the span adds only rounding
_NOISE = 200  # roundings, below which a float32 kernel's slopes and remainders mean nothing
_SHORTLISTED, _FINALISTS = 6, 3  # rows for each one to be picked, before and after projecting
_LEAST_FINALISTS = 32  # fewer would save no time
_FREE_WORK = 1e7  # multiplications that take about as long as the Python of one round
_LINES_AT_ONCE = 256  # of the kernel matrix, which bounds the temporaries


class ActiveSet:
    def __init__(self, kernel: Kernel, target: Floats, rows: Ints, weights: Floats) -> None:
        """Begin with these rows of the kernel, and refit their positive weights to `target`."""
        self._kernel, self._target = kernel, target
        dtype = np.float32 if kernel.is_rough else np.float64
        self._lines = np.empty((0, len(kernel)), dtype)  # each member's products with the pool
        self._lower = np.empty((0, 0))  # the Cholesky factor of those among the members
        self.rows, self.weights = rows[:0], weights[:0]
        if len(rows):
            self._add(rows, weights)

    @property
    def gain(self) -> float:
        """The target's squared length, less the residual's."""
        return float(self.weights @ self._target[self.rows])

    def grow(self, count: int) -> bool:
        """Add up to `count` rows, which may displace others. False if none lowers the residual."""
        before, picked = self.gain, self._pick(count)
        if len(picked):
            self._add(picked, np.zeros(len(picked)))
        return self.gain > before

    def shrink(self, size: int) -> None:
        """Drop the rows whose loss raises the residual least, until `size` are left."""
        self._settle(size)

    def retarget(self, target: Floats) -> None:
        self._target = target
        self._settle(len(self.rows))

    def _pick(self, count: int) -> Ints:
        kernel, size = self._kernel, len(self.rows)
        slope = self._target - self.weights.astype(self._lines.dtype) @ self._lines[:size]
        slope[self.rows] = 0
        promise = slope / np.sqrt(kernel.diagonal)
        noise = _NOISE * kernel.precision
        length = max(_SHORTLISTED * count, int(_FREE_WORK / (size + 16) ** 2))
        rows = best_of(promise, length, above=noise * kernel.energy**0.5)

        inside = self._lines[:size].take(rows, axis=1).T.astype(np.float64, copy=False)
        if size and len(rows):
            inside = blas.dtrsm(1, self._lower, inside, side=1, lower=1, trans_a=1, overwrite_b=1)
        outside = kernel.diagonal[rows] - np.einsum("ij,ij->i", inside, inside)
        floor = max(_DEPENDENT, noise) * kernel.diagonal[rows]
        gains = (outside > floor) * slope[rows] ** 2 / np.maximum(outside, floor)
        least_gain = 1e-16 * kernel.energy  # the rounding of the target's squared length
        best = best_of(gains, max(_FINALISTS * count, _LEAST_FINALISTS), above=least_gain)
        if count == 1 or len(best) < 2:
            return rows[best[:1]]

        beat()
        finalists, inside = kernel[rows[best]], inside[best]
        remainders = finalists.inner(finalists)
        remainders -= inside @ inside.T
        return rows[best][_greedy(remainders, slope[rows[best]], floor[best], least_gain, count)]

    def _add(self, rows: Ints, weights: Floats) -> None:
        size, total = len(self.rows), len(self.rows) + len(rows)
        if total > len(self._lines):
            # Lines that are never used take no memory.
            lines = np.empty((max(64, 2 * total), len(self._kernel)), self._lines.dtype)
            lines[:size] = self._lines[:size]
            self._lines = lines
        for span in spans(len(rows), _LINES_AT_ONCE):
            self._lines[size:][span] = self._kernel[rows[span]].inner(self._kernel)
        self.rows, self.weights = np.append(self.rows, rows), np.append(self.weights, weights)
        self._settle(total)

    def _settle(self, size: int) -> None:
        """Move to the best positive weights on at most `size` of the members."""
        while count := len(self.rows):
            beat()
            gram = self._lines[:count].take(self.rows, axis=1).astype(np.float64, copy=False)
            self._lower, failed = lapack.dpotrf(gram.T, lower=1, overwrite_a=1, clean=0)
            if failed:  # rounding has made this member depend on the earlier ones
                self._keep(np.arange(count) != failed - 1)
                continue
            best = lapack.dpotrs(self._lower, self._target[self.rows], lower=1)[0]
            if best.min() > 0 and count <= size:
                self.weights = best
                return
            inverse = lapack.dpotri(self._lower, lower=1, overwrite_c=1)[0]
            kept, self.weights = _eliminate(inverse, best, self.weights, size)
            self._keep(kept)

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        """The last members fill the gaps, so that few lines move."""
        order = np.arange(np.count_nonzero(kept))
        gaps = np.flatnonzero(~kept[: len(order)])
        order[gaps] = len(order) + np.flatnonzero(kept[len(order) :])
        self._lines[gaps] = self._lines[order[gaps]]
        self.rows, self.weights = self.rows[order], self.weights[order]


def best_of(scores: Floats, count: int, above: float) -> Ints:
    """The places of the `count` highest scores, highest first, as far as they are `above` this.

    Repeated rows tie. One of each is enough and leaves room for others, so the rest come last.
    """
    places = np.flatnonzero(scores > above)
    values = scores[places]
    if len(places) > 8 * count:
        high = np.flatnonzero(values >= np.partition(values, -8 * count)[-8 * count])
        places, values = places[high], values[high]
    order = np.argsort(-values)
    places, values = places[order], values[order]
    repeats = np.concatenate([[False], values[1:] == values[:-1]])
    if not repeats.any():
        return places[:count]
    # Ties go in the order of their places. A stable sort would be several times slower.
    places = np.sort(np.cumsum(~repeats) * len(scores) + places) % len(scores)
    return np.concatenate([places[~repeats], places[repeats]])[:count]


def _greedy(gram: Floats, slope: Floats, floor: Floats, least_gain: float, count: int) -> list[int]:
    """A Cholesky factorization that pivots on the row which lowers the residual most."""
    outside, basis = np.diagonal(gram).copy(), np.empty((count, len(gram)))
    picked: list[int] = []
    for step in range(count):
        promise = (outside > floor) * slope / np.sqrt(np.maximum(outside, floor))
        row = int(promise.argmax())
        if not promise[row] > least_gain**0.5:
            break
        basis[step] = (gram[row] - basis[:step, row] @ basis[:step]) / outside[row] ** 0.5
        slope -= promise[row] * basis[step]
        outside -= basis[step] ** 2
        outside[row] = 0
        picked.append(row)
    return picked


def _eliminate(
    inverse: Floats, best: Floats, feasible: Floats, size: int
) -> tuple[NDArray[np.bool_], Floats]:
    """Drop members until the best weights are positive and at most `size` are left.

    Returns who is kept, and weights that are not negative. `inverse` is the lower triangle of the
    inverse Gram matrix H. Forcing weight j to zero moves the best weights along column j of H, and
    costs best[j]² / H[j, j]. Negative weights go in the order in which a walk from `feasible`
    towards `best` meets them (Lawson and Hanson), so that the residual never grows on that account.
    """
    count = len(best)
    kept, diagonal = np.ones(count, dtype=bool), np.diagonal(inverse).copy()
    updates = np.empty((count, count))  # H has lost the outer product of each line
    for step in range(count):
        if len(blocked := np.flatnonzero(kept & (best <= 0))):
            strides = feasible[blocked] / (feasible[blocked] - best[blocked] + 1e-300)
            feasible = np.maximum(feasible + strides.min() * (best - feasible), 0)
            member = int(blocked[strides.argmin()])
        elif count - step > size:
            feasible = best
            member = int(np.where(kept, best**2 / np.maximum(diagonal, 1e-300), np.inf).argmin())
        else:
            return kept, best
        kept[member] = False
        column = np.concatenate([inverse[member, :member], inverse[member:, member]])
        column -= updates[:step, member] @ updates[:step]
        if not column[member] > _DEPENDENT * inverse[member, member]:
            break  # rounding has won; the caller factors afresh
        best = best - column * (best[member] / column[member])
        updates[step] = column / column[member] ** 0.5
        diagonal -= updates[step] ** 2
    return kept, np.maximum(feasible, 0)
