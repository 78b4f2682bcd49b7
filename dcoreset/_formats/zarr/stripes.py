"""Which chunks of a Zarr array hold the wanted columns, and where in them those lie."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Floats, Index, Ints
from dcoreset._blocks.views import array_block

# NumPy copies short runs slowly, so few columns in narrow stripes go faster one by one.
_NARROW_STRIPE = 4
_FEW_COLUMNS = 128


@dataclass(frozen=True)
class Stripes:
    """Where the wanted columns lie. A stripe is the chunks that differ only in their rows."""

    indices: list[tuple[int, ...]]  # of each stripe that is needed, along the axes after the first
    width: int  # of a stripe, flattened, with the padding beyond the array's edge
    places: Ints  # of each wanted column, when those stripes stand side by side

    def block(self, array: NDArray[np.generic]) -> Block:
        """The wanted columns of an array with the axes stripe, row and column within the stripe."""
        leading = np.array_equal(self.places, np.arange(len(self.places)))
        if len(array) > 1:
            return Striped(array, self.places, leading)
        if leading:
            return array_block(array[0, :, : len(self.places)])
        return array_block(array[0], self.places)


def stripes_of(shape: Sequence[int], chunks: Sequence[int], chosen: Ints | None) -> Stripes:
    if len(shape) == 1:
        return Stripes([()], 1, np.zeros(1, np.int64))
    columns = np.arange(math.prod(shape[1:])) if chosen is None else chosen
    along_axes = map(np.divmod, np.unravel_index(columns, shape[1:]), chunks[1:])
    cells, within = zip(*along_axes, strict=True)
    needed, stripe = np.unique(np.ravel_multi_index(cells, shape[1:]), return_inverse=True)
    indices = np.transpose(np.unravel_index(needed, shape[1:])).tolist()
    width = math.prod(chunks[1:])
    places = stripe * width + np.ravel_multi_index(within, chunks[1:])
    return Stripes([tuple(index) for index in indices], width, places)


@dataclass(frozen=True)
class Striped(Block):
    array: NDArray[np.generic]
    places: Ints
    leading: bool  # whether the wanted columns come first, in order

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape[1], len(self.places)

    def stored(self, index: Index) -> NDArray[Any]:
        return self._gather(index, self.array.dtype.newbyteorder("="))

    def tile(self, start: int, stop: int) -> Floats:
        return self._gather(slice(start, stop), np.dtype(np.float64))  # in one copy, not two

    def _gather(self, index: Index, dtype: np.dtype[Any]) -> NDArray[Any]:
        width, n_columns = self.array.shape[2], len(self.places)
        one_by_one = width <= _NARROW_STRIPE and n_columns <= _FEW_COLUMNS
        if not (self.leading or one_by_one):
            stripe, within = np.divmod(self.places, width)
            if isinstance(index, slice):
                return np.ascontiguousarray(self.array[stripe, index, within].T, dtype)
            return np.ascontiguousarray(self.array[stripe, index[:, None], within], dtype)
        rows = self.array[:, index].swapaxes(0, 1)
        out = np.empty((len(rows), n_columns), dtype)
        if one_by_one:
            for column, place in enumerate(self.places.tolist()):
                out[:, column] = rows[:, place // width, place % width]
            return out
        n_full, rest = divmod(n_columns, width)
        # Splitting the last axis never copies, so this writes into `out`.
        out[:, : n_full * width].reshape(len(rows), n_full, width)[...] = rows[:, :n_full]
        if rest:
            out[:, -rest:] = rows[:, -1, :rest]
        return out
