"""The strategies of the root, which spends time to save rows.

Each returns its rows with their error, or None where it does not apply.
"""

import numpy as np

from dcoreset._blocks.sampling import fewer_if_wide
from dcoreset._selection.fitter import Fitter
from dcoreset._selection.goal import Goal
from dcoreset._solver.geometry import ROUNDING, Choice
from dcoreset._solver.search import SOLVER_ROWS, SPARING, Search

_POOL = 8192  # rows to choose from: more lower the error little, and each costs a kernel column

Judged = tuple[Choice, float]


def select(fitter: Fitter, goal: Goal) -> Judged:
    size = goal.size or fitter.node.block.shape[0]
    if goal.seeks_exact and (exact := _given_if_within(fitter, size, None)):
        return exact
    pool_size = fewer_if_wide(_POOL, fitter.node.row_values, least=512)
    search = fitter.search(
        max(pool_size, 0 if goal.eps else SPARING.choices * min(size, SOLVER_ROWS)), SPARING
    )
    if goal.hopeful and goal.eps and not goal.size and fitter.node.bound == np.inf:
        # With little to choose from, a second pass finds fewer rows.
        solved = _solved_to_eps(fitter, search, goal.eps, size // 2 + 1, may_give_up=True)
        return solved or (fitter.given, np.inf)
    return _solved_to_eps(fitter, search, goal.eps, size) or _solved_to_size(fitter, search, size)


def _given_if_within(fitter: Fitter, size: int, error: float | None) -> Judged | None:
    """Applies if the children's rows fit the size, and are within this error, or else exact."""
    if fitter.fallback_size > size:
        return None
    if fitter.given_error > (error or (0 if fitter.is_truncated else fitter.geometry.rounding)):
        return None
    exact = fitter.exact(minimal=True)
    return exact, fitter.given_error if fitter.is_truncated else fitter.error(exact)


def _solved_to_eps(
    fitter: Fitter, search: Search, eps: float | None, size: int, *, may_give_up: bool = False
) -> Judged | None:
    """Applies if eps can be met within the size."""
    if not eps:
        return None
    # Where the children's rows are sure to do, a search for thousands that saves none is cut short.
    assured = SOLVER_ROWS < fitter.fallback_size <= size and fitter.node.bound <= eps
    if search.reach(eps, size, may_give_up=assured or may_give_up):
        choice = search.fewest(eps)
        return choice, fitter.error(choice)
    return _given_if_within(fitter, size, eps)


def _solved_to_size(fitter: Fitter, search: Search, size: int) -> Judged:
    choice = search.best(size)
    error = fitter.error(choice)
    return (error > ROUNDING and _given_if_within(fitter, size, error)) or (choice, error)
