"""Algorithm 1: Frank-Wolfe for the mean of points in the unit ball."""

import numpy as np
from numpy.typing import ArrayLike

from dcoreset._blocks.block import Floats, Ints
from dcoreset.paper._input import checked_fraction, weighted_set
from dcoreset.paper._points import Points, Rows, squared_distances

# A squared error of the mean that is all rounding. A smaller eps is taken as this one.
ROUNDING = 1e-30


def frank_wolfe(
    points: ArrayLike, eps: float, weights: ArrayLike | None = None
) -> tuple[Ints, Floats]:
    """Approximate the mean of points in the unit ball by few of them (Algorithm 1).

    Takes O(n d / eps) time.

    Parameters
    ----------
    points : array_like of shape (n, d)
        Rows of norm at most 1.
    eps : float
        The squared distance allowed between the two weighted means, above 0 and below 1.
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
    The paper's listing returns inside its loop, where it means after it. Its proof takes the
    squared diameter of the ball as 2, not 4, so this function checks the error after every step,
    and stops as soon as it is at most `eps`. The row count holds nonetheless: the mean lies in the
    points' hull, so every step adds at least 1/4 to the reciprocal of the error.
    """
    eps = checked_fraction("eps", eps)
    given = weighted_set(points, weights, in_unit_ball=True)
    return given.subset(solve(Rows(given.points), given.fractions, eps))


def solve(points: Points, fractions: Floats, eps: float, stop_early: bool = True) -> Floats:
    """A sparse distribution whose mean is within squared distance `eps` of that under `fractions`.

    Without `stop_early` it takes all ``8 / eps`` steps, as in the paper.
    """
    goal = eps if stop_early else 0
    return descend(points, points.sum(fractions), goal, step_limit(eps))[0]


def step_limit(eps: float) -> int:
    return int(8 / max(eps, ROUNDING))


def descend(points: Points, target: Floats, goal: float, n_steps: int) -> tuple[Floats, float]:
    """Minimize ``‖Σ x_i p_i − target‖²`` over distributions x, adding at most one point a step.

    Returns x and its value, after `n_steps` or once the value is at most `goal`.
    """
    distances = squared_distances(points, target)
    best = int(distances.argmin())
    fractions = np.zeros(len(distances))
    fractions[best] = 1
    residual = points.point(best) - target
    error = float(residual @ residual)

    # Half the gradient, ⟨p_i, residual⟩. It is linear in x, so a step only mixes in one column.
    toward_target = points.dot(target)
    gradient = points.dot_point(best) - toward_target

    for _ in range(n_steps - 1):
        if error <= max(goal, ROUNDING):
            break
        best = int(gradient.argmin())
        direction = points.point(best) - target - residual
        descent = -(residual @ direction)
        if descent <= 0:
            break
        step = min(float(descent / (direction @ direction)), 1)
        residual = residual + step * direction
        previous, error = error, float(residual @ residual)
        fractions *= 1 - step
        fractions[best] += step
        if error >= previous:  # the step was lost to rounding
            break
        gradient *= 1 - step
        gradient += step * (points.dot_point(best) - toward_target)
    return fractions, error
