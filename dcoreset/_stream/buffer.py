"""Where rows wait, in the type that they came in, until there are more than a leaf holds."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.matrix import Matrix, concatenate

REMOVED = -1.0  # as a weight
# A leaf may hold this many rows or values, whichever is more, so that solving it costs about as
# much as measuring it.
_LEAF_ROWS, _LEAF_VALUES = 2**16, 2**19
_VALUE_BYTES, _ENTRY_BYTES = 8, 12  # as float64; a sparse entry has a column number too
_MOST_PIECES = 1024  # beyond these, small batches are joined, as each has an overhead


class Batch(NamedTuple):
    rows: Matrix
    weights: Floats

    def part(self, start: int, stop: int | None = None) -> "Batch":
        return Batch(self.rows[start:stop], self.weights[start:stop])

    def copy(self) -> "Batch":
        return Batch(self.rows.copy(), self.weights.copy())

    @property
    def n_bytes(self) -> int:
        value_bytes = _VALUE_BYTES if isinstance(self.rows, np.ndarray) else _ENTRY_BYTES
        return int(self.rows.size * value_bytes)

    def bytes_before(self) -> Ints:
        """For each row and for the end, the memory that the rows before it take in a leaf."""
        if isinstance(self.rows, np.ndarray):
            return np.arange(len(self.weights) + 1) * int(_VALUE_BYTES * self.rows.shape[1])
        return np.asarray(self.rows.indptr, np.int64) * _ENTRY_BYTES

    def erase(self, rows: Ints) -> None:
        self.weights[rows] = REMOVED
        if isinstance(self.rows, np.ndarray):
            self.rows[rows] = 0
        else:
            self.rows.data[np.repeat(self.weights == REMOVED, np.diff(self.rows.indptr))] = 0


def joined(batches: list[Batch]) -> Batch:
    rows, weights = zip(*batches, strict=True)
    return Batch(concatenate(rows), np.concatenate(weights))


@dataclass
class Buffer:
    """Adding a batch takes two calls, so that a failure between them changes nothing.

    Where a leaf ends depends on the rows alone, and not on how they were cut into batches.
    """

    leaf_bytes: int
    pieces: list[Batch] = field(default_factory=list)
    n_rows: int = 0
    n_bytes: int = 0

    def waiting(self) -> list[Batch]:
        """The waiting rows as one batch, which may be written to, or none."""
        if len(self.pieces) > 1:
            self.pieces = [joined(self.pieces)]
        return self.pieces

    def full_leaves(self, batch: Batch) -> Iterator[Batch]:
        """The leaves that `batch` completes, perhaps as views. The waiting rows stay."""
        pieces, start = self.pieces, 0
        for stop in self._leaf_ends(batch):
            yield joined([*pieces, batch.part(start, stop)] if stop else pieces)
            pieces, start = [], stop

    def keep_rest(self, batch: Batch) -> None:
        """Forget the rows that `full_leaves` gave, and let the others wait."""
        ends = self._leaf_ends(batch)
        rest = (batch.part(ends[-1]) if ends else batch).copy()
        if ends:
            self.pieces, self.n_rows, self.n_bytes = [], 0, 0
        elif len(self.pieces) > _MOST_PIECES:
            self.waiting()
        self.pieces.append(rest)
        self.n_rows += len(rest.weights)
        self.n_bytes += rest.n_bytes

    def _leaf_ends(self, batch: Batch) -> list[int]:
        most_rows = max(_LEAF_ROWS, _LEAF_VALUES // batch.rows.shape[1])
        has_room = self.n_bytes + batch.n_bytes <= self.leaf_bytes
        if has_room and self.n_rows + len(batch.weights) <= most_rows:
            return []
        before = batch.bytes_before()
        ends: list[int] = []
        first_row, first_byte = -self.n_rows, -self.n_bytes  # of the leaf, counted in the batch
        while True:
            fitting = int(before.searchsorted(first_byte + self.leaf_bytes, "right")) - 1
            end = max(min(fitting, first_row + most_rows), first_row + 1, 0)
            if end >= len(batch.weights):
                return ends
            ends.append(end)
            first_row, first_byte = end, int(before[end])
