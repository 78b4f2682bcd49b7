"""Finding values that cannot be summarized, and saying where they are."""

import numpy as np

from dcoreset._blocks.block import Block, Floats, Ints, tiles

LARGEST_VALUE = float(np.sqrt(np.finfo(np.float64).max))


class BadValue(ValueError):
    """A bad value at a row of a block, or a bad weight if `column` is None."""

    def __init__(self, value: float, row: int, column: int | str | None) -> None:
        super().__init__(value, row, column)
        self.value, self.row, self.column = value, row, column

    def among(self, rows: Ints) -> "BadValue":
        """The same fault in a larger block, of which this one held `rows`."""
        return type(self)(self.value, int(rows[self.row]), self.column)

    def located(self, start: int, columns: tuple[str | int, ...] | None) -> ValueError:
        """The error for users, given the block's first row and the table's column names."""
        column = columns[self.column] if columns and isinstance(self.column, int) else self.column
        return ValueError(str(type(self)(self.value, start + self.row, column)))

    def __str__(self) -> str:
        value = "NaN" if np.isnan(self.value) else f"{self.value:g}"
        if self.column is None:
            return (
                f"The weight of row {self.row} is {value}, but weights must be finite and not "
                "negative. Give weight 0 to rows that should not count."
            )
        place = f"The data holds {value} at row {self.row}, column {self.column!r}"
        if np.isfinite(self.value):
            return (
                f"{place}, whose square overflows float64. Rescale the column, or mask the value."
            )
        kind = "a missing value" if np.isnan(self.value) else "an infinity"
        return (
            f'{place} ({kind}). Pass nan_policy="omit" (--nan-policy omit) to leave such rows out.'
        )


class BadLoss(BadValue):
    """A bad value that a loss function returned."""

    def located(self, start: int, columns: tuple[str | int, ...] | None) -> ValueError:
        return super().located(start, None)

    def __str__(self) -> str:
        value = "NaN" if np.isnan(self.value) else f"{self.value:g}"
        return (
            f"The loss returned {value} for row {self.row}, query {self.column}. It must return "
            "finite values whose squares fit float64, for every row."
        )


def is_clean(values: Floats) -> bool:
    """True only if all values and their squares are finite. One quick BLAS call."""
    return bool(np.vdot(values, values) < np.inf)


def find_usable_rows(block: Block, *, omit: bool) -> Ints:
    """The rows free of NaN and infinity. Raises at the first other one, unless `omit`."""
    usable = np.ones(block.shape[0], dtype=bool)
    for span, tile in tiles(block):
        if is_clean(tile):
            continue
        bad = ~(np.abs(tile) <= LARGEST_VALUE)
        if omit:
            usable[span] = np.isfinite(tile).all(axis=1)
            bad &= usable[span, None]
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise BadValue(float(tile[row, column]), span.start + int(row), int(column))
    return np.flatnonzero(usable)


def check_weights(weights: Floats) -> None:
    bad = ~((weights >= 0) & (weights < np.inf))
    if bad.any():
        row = int(bad.argmax())
        raise BadValue(float(weights[row]), row, None)
    if len(weights) and weights.max() > 1e280:
        raise ValueError(
            f"Weights as large as {weights.max():g} may overflow float64 when added. "
            "Divide them all by a constant."
        )
