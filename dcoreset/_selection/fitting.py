"""Choosing a node's rows, for objectives whose error follows from the moments.

The root spends time to save rows. A node below it must stay cheap, as there are many. It passes up
a sample, for the root to choose from. Given an eps, it also passes up rows that meet it, so that
the root can always fall back on them. With many columns that is dear and seldom needed, so a
hopeful pass leaves it out. Each strategy returns None where it does not apply.
"""

import numpy as np

from dcoreset._blocks.block import Floats
from dcoreset._blocks.matrix import Matrix, n_bytes
from dcoreset._blocks.sampling import fewer_if_wide, spaced
from dcoreset._selection.candidates import Kept, Outcome, Verdict
from dcoreset._selection.fitter import Fitter
from dcoreset._selection.goal import Goal, Place
from dcoreset._solver.finishing import redrawn, with_kept
from dcoreset._solver.geometry import ROUNDING, Choice, union
from dcoreset._solver.search import HASTY, SOLVER_ROWS, SPARING, Search

Judged = tuple[Choice, float]  # with its error

# Rows to choose from: more lower the error little, and each costs a column of the kernel.
_ROOT_POOL, _INNER_POOL = 8192, 2048
_CHEAP_EXACT = 256  # up to this many rows, an exact coreset costs about what reading a leaf does
_LEAST_SAMPLE = 32  # of a node, however wide its rows
_LEVEL_ROWS = 1024  # sampled by a whole level, even if they are 64 times as wide as is usual
_SAMPLED_PER_ROW = 8  # in a whole level, for each row of the size asked for
# With many columns, solving and certifying cost far more than carrying rows up.
_DEAR_COLUMNS = 128
_NODE_BYTES = 2**24  # carried by a node that must meet eps, however crowded its level


class Fitting(Fitter):
    """The `Selector` of these objectives."""

    def inner(self) -> Kept | None:
        if self.node.place.measuring:  # the moments alone judge any rows
            return None
        if one := self._one_row():
            one = redrawn(self.node.block, one, self.node.sample_weights)
            return Kept(one, one, 0.0)
        return _below_root(self, self.node.place)

    def root(self) -> Outcome:
        node, goal, one = self.node, self.node.place.goal, self._one_row()
        found = (one, self.error(one)) if one else _at_root(self, goal)
        choice, error = self.given, np.inf  # these stand in until a second pass
        if found:
            choice = redrawn(node.block, found[0], node.sample_weights, node.keep)
            kept = Choice(node.keep, node.keep_fractions)
            choice, error = with_kept(self.geometry, node.block, choice, found[1], kept, goal.eps)
        resolved = self.geometry.resolves(node.block)
        verdict = Verdict(0, error, self.geometry.rounding, self.is_truncated, resolved)
        return Outcome(choice, verdict)

    def judge(self, rows: Matrix, fractions: Floats) -> Verdict:
        error = self.geometry.error(rows, fractions)
        least = self.geometry.least_error(rows, fractions)
        rounding = self.geometry.rounding
        return Verdict(error if least is None else least, error, rounding, self.is_truncated)

    def _one_row(self) -> Choice | None:
        """Applies if all rows are equal: any one will do, and kept ones share its weight."""
        if self.moments.spread:
            return None
        rows = self.node.keep if len(self.node.keep) else self.given.rows[:1]
        return Choice.of(rows, np.ones(len(rows)))


def _at_root(fitter: Fitter, goal: Goal) -> Judged | None:
    """None if the samples of a hopeful pass were not enough."""
    n_kept, size = len(fitter.node.keep), goal.size or fitter.node.block.shape[0]
    if goal.seeks_exact and n_kept and fitter.exact_size <= SOLVER_ROWS:
        size = min(size, n_kept + fitter.exact_size)  # only the solver can make use of kept rows
    elif goal.seeks_exact and (exact := _given_if_within(fitter, size, None)):
        return exact
    pool_size = fewer_if_wide(_ROOT_POOL, fitter.node.row_values, least=512)
    search = fitter.search(
        max(pool_size, 0 if goal.eps else SPARING.choices * min(size, SOLVER_ROWS)), SPARING
    )
    if goal.seeks_exact and n_kept and search.reach(ROUNDING, n_kept) and search.is_exact:
        return search.choice, fitter.error(search.choice)
    if goal.hopeful and goal.eps and not goal.size and fitter.node.bound == np.inf:
        # With little to choose from, a second pass finds fewer rows.
        return _solved_to_eps(fitter, search, goal.eps, (size + n_kept) // 2 + 1, may_give_up=True)
    return _solved_to_eps(fitter, search, goal.eps, size) or _solved_to_size(fitter, search, size)


def _given_if_within(fitter: Fitter, size: int, error: float | None) -> Judged | None:
    """Applies if the children's rows fit the size, and are within this error, or else exact."""
    if fitter.fallback_size > size:
        return None
    if fitter.given_error > (error or (0 if fitter.is_truncated else fitter.geometry.rounding)):
        return None
    exact, keep, own = fitter.exact(minimal=True), fitter.node.keep, fitter.node.keep_fractions
    if len(rows := union(exact.rows, keep)) > size:
        return None
    if not fitter.is_truncated:
        return exact, fitter.error(exact)
    if len(rows) == len(exact) or not (share := 1e-3 * fitter.given_error * own.all()):
        return exact, fitter.given_error
    # A truncated scatter may be unable to confirm the children's bound. But the kept rows cost no
    # more than all the data, so adding a share of them adds at most that share to the error.
    weights = np.bincount(np.append(exact.rows, keep), np.append(exact.fractions, share * own))
    return Choice.of(rows, weights[rows].astype(np.float64)), fitter.given_error + share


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


def _below_root(fitter: Fitter, place: Place) -> Kept:
    node, goal, n_peers = fitter.node, place.goal, place.n_peers
    if exact := _exact_if_sought(fitter, goal, alone=n_peers == 1):
        return Kept(exact, fitter.sample(_CHEAP_EXACT), node.bound)
    least = max(
        _LEAST_SAMPLE, fewer_if_wide(_LEVEL_ROWS, node.row_values // 64 + 1, least=1) // n_peers
    )
    for_size = sampled_for(goal, fitter.exact_size, n_peers)
    count = max(fewer_if_wide(place.sample_size, node.row_values, least=least), for_size)
    if goal.eps is None or goal.seeks_exact:
        return _sampled(fitter, count)
    room = fitter.limits.level_bytes // n_peers
    dear = node.block.shape[1] >= _DEAR_COLUMNS
    if dear and goal.hopeful:
        return _sampled(fitter, max(count, _rows_in(fitter, room)))

    carries = dear or (n_peers == 1 and fitter.moments.scatter)
    carried = _rows_in(fitter, max(_NODE_BYTES, room)) if carries else 0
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
    dearest = (
        np.inf if goal.eps is not None else fitter.limits.exact_rows if alone else _CHEAP_EXACT
    )
    if not goal.seeks_exact or fitter.exact_size > min(dearest, goal.size or np.inf):
        return None
    exact = fitter.exact_from_all_over()
    if len(exact) > fitter.exact_size:
        raise ValueError(
            f"An exact coreset of this table needs up to {fitter.exact_size:,} rows, and "
            f"dcoreset finds those of at most {fitter.limits.exact_rows:,}. Ask for a larger eps "
            "or for a size, or use fewer columns."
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
    pool_size = min(
        fewer_if_wide(_INNER_POOL, fitter.node.row_values, least=256), 16 * fitter.exact_size
    )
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
