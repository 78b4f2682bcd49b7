"""SciPy sparse matrices and arrays."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcoreset._blocks.block import Block, Dense, Floats, Ints
from dcoreset._sources.digest import content
from dcoreset._sources.errors import check_array
from dcoreset._sources.source import InMemory


@dataclass(frozen=True)
class Compressed:
    """Compressed sparse rows: row `i` has the entries `pointers[i]` to `pointers[i + 1]`."""

    values: Block  # one column, with a row for each entry
    positions: Block  # likewise: the column of each entry
    pointers: Ints
    width: int
    chosen: Ints | None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.pointers) - 1, self.width if self.chosen is None else len(self.chosen)

    def tile(self, start: int, stop: int) -> Floats:
        pointers = self.pointers[start : stop + 1]
        span = int(pointers[0]), int(pointers[-1])
        return self._dense(np.diff(pointers), self.positions.tile(*span), self.values.tile(*span))

    def take(self, rows: Ints) -> Floats:
        rows, repeats = np.unique(rows, return_inverse=True)
        counts = self.pointers[rows + 1] - self.pointers[rows]
        shifts = self.pointers[rows + 1] - np.cumsum(counts)
        entries = np.repeat(shifts, counts) + np.arange(counts.sum())
        dense = self._dense(counts, self.positions.take(entries), self.values.take(entries))
        return dense if len(rows) == len(repeats) else dense[repeats]

    def _dense(self, counts: Ints, positions: Floats, values: Floats) -> Floats:
        n_rows, n_columns = len(counts), self.shape[1]
        rows = np.repeat(np.arange(n_rows), counts)
        columns, entries = positions[:, 0].astype(np.int64), values[:, 0]
        if len(columns) and not 0 <= columns.min() <= columns.max() < self.width:
            raise ValueError(
                f"A sparse matrix of {self.width} columns has entries in columns {columns.min()} "
                f"to {columns.max()}. It is corrupt: build or write it again."
            )
        if self.chosen is not None:
            places = np.searchsorted(self.chosen, columns).clip(max=n_columns - 1)
            wanted = self.chosen[places] == columns
            rows, columns, entries = rows[wanted], places[wanted], entries[wanted]
        # Repeated entries add up, as in SciPy.
        flat = np.bincount(rows * n_columns + columns, entries, minlength=n_rows * n_columns)
        return flat.astype(np.float64, copy=False).reshape(n_rows, n_columns)


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseMatrix(InMemory):
    matrix: Any  # CSR

    def block(self) -> Block:
        return sparse_block(self.matrix, self.chosen)

    def cut(self, start: int, stop: int) -> tuple[Callable[[Any], Block], object, int]:
        pointers = self.matrix.indptr[start : stop + 1]
        entries = slice(pointers[0], pointers[-1])
        views = self.matrix.data[entries], self.matrix.indices[entries], pointers
        n_bytes = sum(view.nbytes for view in views)
        return partial(_compressed, self.width, self.chosen), views, n_bytes

    def identity(self) -> Iterator[object]:
        for array in (self.matrix.indptr, self.matrix.indices, self.matrix.data):
            yield from content(Dense(array[:, None]))


def open_sparse(matrix: Any, label: str) -> SparseMatrix:
    check_array(label, matrix.shape, matrix.dtype)
    matrix = _as_csr(matrix)
    return SparseMatrix(label=label, n_rows=matrix.shape[0], width=matrix.shape[1], matrix=matrix)


def sparse_block(matrix: Any, chosen: Ints | None) -> Block:
    matrix = _as_csr(matrix)
    return _compressed(matrix.shape[1], chosen, (matrix.data, matrix.indices, matrix.indptr))


def _as_csr(matrix: Any) -> Any:
    if matrix.ndim != 2:
        matrix = matrix.tocoo().reshape((matrix.shape[0], int(np.prod(matrix.shape[1:]))))
    return matrix.tocsr()


def _compressed(width: int, chosen: Ints | None, arrays: tuple[Any, Any, Any]) -> Block:
    values, positions, pointers = arrays
    pointers = pointers.astype(np.int64) - pointers[0]
    return Compressed(Dense(values[:, None]), Dense(positions[:, None]), pointers, width, chosen)
