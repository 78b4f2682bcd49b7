"""Rows that are in memory in their stored form, and become float64 a tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


class Block(Protocol):
    """The rows of one leaf. Missing values read as NaN."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def tile(self, start: int, stop: int) -> Floats:
        """Rows `start` to `stop` as C-contiguous float64. May be a view: never write to it."""

    def take(self, rows: Ints) -> Floats:
        """A C-contiguous float64 copy of the rows with these increasing numbers."""


@dataclass(frozen=True)
class Dense:
    """A two-dimensional NumPy array of any real type, order and byte order."""

    array: NDArray[Any]

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[0], self.array.shape[1]

    def tile(self, start: int, stop: int) -> Floats:
        return np.ascontiguousarray(self.array[start:stop], dtype=np.float64)

    def take(self, rows: Ints) -> Floats:
        return np.ascontiguousarray(self.array[rows], dtype=np.float64)


@dataclass(frozen=True)
class Chosen:
    """Some rows of another block."""

    block: Block
    rows: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.block.shape[1]

    def tile(self, start: int, stop: int) -> Floats:
        return self.block.take(self.rows[start:stop])

    def take(self, rows: Ints) -> Floats:
        return self.block.take(self.rows[rows])


TILE_VALUES = 2**16  # half a megabyte: a tile and its shifted copy fit a core's cache


def tile_rows(n_columns: int) -> int:
    return max(1, TILE_VALUES // n_columns)


def tiles(block: Block, height: int | None = None) -> Iterator[tuple[slice, Floats]]:
    """Each tile of the block, with the rows that it covers."""
    n_rows, n_columns = block.shape
    height = height or tile_rows(n_columns)
    for start in range(0, n_rows, height):
        stop = min(start + height, n_rows)
        yield slice(start, stop), block.tile(start, stop)


def shifted_tiles(
    block: Block, origin: Floats, height: int | None = None
) -> Iterator[tuple[slice, Floats]]:
    """Each tile less `origin`, in one buffer that the caller may overwrite."""
    n_rows, n_columns = block.shape
    height = min(height or tile_rows(n_columns), n_rows)
    buffer = np.empty((height, n_columns))
    # Broadcasting over short rows is several times slower than subtracting a full tile.
    origins = np.tile(origin, (height, 1)) if n_columns < 256 else origin[None]
    for span, tile in tiles(block, height):
        yield span, np.subtract(tile, origins[: len(tile)], out=buffer[: len(tile)])


def squared_norms(rows: Floats, out: Floats | None = None) -> Floats:
    """The squared length of each row."""
    if rows.shape[1] < 16:  # here a BLAS product beats a loop over short rows
        return np.matmul(rows * rows, np.ones(rows.shape[1]), out=out)
    return np.vecdot(rows, rows, out=out)
