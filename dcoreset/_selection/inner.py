"""The strategies of a node below the root, which must stay cheap: there are many such nodes.

It passes up a sample, for the root to choose from. Given an eps, it also passes up rows that meet
it, so that the root can always fall back on them. With many columns that is dear and seldom needed,
so a hopeful pass leaves it out. Each strategy returns None where it does not apply.
"""

import numpy as np

from dcoreset._blocks.matrix import n_bytes
from dcoreset._blocks.sampling import fewer_if_wide, spaced
from dcoreset._selection.candidates import Kept
from dcoreset._selection.fitter import Fitter
from dcoreset._selection.goal import Goal
from dcoreset._solver.caratheodory import MOST_SUMMANDS
from dcoreset._solver.geometry import Choice
from dcoreset._solver.search import HASTY, SOLVER_ROWS

_CHEAP_EXACT = 256  # up to this many rows, an exact coreset costs about what reading a leaf does
_POOL = 2048  # rows that a node solves on: a quarter of the root's, as it need not be sparing
_LEAST_SAMPLE = 32  # of a node, however wide its rows
_LEVEL_ROWS = 1024  # sampled by a whole level, even if they are 64 times as wide as is usual
_SAMPLED_PER_ROW = 8  # in a whole level, for each row of the size asked for
# With many columns, solving and certifying cost far more than carrying rows up.
_DEAR_COLUMNS = 128
_LEVEL_BYTES, _NODE_BYTES = 2**26, 2**24  # carried by a level, and by a node that must meet eps


def select(fitter: Fitter, goal: Goal, sample_size: int, n_peers: int) -> Kept:
    node = fitter.node
    if exact := _exact_if_sought(fitter, goal, alone=n_peers == 1):
        return Kept(exact, fitter.sample(_CHEAP_EXACT), node.bound)
    least = max(
        _LEAST_SAMPLE, fewer_if_wide(_LEVEL_ROWS, node.row_values // 64 + 1, least=1) // n_peers
    )
    for_size = sampled_for(goal, fitter.exact_size, n_peers)
    count = max(fewer_if_wide(sample_size, node.row_values, least=least), for_size)
    if goal.eps is None or goal.seeks_exact:
        return _sampled(fitter, count)
    dear = node.block.shape[1] >= _DEAR_COLUMNS
    if dear and goal.hopeful:
        return _sampled(fitter, max(count, _rows_in(fitter, _LEVEL_BYTES // n_peers)))

    carries = dear or (n_peers == 1 and fitter.moments.scatter)
    carried = _rows_in(fitter, max(_NODE_BYTES, _LEVEL_BYTES // n_peers)) if carries else 0
    return _within(fitter, goal.eps, goal.size, count, max(count, carried))


def sampled_for(goal: Goal, exact_size: int, n_peers: int = 1) -> int:
    """The rows that a node must pass up, for the root to have a choice at the size asked for."""
    return min(goal.size or 0, 4 * exact_size) * max(1, _SAMPLED_PER_ROW // n_peers)


def _sampled(fitter: Fitter, count: int) -> Kept:
    """Promises no error, unless all rows fit."""
    sample = fitter.sample(count)
    if given := _given_if_few(fitter, count):
        return Kept(given, sample, fitter.node.bound)
    return Kept(sample, sample, np.inf)


def _within(fitter: Fitter, eps: float, size: int | None, count: int, carried: int) -> Kept:
    """Rows that meet eps, beside a sample of `count`. Up to `carried` are not worth reducing."""
    node = fitter.node
    if given := _exact_for_any_totals(fitter) or _given_if_few(fitter, carried):
        return Kept(given, fitter.sample(max(count, len(given))), node.bound)
    # With the whole covariance, certifying a large sample is cheaper than finding a small coreset.
    sample = fitter.sample(carried if fitter.moments.scatter and not fitter.is_truncated else count)
    certified = (
        _sample_if_it_passes(fitter, eps, sample)
        or _solved(fitter, eps, size)
        or _larger_sample(fitter, eps, size, len(sample))
    )
    if certified:
        return Kept(certified, sample, eps)
    if size and _solver_rows(fitter) >= 2 * size:  # the root will stop at its size too
        return Kept(sample, sample, np.inf)
    return Kept(fitter.exact(minimal=False), sample, node.bound)


def _exact_if_sought(fitter: Fitter, goal: Goal, *, alone: bool) -> Choice | None:
    """Applies if it fits the size, and is asked for, cheap, or `alone` on its level."""
    dearest = np.inf if goal.eps is not None else MOST_SUMMANDS if alone else _CHEAP_EXACT
    if not goal.seeks_exact or fitter.exact_size > min(dearest, goal.size or np.inf):
        return None
    exact = fitter.exact(minimal=False)
    if len(exact) > fitter.exact_size:
        raise ValueError(
            f"An exact coreset of this table needs up to {fitter.exact_size:,} rows, and "
            f"dcoreset finds those of at most {MOST_SUMMANDS:,}. Ask for a larger eps or "
            "for a size, or use fewer columns."
        )
    return exact


def _exact_for_any_totals(fitter: Fitter) -> Choice | None:
    """Applies if the error's scale is not known yet, as for relative queries in a stream."""
    return fitter.exact(minimal=False) if fitter.objective._needs_totals else None


def _given_if_few(fitter: Fitter, most: int) -> Choice | None:
    """Applies if solving could save the nodes above little."""
    return fitter.given if fitter.n_given <= most else None


def _sample_if_it_passes(fitter: Fitter, eps: float, sample: Choice) -> Choice | None:
    return sample if fitter.passes(sample, eps) else None


def _solved(fitter: Fitter, eps: float, size: int | None) -> Choice | None:
    """Applies if a small pool soon meets eps."""
    pool_size = min(fewer_if_wide(_POOL, fitter.node.row_values, least=256), 16 * fitter.exact_size)
    search, most = fitter.search(pool_size, HASTY), _solver_rows(fitter)
    reached = search.reach(eps, min(most, 2 * (size or most)), may_give_up=True)
    return search.choice if reached else None


def _larger_sample(fitter: Fitter, eps: float, size: int | None, count: int) -> Choice | None:
    """Applies if eps takes more rows than the solver would choose, but far fewer than all."""
    if fitter.is_truncated or (size and _solver_rows(fitter) >= 2 * size):
        return None
    while (count := 2 * count) < fitter.fallback_size:
        if fitter.passes(sample := fitter.sample(count, fitter.node.weights), eps):
            return sample
    return None


def _solver_rows(fitter: Fitter) -> int:
    """Solving for more rows than this would save too few."""
    return max(1, min(fitter.n_given // 2, max(_CHEAP_EXACT, fitter.exact_size // 2), SOLVER_ROWS))


def _rows_in(fitter: Fitter, room: int) -> int:
    """How many of the node's rows fit in so many bytes."""
    block = fitter.node.block
    some = block.stored(spaced(block.shape[0], 16))
    return int(room * some.shape[0] / n_bytes(some))
