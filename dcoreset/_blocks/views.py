"""Blocks made of stored arrays or of other blocks. None converts more than the rows asked for."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Dense, Floats, Ints


class Indexed:
    """A block that finds a range of rows and scattered rows in the same way."""

    def tile(self, start: int, stop: int) -> Floats:
        return self._rows(slice(start, stop))

    def take(self, rows: Ints) -> Floats:
        return self._rows(rows)

    def _rows(self, index: slice | Ints) -> Floats:
        raise NotImplementedError


@dataclass(frozen=True)
class Flattened(Indexed):
    """Chosen columns of an array, perhaps masked, whose axes after the first count as one."""

    array: NDArray[Any]
    chosen: Ints | None

    @property
    def shape(self) -> tuple[int, int]:
        width = math.prod(self.array.shape[1:]) if self.chosen is None else len(self.chosen)
        return len(self.array), width

    def _rows(self, index: slice | Ints) -> Floats:
        if self.chosen is None:
            values = self.array[index]
        else:
            rows = index if isinstance(index, slice) else index[:, None]
            values = self.array[(rows, *np.unravel_index(self.chosen, self.array.shape[1:]))]
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float64), np.nan)
        return np.ascontiguousarray(values, np.float64).reshape(len(values), self.shape[1])


def array_block(array: NDArray[Any], chosen: Ints | None = None) -> Block:
    """The cheapest block over an array of one dimension or more."""
    masked = isinstance(array, np.ma.MaskedArray)
    if not masked:
        array = np.asarray(array)
    if array.ndim == 1:
        array = array[:, None]
    if masked or chosen is not None or array.ndim > 2:
        return Flattened(array, chosen)
    return Dense(array)


@dataclass(frozen=True)
class Columns(Indexed):
    """Separate columns, each of which gives numbers for a slice or an array of row numbers."""

    columns: Sequence[Any]
    n_rows: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, len(self.columns)

    def _rows(self, index: slice | Ints) -> Floats:
        n_rows = len(range(self.n_rows)[index] if isinstance(index, slice) else index)
        out = np.empty((n_rows, len(self.columns)))
        for position, column in enumerate(self.columns):
            out[:, position] = column[index]
        return out


@dataclass(frozen=True)
class Window:
    """Rows `start` to `stop` of a block."""

    block: Block
    start: int
    stop: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.stop - self.start, self.block.shape[1]

    def tile(self, start: int, stop: int) -> Floats:
        return self.block.tile(
            min(self.start + start, self.stop), min(self.start + stop, self.stop)
        )

    def take(self, rows: Ints) -> Floats:
        return self.block.take(rows + self.start)


@dataclass(frozen=True)
class Reordered:
    """A block with its columns in another order."""

    block: Block
    order: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    def tile(self, start: int, stop: int) -> Floats:
        return self.block.tile(start, stop).take(self.order, axis=1)

    def take(self, rows: Ints) -> Floats:
        return self.block.take(rows).take(self.order, axis=1)


@dataclass(frozen=True)
class Stacked:
    """Blocks that follow each other; block `i` starts at row `offsets[i]`."""

    blocks: Sequence[Block]
    offsets: Sequence[int]

    @property
    def shape(self) -> tuple[int, int]:
        return self.offsets[-1], self.blocks[0].shape[1]

    def tile(self, start: int, stop: int) -> Floats:
        stop = min(stop, self.offsets[-1])
        if start >= stop:
            return np.empty((0, self.shape[1]))
        i = bisect_right(self.offsets, start) - 1
        if stop <= self.offsets[i + 1]:
            return self.blocks[i].tile(start - self.offsets[i], stop - self.offsets[i])
        out = np.empty((stop - start, self.shape[1]))
        while self.offsets[i] < stop:
            origin = self.offsets[i]
            low, high = max(start, origin), min(stop, self.offsets[i + 1])
            out[low - start : high - start] = _stored(self.blocks[i], low - origin, high - origin)
            i += 1
        return out

    def take(self, rows: Ints) -> Floats:
        out = np.empty((len(rows), self.shape[1]))
        edges = np.searchsorted(rows, self.offsets)
        for i in np.flatnonzero(np.diff(edges)).tolist():
            within = slice(edges[i], edges[i + 1])
            out[within] = self.blocks[i].take(rows[within] - self.offsets[i])
        return out


@dataclass(frozen=True)
class Beside:
    """Blocks of the same rows, side by side."""

    blocks: Sequence[Block]
    shape: tuple[int, int]

    def tile(self, start: int, stop: int) -> Floats:
        return self._joined([_stored(block, start, stop) for block in self.blocks])

    def take(self, rows: Ints) -> Floats:
        return self._joined([block.take(rows) for block in self.blocks])

    def _joined(self, arrays: list[NDArray[Any]]) -> Floats:
        return np.concatenate(arrays, axis=1, out=np.empty((len(arrays[0]), self.shape[1])))


def stack(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return Stacked(blocks, list(accumulate((block.shape[0] for block in blocks), initial=0)))


def beside(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return Beside(blocks, (blocks[0].shape[0], sum(block.shape[1] for block in blocks)))


def _stored(block: Block, start: int, stop: int) -> NDArray[Any]:
    """Rows that are about to be copied, so that converting them first would be wasted."""
    return block.array[start:stop] if isinstance(block, Dense) else block.tile(start, stop)
