"""Factors of covariance matrices that keep the digits of their small directions.

A covariance formed in float64 loses every direction whose variance is below 1e-16 of the columns'
own. One huge outlier does that. A factor R, with covariance RᵀR, holds twice as many digits.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dcoreset._blocks.block import Floats, Ints, squared_norms
from dcoreset._system.heartbeat import beat

# A tail with at least this share of the variance has 11 good digits in a plain covariance.
PLAIN_TAIL = 1e-5
_GOOD_PIVOT = PLAIN_TAIL**0.5
_STEP_WORK = 2**35  # multiplications that take up to a second
_EXTRA_AXES = 12  # carried along, they make the wanted ones converge sooner


def covariance_factor(
    covariance: Floats, rows: Callable[[], Iterable[Floats]], rank: int
) -> Floats:
    """A factor of `covariance`, accurate in what lies beyond its `rank` leading directions.

    `rows()` yields fresh arrays whose Gram matrices sum to the covariance. They are read only
    where columns nearly depend on others: the dependent part is subtracted from the rows
    themselves, and what is left is measured at its own scale.
    """
    triangle, order, pivots = _pivoted_cholesky(covariance)
    factor = _unpivot(triangle, order, len(covariance))
    n_good = int(np.count_nonzero(pivots > _GOOD_PIVOT))
    if n_good == len(order):
        return factor
    if rank < n_good and leading_axes(factor, rank)[1].sum() < (1 - PLAIN_TAIL) * np.sum(factor**2):
        return factor

    good, poor = order[:n_good], order[n_good:]
    fit = np.zeros((len(covariance), len(poor)))
    fit[good] = solve_triangular(triangle[:n_good, :n_good], triangle[:n_good, n_good:])
    residual = np.zeros_like(covariance)
    for tile in rows():
        tile[:, poor] -= tile @ fit
        residual += gram(tile)
    triangle, order, _ = _pivoted_cholesky(residual)
    factor = _unpivot(triangle, order, len(covariance))
    factor[:, poor] += factor @ fit
    return factor


def gram(matrix: Floats) -> Floats:
    """MᵀM, in steps short enough that the work can be stopped between them."""
    step = max(1, _STEP_WORK // max(1, matrix.shape[1]) ** 2)
    total: Floats = matrix[:step].T @ matrix[:step]
    for start in range(step, len(matrix), step):
        beat()
        total += matrix[start : start + step].T @ matrix[start : start + step]
    return total


def leading_axes(factor: Floats, k: int, steps: int = 2) -> tuple[Floats, Floats]:
    """Roughly the first `k` principal axes (as columns), and the variance along each.

    A few steps of subspace iteration: far cheaper than an eigendecomposition, and closest to it
    when the leading axes dominate, which is when it matters.
    """
    basis = factor[np.argsort(-squared_norms(factor), kind="stable")[: k + _EXTRA_AXES]].T
    for _ in range(steps):
        beat()
        basis = factor.T @ np.linalg.qr(factor @ _orthonormal(basis))[0]
    basis = _orthonormal(basis)
    _, deviations, turn = np.linalg.svd(factor @ basis, full_matrices=False)
    return basis @ turn[:k].T, deviations[:k] ** 2


def _orthonormal(columns: Floats) -> Floats:
    """Q of a QR decomposition. On a narrow table, `scipy.linalg.qr` is nearly all overhead."""
    room = 64 * columns.shape[1] + 4160  # enough for LAPACK to work in whole blocks
    packed, scales = lapack.dgeqrf(columns, lwork=room)[:2]
    return np.asarray(lapack.dorgqr(packed[:, : len(scales)], scales, lwork=room, overwrite_a=1)[0])


def _pivoted_cholesky(covariance: Floats) -> tuple[Floats, Ints, Floats]:
    """The factor of the varying columns, their order in it, and the pivots at unit variance."""
    varying = np.flatnonzero(np.diagonal(covariance) > 0)
    scale = np.sqrt(np.diagonal(covariance)[varying])
    if len(varying) < len(covariance):
        covariance = covariance[np.ix_(varying, varying)]
    correlation = covariance / scale
    correlation /= scale[:, None]
    beat()
    lower, order, rank, _ = lapack.dpstrf(correlation.T, tol=1e-15, lower=1, overwrite_a=1)
    beat()
    triangle = np.triu(lower.T[:rank])
    pivots = np.diagonal(triangle).copy()
    triangle *= scale[order - 1]
    return triangle, varying[order - 1], pivots


def _unpivot(triangle: Floats, order: Ints, n_columns: int) -> Floats:
    position = np.zeros(n_columns, dtype=np.int64)
    position[order] = np.arange(len(order))
    factor = np.take(triangle, position, axis=1)
    factor[:, np.bincount(order, minlength=n_columns) == 0] = 0
    return factor
