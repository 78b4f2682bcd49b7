"""Rows that are in memory in their stored form, and become float64 a tile at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import issparse

from dcoreset._blocks.matrix import Floats as Floats
from dcoreset._blocks.matrix import Ints as Ints
from dcoreset._blocks.matrix import Matrix, as_floats
from dcoreset._system.heartbeat import beat

Index = slice | Ints  # a range of rows, or increasing row numbers


class Block(ABC):
    """The rows of one leaf. Missing values read as NaN."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abstractmethod
    def stored(self, index: Index) -> Matrix:
        """These rows in their own type, and sparse if they are. A range may give a view."""

    @property
    def is_sparse(self) -> bool:
        return bool(issparse(self.stored(slice(0, 0))))

    def tile(self, start: int, stop: int) -> Floats:
        """Rows `start` to `stop` as C-contiguous float64. May be a view: never write to it."""
        return as_floats(self.stored(slice(start, stop)))

    def take(self, rows: Ints) -> Floats:
        """A C-contiguous float64 copy of these rows."""
        return as_floats(self.stored(rows))


@dataclass(frozen=True)
class Held(Block):
    """The rows of one matrix."""

    matrix: Matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def stored(self, index: Index) -> Matrix:
        whole = isinstance(index, slice) and len(range(self.shape[0])[index]) == self.shape[0]
        return self.matrix if whole else self.matrix[index]  # SciPy would copy it


@dataclass(frozen=True)
class Chosen(Block):
    """Some rows of another block."""

    block: Block
    rows: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), self.block.shape[1]

    def stored(self, index: Index) -> Matrix:
        return self.block.stored(self.rows[index])


TILE_VALUES = 2**16  # half a megabyte: a tile and its shifted copy fit a core's cache


def tile_rows(n_columns: int) -> int:
    """Very wide tiles are larger, as a matrix product needs a few rows to run at speed."""
    return max(1, TILE_VALUES // n_columns, min(8, 4 * TILE_VALUES // n_columns))


def spans(length: int, step: int) -> Iterator[slice]:
    for start in range(0, length, step):
        beat()
        yield slice(start, min(start + step, length))


def tiles(block: Block, height: int | None = None) -> Iterator[tuple[slice, Floats]]:
    """Each tile of the block, with the rows that it covers."""
    for span in spans(block.shape[0], height or tile_rows(block.shape[1])):
        yield span, block.tile(span.start, span.stop)


def shifted_tiles(
    block: Block, origin: Floats, height: int | None = None
) -> Iterator[tuple[slice, Floats]]:
    """Each tile less `origin`, in one buffer that the caller may overwrite."""
    n_rows, n_columns = block.shape
    height = min(height or tile_rows(n_columns), n_rows)
    buffer = np.empty((height, n_columns))
    # Broadcasting over short rows is several times slower than subtracting a full tile.
    origins = np.tile(origin, (height, 1)) if n_columns < 256 else origin[None]
    for span in spans(n_rows, height):
        tile, out = block.stored(span), buffer[: span.stop - span.start]
        if not (isinstance(tile, np.ndarray) and tile.dtype == np.float64):
            out[:] = tile if isinstance(tile, np.ndarray) else tile.toarray()
            tile = out
        yield span, np.subtract(tile, origins[: len(out)], out=out)


def squared_norms(rows: Floats, out: Floats | None = None) -> Floats:
    """The squared length of each row."""
    if rows.shape[1] < 16:  # here a BLAS product beats a loop over short rows
        return np.matmul(rows * rows, np.ones(rows.shape[1]), out=out)
    return np.vecdot(rows, rows, out=out)
