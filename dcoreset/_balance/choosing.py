"""How large a pool is, how it is drawn, and the rows of it that meet a size or an error."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcoreset._balance.columns import columns_of
from dcoreset._balance.swaps import balance
from dcoreset._balance.tally import Tally, count
from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.matrix import Matrix, take_columns

# A pool has this many rows for each one that is chosen: the most where that is cheap.
_MOST_CHOICE, _LEAST_CHOICE = 32, 6
_POOL_ROWS, _POOL_VALUES = 2**17, 6_000_000
_MOST_COLUMNS = 2048  # that are balanced; the error is about the others too
_CLOSE = 0.06  # the search for the fewest rows ends when it knows them to this share


def pool_size(size: int, width: int) -> int:
    cheap = min(_POOL_ROWS, _POOL_VALUES // width)
    return max(_LEAST_CHOICE * size, min(_MOST_CHOICE * size, cheap))


def likely_size(eps: float, width: int) -> int:
    """About the rows that `eps` takes if all columns are continuous and unrelated, the worst case.

    Swaps end at a gap that grows as the fourth root of both the rows and the columns. Beyond the
    columns that are balanced, the pool itself must meet eps, as a random sample.
    """
    eps = max(eps, 1e-9)
    by_chance = math.log(200 * width) / (2 * eps**2) / _LEAST_CHOICE
    return math.ceil(by_chance if width > _MOST_COLUMNS else 0.7 * (width / eps**4) ** (1 / 3))


def draw(
    weights: Floats | None, n_rows: int, size: int, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """At most `size` distinct random rows that have weight, and the share that each stands for."""
    if weights is None:
        rows = np.sort(rng.choice(n_rows, min(size, n_rows), replace=False, shuffle=False))
        return rows, np.full(len(rows), 1 / len(rows))
    rows, shares = np.flatnonzero(weights), weights / weights.max()
    if len(rows) > size:
        # Priority sampling (Duffield, Lund and Thorup): light rows all get the same weight.
        priorities = shares[rows] / (1 - rng.random(len(rows)))
        order = np.argpartition(-priorities, size)
        rows, shares = np.sort(rows[order[:size]]), np.maximum(shares, priorities[order[size]])
    return rows, shares[rows] / shares[rows].sum()


def errors(tallies: Sequence[Tally], rows: Matrix, weights: Floats | None) -> tuple[float, float]:
    """The least and the most that the largest gap can be, if the rows' values are among the marks.

    They differ only where a column has more categories than were listed. The most is always true.
    """
    least = most = 0.0
    for tally, column in zip(tallies, columns_of(rows), strict=True):
        own = count(column, weights)
        if (gap := tally.gap(own)) > least:
            most = max(most, gap)
            least = (
                gap if tally.is_ordered else max(least, replace(tally, most=tally.least).gap(own))
            )
    return least, most


def of_size(
    pool: Matrix, weights: Floats, tallies: Sequence[Tally], keep: Ints, size: int, seed: int
) -> Ints:
    """`size` rows of a weighted pool, or all that have weight. `keep` is among them."""
    everything = np.union1d(keep, np.flatnonzero(weights))
    if not len(keep) < size < len(everything):
        return keep if size == len(keep) else everything
    rng = np.random.default_rng(seed)
    rows, shares = draw(weights, len(weights), len(keep) + pool_size(size, len(tallies)), rng)
    offered = np.union1d(keep, rows)
    weights = np.zeros(len(offered))
    weights[offered.searchsorted(rows)] = shares
    if len(offered) < pool.shape[0]:
        pool = pool[offered]
    if len(tallies) > _MOST_COLUMNS:  # a column in which most rows agree has no large gap
        varied = np.sort(np.argsort([one.masses().max() for one in tallies])[:_MOST_COLUMNS])
        pool, tallies = take_columns(pool, varied), [tallies[column] for column in varied]
    return offered[balance(pool, weights, tallies, size, offered.searchsorted(keep), rng)]


def fewest(
    pool: Matrix,
    weights: Floats,
    tallies: Sequence[Tally],
    keep: Ints,
    eps: float,
    size: int | None,
    seed: int,
) -> Ints:
    """About the fewest rows that meet `eps`. Failing that, `size` rows or the best seen."""
    most = min(size or len(weights), len(np.union1d(keep, np.flatnonzero(weights))))
    too_few, enough = max(len(keep), 1) - 1, most + 1
    trial, best, least = likely_size(eps, len(tallies)) // 2, keep, math.inf
    while enough - too_few > (1 if enough > most else max(1, _CLOSE * enough)):
        margin = 0 if enough > most else (enough - too_few) // 4  # so that the range shrinks fast
        trial = min(max(trial, too_few + 1 + margin), enough - 1 - margin)
        rows = of_size(pool, weights, tallies, keep, trial, seed)
        error = errors(tallies, pool[rows], None)[1]
        if error <= eps or (least > eps and (size or error < least)):
            best, least = rows, error
        too_few, enough = (too_few, trial) if error <= eps else (trial, enough)
        if not eps:
            break
        # The error falls a little more slowly than the rows grow. Aim just past eps.
        trial = int(trial * min(error / eps, 8) ** (4 / 3) * (0.97 if error <= eps else 1.05))
    return best
