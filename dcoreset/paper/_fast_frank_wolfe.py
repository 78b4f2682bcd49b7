"""Algorithm 3: Frank-Wolfe on the means of groups, to discard most points a group at a time."""

import math

import numpy as np
from numpy.typing import ArrayLike

from dcoreset._blocks.block import Floats, Ints
from dcoreset.paper._frank_wolfe import ROUNDING, descend, step_limit
from dcoreset.paper._input import checked_fraction, weighted_set
from dcoreset.paper._points import Points, Rows, WideRows


def fast_frank_wolfe(
    points: ArrayLike, eps: float, weights: ArrayLike | None = None
) -> tuple[Ints, Floats]:
    """Approximate the mean of points in the unit ball, reading most only once (Algorithm 3).

    Each round cuts the points into ``2 log2(n) / eps`` groups, runs Algorithm 1 on the groups'
    means, and keeps the points of the groups chosen. With no more points than groups, this is
    `frank_wolfe`.

    Parameters
    ----------
    points : array_like of shape (n, d)
        Rows of norm at most 1.
    eps : float
        Above 0 and below 1. The squared distance between the two weighted means is at most
        ``2 * eps``.
    weights : array_like of shape (n,), optional
        The rows' weights, none negative. 1 each by default.

    Returns
    -------
    indices : ndarray of int64
        At most ``8 / eps`` increasing row numbers.
    weights : ndarray of float64
        Positive, summing to the input's total weight.

    Notes
    -----
    In the paper a round may keep four times as many groups as there are, so the recursion need
    not end; here it keeps at most half. The paper also adds up the rounds' squared errors, though
    it is their norms that add. Here every round aims at the mean of the input, so its error is the
    total so far. A round that ends above ``eps / 2`` is undone, and Algorithm 1 finishes from
    there. Size and error therefore always hold, and the paper's running time of
    O(n d + d log(n)² / eps²) holds whenever no round is undone.
    """
    eps = checked_fraction("eps", eps)
    given = weighted_set(points, weights, in_unit_ball=True)
    return given.subset(solve_fast(Rows(given.points), given.fractions, eps))


def solve_fast(points: Points, fractions: Floats, eps: float, stop_early: bool = True) -> Floats:
    """A sparse distribution whose mean is within squared distance ``2 * eps`` of the given one.

    Without `stop_early` every run of Algorithm 1 takes all its steps, as in the paper.
    """
    eps = max(eps, ROUNDING)
    n_points = len(fractions)
    n_rounds = math.ceil(math.log2(n_points))
    n_groups = min(math.ceil(2 * n_rounds / eps), points.max_groups)
    target = points.sum(fractions)
    survivors = np.arange(n_points)
    drift = 0.0  # squared distance from the survivors' mean to the target

    for round_number in range(1, n_rounds + 1):
        if not 2 <= n_groups < len(survivors):
            break
        bounds = np.arange(n_groups + 1) * len(survivors) // n_groups
        totals = np.add.reduceat(fractions, bounds[:-1])
        means = points.group_sums(fractions, bounds[:-1]) / totals[:, None]
        groups = WideRows(means) if means.shape[1] > n_groups else Rows(means)

        goal = eps / 2 * round_number / n_rounds if stop_early else 0
        chosen, error = descend(groups, target, goal, n_groups // 2)
        if error > eps / 2:
            break

        sizes = np.diff(bounds)
        fractions = fractions / np.repeat(totals, sizes) * np.repeat(chosen, sizes)
        kept = np.flatnonzero(fractions)
        points, fractions, survivors, drift = (
            points.take(kept),
            fractions[kept],
            survivors[kept],
            error,
        )

    # What the triangle inequality leaves: at least eps / 2, which 8 / eps steps always reach.
    goal = min(eps, (math.sqrt(2 * eps) - math.sqrt(drift)) ** 2) if stop_early else 0
    sparse = np.zeros(n_points)
    sparse[survivors], _ = descend(points, points.sum(fractions), goal, step_limit(eps))
    return sparse
