"""The search: one row from each cell of the pool, swapped until the gaps are small."""

from collections.abc import Sequence

import numpy as np

from dcoreset._balance.columns import Column, as_reals, columns_of
from dcoreset._balance.costs import Categories, Cost, Cuts, Means, Products
from dcoreset._balance.space import Singles, cells, embedding, leading_axes
from dcoreset._balance.tally import Tally
from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.matrix import Matrix
from dcoreset._system.heartbeat import beat

_MOST_CUTS, _ALL_CUTS = 2000, 50_000  # in one column, and in all of them
_NARROW = 100  # up to this many columns, each gives more coordinates than its rank
_AXES, _CELL_AXES = 40, 24  # along which products are kept, and cells are cut
# Beside the margins' weight of one. More would buy better moments with a larger error.
_MEANS, _PRODUCTS = 0.04, 0.01
_BATCH_ROWS, _BATCH_VALUES = 4096, 800_000  # the most that one round prices
_MOST_SWAPS = 32  # in one round
_ROUNDS, _SWEEPS = 300, 8  # the length of the search: these rounds, and these times round the pool
_LARGE = 0.7  # of the worst gap
_ACROSS = 0.2  # of the rounds, in which rows are offered to other cells than their own


def balance(
    pool: Matrix,
    weights: Floats,
    tallies: Sequence[Tally],
    size: int,
    keep: Ints,
    rng: np.random.Generator,
) -> Ints:
    """`size` distinct rows of a weighted pool, with `keep`, that follow the table's tallies."""
    costs, points = _costs(pool, weights, tallies, size, keep)
    is_free = np.ones(len(weights), bool)
    is_free[keep] = False
    free, n_cells = np.flatnonzero(is_free), size - len(keep)
    options = cells(points, free[_of_equal_weight(weights[free], n_cells, rng)], n_cells, rng)
    options = rng.permuted(options[rng.permutation(n_cells)], axis=1)

    # A heavy row lies in several cells, but only one of them can have it.
    chosen = options[:, 0].copy()
    is_free[chosen] = False
    repeats = np.delete(np.arange(n_cells), np.unique(chosen, return_index=True)[1])
    chosen[repeats] = rng.choice(np.flatnonzero(is_free), len(repeats), replace=False)
    return np.union1d(keep, _search(costs, options, chosen, rng))


def _search(costs: Sequence[Cost], options: Ints, chosen: Ints, rng: np.random.Generator) -> Ints:
    """The best rows seen. `options` has a line of rows for each place of `chosen`."""
    n_cells, width = options.shape
    n_values = sum(cost.pool.shape[1] for cost in costs)
    n_batches = -(-n_cells // max(8, min(_BATCH_ROWS, _BATCH_VALUES // n_values) // width))
    edges = np.linspace(0, n_cells, n_batches + 1).astype(int)
    by_cell = [cost.pool.take(options, axis=0) for cost in costs]  # so that a batch is a slice
    barred = np.zeros(len(costs[0].pool), np.float32)
    barred[chosen] = np.inf
    for cost in costs:
        cost.move(cost.pool[:0], cost.pool[chosen])

    best, least = chosen.copy(), np.inf
    for number in range(min(n_cells // 2, _ROUNDS) + _SWEEPS * n_batches):
        beat()
        worst = max(cost.worst() for cost in costs)
        if worst <= 1.02 * least:  # of two that are about as good, the later has better moments
            best, least = chosen.copy(), min(worst, least)
        batch = slice(edges[number % n_batches], edges[number % n_batches + 1])
        places = np.arange(batch.start, batch.stop)
        if rng.random() < _ACROSS:  # some gaps close only if one cell gives way to another
            places = rng.choice(n_cells, len(places), replace=False)
        prices = barred[options[batch]]
        for cost, rows in zip(costs, by_cell, strict=True):
            cost.reweigh(_LARGE * worst)
            own, offered = cost.pool[chosen[places], None], rows[batch]
            prices += cost.pull(offered) - cost.pull(own) + cost.distance(own, offered)[:, 0]
        offers, prices = options[batch][np.arange(len(places)), prices.argmin(1)], prices.min(1)
        made = _compatible(costs, chosen[places], offers, prices)
        leaving, entering = chosen[places[made]], offers[made]
        for cost in costs:
            cost.move(cost.pool[leaving], cost.pool[entering])
        barred[leaving], barred[entering], chosen[places[made]] = 0, np.inf, entering
    return best


def _compatible(costs: Sequence[Cost], leaving: Ints, entering: Ints, prices: Singles) -> Ints:
    """Some of these swaps that lower the cost also when they are made together."""
    good = np.argsort(prices, kind="stable")[: min(_MOST_SWAPS, np.count_nonzero(prices < 0))]
    if (n := len(good)) < 2:
        return good
    # Swaps that close the same gap overshoot together. Twice the inner product of two swaps'
    # changes, which follows from four distances, is what making one adds to the other's price.
    rows, prices = np.append(leaving[good], entering[good])[None], prices[good]
    apart = np.sum([cost.distance(cost.pool[rows], cost.pool[rows])[0] for cost in costs], axis=0)
    overlaps = apart[:n, n:] + apart[n:, :n] - apart[:n, :n] - apart[n:, n:]
    overlaps[entering[good, None] == entering[good]] = np.inf
    made = []
    while prices[best := prices.argmin()] < 0:
        made.append(best)
        prices += overlaps[best]
    return good[made]


def _of_equal_weight(weights: Floats, n_cells: int, rng: np.random.Generator) -> Ints:
    """As many rows for each cell. Rows repeat by their weight, up to about a cell's worth."""
    for _ in range(8):
        weights = np.minimum(weights, weights.sum() / n_cells)
    count, cumulated = n_cells * -(-len(weights) // n_cells), np.cumsum(weights)
    return cumulated.searchsorted(np.linspace(0, cumulated[-1], 2 * count + 1)[1::2])


def _costs(
    pool: Matrix, weights: Floats, tallies: Sequence[Tally], size: int, keep: Ints
) -> tuple[list[Cost], Singles]:
    """The costs of having chosen `keep` alone, and the pool's points, for the cells."""
    n_cuts = min(2 * size, _MOST_CUTS, _ALL_CUTS // len(tallies))
    is_narrow = len(tallies) <= _NARROW
    margins: dict[type[Cuts | Categories], tuple[list[Ints], list[Floats]]] = {}
    features, numbers = [], []
    for column, tally in zip(columns_of(pool), tallies, strict=True):
        if tally.is_ordered:
            tally = tally.coarse(n_cuts)
        bins, table = tally.locate(column), embedding(tally)
        of_columns, targets = margins.setdefault(Cuts if tally.is_ordered else Categories, ([], []))
        of_columns.append(bins)
        targets.append(_reachable(tally, size, bins, keep))
        if tally.is_ordered and is_narrow:
            # "At most t" is a sum of cosines of the rank, and the rank itself is nearly the first.
            waves = np.arange(2, min(4, len(tally.marks)), dtype=np.float32)
            table = np.hstack([table, np.cos(np.pi * waves * table[:, :1]) * (0.45 / waves)])
        features.append(table.T.take(bins, axis=1))
        if tally.is_ordered and (standard := _standardized(column, tally)) is not None:
            numbers.append(standard)
            features += [0.15 * np.clip(standard[None], -6, 6)] * is_narrow

    costs = [kind(*lists, size / n_cuts) for kind, lists in margins.items()]
    fractions = (weights / weights.sum()).astype(np.float32)
    points = leading_axes(np.concatenate(features).T, fractions, _AXES)
    steering: list[Cost] = []
    scale = sum(cost.scale for cost in costs)
    if numbers:
        steering.append(Means(np.stack(numbers, axis=1), size, _MEANS * scale))
    if points.size:
        steering.append(Products(points, fractions, size, _PRODUCTS * scale))
    for cost in steering:
        cost.move(cost.pool[:0], cost.pool[keep])
    return [*costs, *steering], np.ascontiguousarray(points[:, :_CELL_AXES])


def _reachable(tally: Tally, size: int, bins: Ints, keep: Ints) -> Floats:
    """The rows that each bin should get beside the kept ones, or the nearest that it can."""
    wanted, n_free = size * tally.masses(), size - len(keep)
    wanted -= np.bincount(bins[keep], minlength=len(wanted))
    if tally.is_ordered:  # the rising curve that strays least from the wanted one
        curve = np.cumsum(wanted)
        curve = (np.maximum.accumulate(curve) + np.minimum.accumulate(curve[::-1])[::-1]) / 2
        return np.asarray(np.diff(np.clip(curve, 0, n_free), prepend=0))
    # Kept rows that overfill a category leave the others short, all by the same number of rows.
    short = ((np.cumsum(-np.sort(-wanted)) - n_free) / np.arange(1, len(wanted) + 1)).max()
    return np.asarray(
        np.maximum(wanted - short, 0) * (np.bincount(bins, minlength=len(wanted)) > 0)
    )


def _standardized(column: Column, tally: Tally) -> Singles | None:
    """About the table's mean, in units of the pool's spread; None if there is no such thing."""
    with np.errstate(all="ignore"):
        mean = np.divide(tally.total, tally.present)
        values = column.spread(as_reals(column.values) - mean, zero=-mean, missing=0)
        spread = np.sqrt(values @ values / len(values))
    if len(tally.marks) > 1 and 1e-12 * abs(mean) < spread < np.inf:
        return np.asarray(values / spread, np.float32)
    return None
