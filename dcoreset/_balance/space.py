"""Rows as points: ranks and flags, their leading axes, and cells of equally many neighbours."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dcoreset._balance.columns import columns_of
from dcoreset._balance.tally import Tally, count
from dcoreset._blocks.block import Ints
from dcoreset._blocks.matrix import Matrix
from dcoreset._system.heartbeat import beat

Singles = NDArray[np.float32]
_FLAGS = 16  # the most frequent categories of a column that get a coordinate


def coordinates(rows: Matrix, tallies: Sequence[Tally] | None = None) -> Singles:
    """Any rows in the space of the table that `tallies` describe, or else in their own.

    An ordered column gives a rank from 0 to 1. Each frequent category gives 0.5 to its rows, and
    so does being missing.
    """
    tallies = tallies or [count(column) for column in columns_of(rows)]
    pairs = zip(columns_of(rows), tallies, strict=True)
    return np.hstack([embedding(tally)[tally.locate(column)] for column, tally in pairs])


def embedding(tally: Tally) -> Singles:
    """The coordinates of each number that `tally.locate` gives."""
    masses = tally.masses()
    if tally.is_ordered:
        ranks = (np.cumsum(masses) - masses / 2) / (masses[:-1].sum() or 1)
        axes = [np.append(ranks[:-1], 0.5)]
        flagged = []
    else:
        axes = []
        flagged = (1 + np.argsort(-masses[1:-1], kind="stable")[:_FLAGS]).tolist()
    if tally.missing:
        flagged.append(len(masses) - 1)
    axes += [0.5 * (np.arange(len(masses)) == entry) for entry in flagged]
    return np.array(axes, np.float32).reshape(-1, len(masses)).T


def leading_axes(points: Singles, fractions: Singles, n_axes: int) -> Singles:
    """Weighted points along at most `n_axes` principal axes, with a mean square length of one."""
    points -= fractions @ points
    some = points[:: 1 + len(points) // 8192]  # enough to find the axes
    if points.shape[1] > 4 * n_axes:  # first narrow them, by a step of the power method
        basis = np.linalg.qr(some.T @ (some @ some[:: 1 + len(some) // (2 * n_axes)].T))[0]
        points, some = points @ basis, some @ basis
    variances, axes = np.linalg.eigh((some.T @ some).astype(np.float64) / len(some))
    leading = np.flatnonzero(variances > 1e-9)[::-1][:n_axes]
    axes = axes[:, leading] / np.sqrt(variances[leading].sum())
    return np.asarray(points @ axes.astype(np.float32))


def cells(points: Singles, rows: Ints, n_cells: int, rng: np.random.Generator) -> Ints:
    """`rows` arranged as `n_cells` lines of neighbours, by halving along leading directions."""
    rows, width = rows.copy(), len(rows) // n_cells
    starts, sizes = np.array([0]), np.array([n_cells])  # of the parts still to halve, in cells
    while (is_large := sizes > 1).any():
        starts, sizes = starts[is_large], sizes[is_large]
        for size in np.unique(sizes):  # two at most, so all parts are halved in two batches
            beat()
            places = width * starts[sizes == size, None] + np.arange(width * size)
            parts = points.take(rows[places], axis=0)
            parts -= np.full(width * size, 1 / (width * size), np.float32)[None] @ parts
            along = parts @ rng.standard_normal((len(parts), points.shape[1], 1), np.float32)
            for _ in range(3):  # steps of the power method
                direction = parts.mT @ along
                along = parts @ (direction / (np.abs(direction).sum(1, keepdims=True) + 1e-20))
            order = np.argpartition(along[:, :, 0], width * (size // 2), axis=1)
            rows[places] = rows[np.take_along_axis(places, order, axis=1)]
        starts, sizes = (
            np.append(starts, starts + sizes // 2),
            np.append(sizes // 2, -(-sizes // 2)),
        )
    return rows.reshape(n_cells, width)
