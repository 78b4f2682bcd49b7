"""Algorithm 2: any points, lifted into the unit ball. It serves the mean and the 1-mean."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dcoreset._blocks.block import Floats, Ints
from dcoreset.paper._fast_frank_wolfe import solve_fast
from dcoreset.paper._frank_wolfe import solve
from dcoreset.paper._input import centred, checked_fraction, weighted_set
from dcoreset.paper._points import OuterProducts, Rows, Solver, squared_distances

_NO_SPREAD = 1e-14  # of the squared mean: below it, all points are the same to rounding


def vector_coreset(
    points: ArrayLike, eps: float, weights: ArrayLike | None = None, fast: bool = False
) -> tuple[Ints, Floats]:
    """Approximate the mean of any points, relative to their variance (Algorithm 2).

    Parameters
    ----------
    points : array_like of shape (n, d)
        The rows.
    eps : float
        Above 0 and below 1. With μ and μ' the weighted means of the input and of the result, and
        σ² the input's mean squared distance to μ, ``‖μ' − μ‖² <= eps * σ²``.
    weights : array_like of shape (n,), optional
        The rows' weights, none negative. 1 each by default.
    fast : bool, default False
        Use Algorithm 3 in place of Algorithm 1, for which the paper allows ``2 * eps``.

    Returns
    -------
    indices : ndarray of int64
        At most ``128 / eps`` increasing row numbers.
    weights : ndarray of float64
        Positive, summing to the input's total weight.

    Notes
    -----
    `eps` is that of the theorem, which calls the listing with ``eps / 16``. The listing asks
    for O(1/eps²) entries where it means O(1/eps). Its weights have only roughly the input's sum;
    rescaling them, as is done here, does not move their mean.
    """
    eps = checked_fraction("eps", eps)
    return _coreset(points, weights, partial(solve_fast if fast else solve, eps=eps / 16))


def one_mean_coreset(
    points: ArrayLike, eps: float, weights: ArrayLike | None = None, fast: bool = False
) -> tuple[Ints, Floats]:
    """Approximate the sum of squared distances to every centre (the 1-mean theorem).

    Parameters
    ----------
    points : array_like of shape (n, d)
        The rows.
    eps : float
        Above 0 and below 1. For every centre, the result's weighted sum of squared distances is
        within a factor ``1 ± eps`` of the input's.
    weights : array_like of shape (n,), optional
        The rows' weights, none negative. 1 each by default.
    fast : bool, default False
        Use Algorithm 3 in place of Algorithm 1, with the same bounds.

    Returns
    -------
    indices : ndarray of int64
        At most ``128 / eps²`` increasing row numbers.
    weights : ndarray of float64
        Positive, summing to the input's total weight.

    Notes
    -----
    The paper runs Algorithm 2 to a tolerance of ``(eps / 4)²``. Here it is
    ``(eps / (4 + 2 eps))²``, which pays for rescaling the weights to the input's sum, and half of
    that if `fast`, where the paper's proof settles for twice the error. The row count still holds,
    with room to spare: the lifted points lie on a sphere of radius 1/2 about their mean.
    """
    eps = checked_fraction("eps", eps)
    # A lifted residual of norm r gives a 1-mean error of at most 4r / (1 − 2r) after rescaling.
    tolerance = (eps / (4 + 2 * eps)) ** 2
    return _coreset(points, weights, ball_solver(tolerance, fast))


def ball_solver(eps: float, fast: bool) -> Solver:
    """Algorithm 1 or 3, set to leave a squared error of at most `eps`."""
    return partial(solve_fast, eps=eps / 2) if fast else partial(solve, eps=eps)


def solve_lifted(points: Rows | OuterProducts, fractions: Floats, solver: Solver) -> Floats:
    """The listing of Algorithm 2, from one distribution to a sparse one.

    The points' mean must not be far larger than their spread, or distances lose their digits.
    """
    mean = points.sum(fractions)
    distances = squared_distances(points, mean)
    variance = float(fractions @ distances)
    if variance <= _NO_SPREAD * (mean @ mean):
        sparse = np.zeros(len(fractions))
        sparse[distances.argmin()] = 1
        return sparse

    squared_norms = distances / variance + 1  # of (p_i, 1), where p_i = (q_i − μ) / σ
    lifted = points.lifted(mean, variance**0.5, 1 / squared_norms)
    sparse = solver(lifted, fractions * squared_norms / 2) * 2 / squared_norms
    return np.asarray(sparse / sparse.sum())


def _coreset(points: ArrayLike, weights: ArrayLike | None, solver: Solver) -> tuple[Ints, Floats]:
    given = weighted_set(points, weights)
    rows = Rows(centred(given.points, given.fractions))
    return given.subset(solve_lifted(rows, given.fractions, solver))
