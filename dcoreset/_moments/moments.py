"""The exact moments of all rows beneath a node: measured on a block, pooled up the tree."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import norm

from dcoreset._blocks.block import Block, Floats, shifted_tiles, squared_norms, tile_rows
from dcoreset._blocks.sampling import spaced
from dcoreset._blocks.screening import LARGEST_VALUE, find_usable_rows
from dcoreset._moments.factor import covariance_factor
from dcoreset._moments.scatter import Scatter


@dataclass(frozen=True)
class Moments:
    """Total weight, mean and scatter, in a form that loses no digits to offsets or scales.

    The mean is `origin + offset`, kept as two terms. `spread` is the root mean square distance to
    it. The covariance is `spread² · factorᵀ factor`, for the objectives that need it.
    """

    weight: float
    origin: Floats
    offset: Floats
    spread: float
    scatter: Scatter | None

    @property
    def factor(self) -> Floats | None:
        return None if self.scatter is None else self.scatter.factor

    @property
    def mean(self) -> Floats:
        return self.origin + self.offset

    def centre(self, rows: Floats) -> Floats:
        centred = rows - self.origin
        centred -= self.offset
        return centred

    def distances(self, block: Block) -> Floats:
        """Each row's squared distance to the mean, in spreads."""
        distances = np.empty(block.shape[0])
        for span, tile in shifted_tiles(block, self.mean):
            tile /= self.spread
            squared_norms(tile, out=distances[span])
        return distances


def moments_of(block: Block, weights: Floats | None, rank: int | None) -> tuple[Moments, Floats]:
    """The moments of a block, and each row's squared distance to `origin` in spreads.

    `weights` are positive. `rank` is as in `covariance_factor`, or None for no factor. Raises
    `BadValue` at NaN, infinity or a value whose square overflows.
    """
    n_rows, n_columns = block.shape
    total = float(n_rows if weights is None else weights.sum())
    fractions = None if weights is None else weights / total
    origin, unit, (offset, distances, second) = _careful_scan(block, fractions, rank is not None)
    if unit == 0:
        factor = None if rank is None else Scatter(np.zeros((0, n_columns)))
        return Moments(total, origin, np.zeros(n_columns), 0.0, factor), distances

    def centred() -> Iterator[Floats]:
        for span, tile in shifted_tiles(block, origin, _gram_height(n_columns)):
            scale = n_rows**-0.5 if fractions is None else np.sqrt(fractions[span, None])
            yield (tile / unit - offset) * scale

    if rank is None:
        variance, factor = float(second - offset @ offset), None
    else:
        second -= np.outer(offset, offset)
        variance = float(np.trace(second))
        factor = Scatter(covariance_factor(second, centred, rank) / np.sqrt(variance))
    distances /= variance
    return Moments(total, origin, offset * unit, unit * variance**0.5, factor), distances


def _careful_scan(
    block: Block, fractions: Floats | None, full: bool
) -> tuple[Floats, float, tuple[Floats, Floats, Floats]]:
    """An origin and a unit in which `_scan` loses no digits, and that scan. Nearly always one."""
    # A median is one of the values, so a constant column becomes exactly zero about it.
    sample = block.take(spaced(block.shape[0], min(63, tile_rows(block.shape[1]))))
    origin, unit = np.sort(sample, axis=0)[len(sample) // 2], 1.0
    with np.errstate(all="ignore"):
        scan = _scan(block, fractions, origin, unit, full)
        if not (1e-200 < scan[1].max() < 1e200 and np.abs(origin).max() < LARGEST_VALUE / 2):
            find_usable_rows(block, omit=False)
            unit = max(float(np.abs(tile).max()) for _, tile in shifted_tiles(block, origin))
            if unit == 0:
                return origin, unit, scan
            scan = _scan(block, fractions, origin, unit, full)
    offset, _, second = scan
    squares = (offset**2, np.diagonal(second)) if full else (offset @ offset, second)
    if np.any(squares[0] > 0.99 * squares[1]):  # the origin is too far out to subtract afterwards
        origin = origin + offset * unit
        scan = _scan(block, fractions, origin, unit, full)
    return origin, unit, scan


def merge_moments(parts: Sequence[Moments], rank: int | None) -> Moments:
    """The moments of the parts together (Chan, Golub and LeVeque's update, in factor form)."""
    if len(parts) == 1:
        return parts[0]
    total = float(sum(part.weight for part in parts))
    fractions = np.array([part.weight for part in parts]) / total
    origin = parts[int(fractions.argmax())].origin
    means = np.array([(part.origin - origin) + part.offset for part in parts])
    offset = fractions @ means
    between = (means - offset) * np.sqrt(fractions[:, None])
    within = np.array([part.spread for part in parts]) * np.sqrt(fractions)
    spread = float(norm(np.concatenate([between.ravel(), within])))  # safe from underflow
    if rank is None or spread == 0:
        return Moments(total, origin, offset, spread, parts[0].scatter)

    def stacked() -> Iterator[Floats]:
        yield between / spread
        for part, size in zip(parts, within, strict=True):
            assert part.factor is not None
            yield part.factor * (size / spread)

    covariance = np.zeros((len(origin), len(origin)))
    for rows in stacked():
        covariance += rows.T @ rows
    return Moments(
        total, origin, offset, spread, Scatter(covariance_factor(covariance, stacked, rank))
    )


def _gram_height(n_columns: int) -> int:
    """Enough rows that adding a tile's d x d product costs little beside forming it."""
    return max(tile_rows(n_columns), min(4 * n_columns, 2048))


def _scan(
    block: Block, fractions: Floats | None, origin: Floats, unit: float, full: bool
) -> tuple[Floats, Floats, Floats]:
    """Mean, squared row lengths and second moment (or its trace) of `(block - origin) / unit`."""
    n_rows, n_columns = block.shape
    height = _gram_height(n_columns) if full else tile_rows(n_columns)
    ones = np.ones(min(height, n_rows))
    first = np.zeros(n_columns)
    second = np.zeros((n_columns, n_columns) if full else ())
    distances = np.empty(n_rows)
    for span, tile in shifted_tiles(block, origin, height):
        if unit != 1:
            tile /= unit
        squared_norms(tile, out=distances[span])
        first += np.dot(ones[: len(tile)] if fractions is None else fractions[span], tile)
        if full:
            if fractions is not None:
                tile *= np.sqrt(fractions[span, None])
            second += tile.T @ tile
    if not full:
        second += distances.sum() if fractions is None else fractions @ distances
    if fractions is None:
        first /= n_rows
        second /= n_rows
    return first, distances, second
