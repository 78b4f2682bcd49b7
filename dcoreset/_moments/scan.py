"""One look at a block: its mean and second moments, about an origin that costs no digits."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.sparse import csr_array

from dcoreset._blocks.block import Block, Floats, shifted_tiles, squared_norms, tile_rows
from dcoreset._blocks.centred import computes_sparse, shifted
from dcoreset._blocks.matrix import as_floats, row_values
from dcoreset._blocks.sampling import spaced
from dcoreset._blocks.screening import LARGEST_VALUE, find_usable_rows

_MEDIAN_OF = 63  # rows: enough to land inside the bulk of a column
_SAFE_SQUARES = 1e200  # up to here, and down to its inverse, sums of squares need no rescaling
_FAR_OUT = 0.99  # of a second moment: beyond it, subtracting the squared mean costs two digits
_SPARSE_GRAM = 0.05  # below this density, a sparse product beats a dense one


class Second(IntEnum):
    """How much of the matrix of second moments to measure. The value is the result's `ndim`."""

    TRACE, DIAGONAL, FULL = 0, 1, 2


@dataclass(frozen=True)
class Scan:
    """Of `(block - origin) / unit`. A unit of zero means that all rows are equal."""

    origin: Floats
    unit: float
    mean: Floats
    distances: Floats  # each row's squared length
    second: Floats  # the matrix of second moments, its diagonal or its trace


def scan(block: Block, fractions: Floats | None, extent: Second) -> Scan:
    """Nearly always, the block is read once."""
    rows = block.stored(slice(None)) if computes_sparse(block.stored(slice(0, 0))) else None
    if (
        rows is not None
        and extent == Second.FULL
        and row_values(rows) > _SPARSE_GRAM * block.shape[1]
    ):
        rows = None
    origin, movable = _origin(block, rows, fractions)

    def about(origin: Floats, unit: float) -> Scan:
        if rows is None:
            return _dense(block, fractions, origin, unit, extent)
        return _sparse(rows, fractions, origin, unit, extent)

    with np.errstate(all="ignore"):
        found = about(origin, 1.0)
        safe = 1 / _SAFE_SQUARES < found.distances.max() < _SAFE_SQUARES
        if not (safe and np.abs(origin).max() < LARGEST_VALUE / 2):
            find_usable_rows(block, omit=False)
            pieces = shifted_tiles(block, origin) if rows is None else [(0, shifted(rows, origin))]
            unit = max(float(abs(piece).max()) for _, piece in pieces)
            if unit == 0:
                return Scan(origin, 0.0, np.zeros(len(origin)), found.distances, found.second)
            found = about(origin, unit)
    squares = found.mean @ found.mean if extent == Second.TRACE else found.mean**2
    second = np.diagonal(found.second) if extent == Second.FULL else found.second
    if np.any(squares > _FAR_OUT * second):
        found = about(origin + movable * found.mean * found.unit, found.unit)
    return found


def gram_height(n_columns: int) -> int:
    """Enough rows that adding a tile's d x d product costs little beside forming it."""
    return max(tile_rows(n_columns), min(4 * n_columns, 2048))


def _origin(
    block: Block, rows: csr_array | None, fractions: Floats | None
) -> tuple[Floats, Floats]:
    """A median of some rows, and 1 for each column in which the origin may differ from zero.

    A median is one of the values, so a constant column becomes exactly zero about it.
    """
    n_rows, n_columns = block.shape
    if rows is None:
        sample = block.take(spaced(n_rows, min(_MEDIAN_OF, max(3, tile_rows(n_columns)))))
        return np.sort(sample, axis=0)[len(sample) // 2].copy(), np.ones(n_columns)
    held = np.full(n_rows, 1 / n_rows) if fractions is None else fractions
    full = np.bincount(rows.indices, np.repeat(held, np.diff(rows.indptr)), n_columns) > 0.9
    sample = as_floats(rows[spaced(n_rows, _MEDIAN_OF)][:, full])
    origin = np.zeros(n_columns)
    origin[full] = np.sort(sample, axis=0)[len(sample) // 2]
    return origin, full.astype(np.float64)


def _dense(
    block: Block, fractions: Floats | None, origin: Floats, unit: float, extent: Second
) -> Scan:
    n_rows, n_columns = block.shape
    height = gram_height(n_columns) if extent == Second.FULL else tile_rows(n_columns)
    ones = np.ones(min(height, n_rows))
    first, second, distances = (
        np.zeros(n_columns),
        np.zeros((n_columns,) * extent),
        np.empty(n_rows),
    )
    for span, tile in shifted_tiles(block, origin, height):
        if unit != 1:
            tile /= unit
        weights = ones[: len(tile)] if fractions is None else fractions[span]
        squared_norms(tile, out=distances[span])
        first += np.dot(weights, tile)
        if extent == Second.DIAGONAL:
            second += np.dot(weights, np.square(tile, out=tile))
        elif extent == Second.FULL:
            if fractions is not None:
                tile *= np.sqrt(weights[:, None])
            second += tile.T @ tile
    if extent == Second.TRACE:
        second += distances.sum() if fractions is None else fractions @ distances
    if fractions is None:
        first /= n_rows
        second /= n_rows
    return Scan(origin, unit, first, distances, second)


def _sparse(
    rows: csr_array, fractions: Floats | None, origin: Floats, unit: float, extent: Second
) -> Scan:
    weights = np.full(rows.shape[0], 1 / rows.shape[0]) if fractions is None else fractions
    values = shifted(rows, origin)
    values.data /= unit
    squares = csr_array((values.data**2, values.indices, values.indptr), values.shape)
    distances = squares.sum(axis=1)
    if extent == Second.FULL:
        second = (values.T @ values.multiply(weights[:, None]).tocsr()).toarray()
    else:
        second = weights @ (distances if extent == Second.TRACE else squares)
    return Scan(origin, unit, weights @ values, distances, second)
