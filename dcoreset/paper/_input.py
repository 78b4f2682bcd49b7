"""From the caller's arguments to the paper's weighted sets, and back."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from dcoreset._blocks.block import Floats, Ints

# Rows normalized in float32 overshoot a norm of 1 by this much.
_BALL_SLACK = 1e-6


@dataclass(frozen=True)
class WeightedSet:
    """The input rows that have any weight."""

    points: Floats
    fractions: Floats  # positive, summing to 1
    numbers: Ints  # where the points are in the input
    total_weight: float

    def subset(self, fractions: Floats) -> tuple[Ints, Floats]:
        """The input's row numbers and weights for a sparse reweighting of `points`."""
        weights = self.total_weight * (fractions / fractions.sum())
        kept = weights > 0
        return self.numbers[kept], weights[kept]


def weighted_set(
    points: ArrayLike, weights: ArrayLike | None, *, in_unit_ball: bool = False
) -> WeightedSet:
    table = checked_points(points)
    given = np.ones(len(table)) if weights is None else _checked_weights(weights, len(table))
    if in_unit_ball:
        _check_unit_ball(table)
    total = float(given.sum())
    fractions = given / total
    numbers = np.flatnonzero(fractions).astype(np.int64)
    if len(numbers) < len(table):
        table, fractions = table[numbers], fractions[numbers]
    return WeightedSet(table, fractions, numbers, total)


def centred(points: Floats, fractions: Floats) -> Floats:
    """A copy moved to its weighted mean, and scaled so that squares cannot overflow."""
    # Subtracting a row first is exact for constant columns and keeps the digits under an offset.
    moved = rescaled(points - points[fractions.argmax()])
    moved -= fractions @ moved
    return moved


def rescaled(points: Floats) -> Floats:
    """A copy scaled by a power of two, which is exact, to entries below 1."""
    _, exponent = np.frexp(max(points.max(), -points.min()))
    return np.asarray(np.ldexp(points, -exponent))


def checked_fraction(name: str, value: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number between 0 and 1, not {value!r}.")
    if not 0 < value < 1:
        raise ValueError(f"{name} must be above 0 and below 1, not {value}.")
    return float(value)


def checked_points(points: ArrayLike) -> Floats:
    table = _real_array("points", points)
    if table.ndim != 2 or table.size == 0:
        raise ValueError(
            f"points must be a table with at least one row and one column, not of shape "
            f"{table.shape}. For a single column, pass points.reshape(-1, 1)."
        )
    check_finite(table)
    return table


def check_finite(table: Floats, numbers: Ints | None = None) -> None:
    """Refuse missing values; `numbers` are the rows' places in the input, if it was larger."""
    if not np.isfinite(table).all():
        first = np.isfinite(table).all(axis=1).argmin()
        raise ValueError(
            f"Row {first if numbers is None else numbers[first]} holds NaN or infinity. Remove "
            f"such rows first, or use dcoreset.summarize with nan_policy='omit'."
        )


def _check_unit_ball(table: Floats) -> None:
    with np.errstate(over="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->i", table, table))
    if norms.max() > 1 + _BALL_SLACK:
        raise ValueError(
            f"points must lie in the unit ball, but row {norms.argmax()} has norm "
            f"{norms.max():.7g}. Divide them by that, or use vector_coreset, which takes any."
        )


def _checked_weights(weights: ArrayLike, n_rows: int) -> Floats:
    given = _real_array("weights", weights)
    if given.shape != (n_rows,):
        raise ValueError(f"weights must have shape ({n_rows},), one a row, not {given.shape}.")
    valid = np.isfinite(given) & (given >= 0)
    if not valid.all():
        first = valid.argmin()
        raise ValueError(
            f"weights must be finite and not negative, but that of row {first} is {given[first]}."
        )
    with np.errstate(over="ignore"):
        total = given.sum()
    if not 0 < total < np.inf:
        raise ValueError(f"weights must have a positive, finite sum, not {total}.")
    return given


def _real_array(name: str, values: ArrayLike) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be a dense array of real numbers, but this {type(values).__name__} "
            f"converts to dtype {array.dtype}."
        )
    converted = array.astype(np.float64, copy=False)
    if np.ma.is_masked(values):
        return np.where(np.ma.getmask(values), np.nan, converted)
    return converted
