"""Rows that are in memory in their stored form, and become float64 a tile at a time."""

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
