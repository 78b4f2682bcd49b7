"""Where rows wait until there are more than a leaf holds."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dcoreset._blocks.block import Floats

REMOVED = -1.0  # as a weight
_GROWTH = 4  # the room made for each row needed, so that small batches are seldom copied again


class Batch(NamedTuple):
    rows: Floats
    weights: Floats

    def part(self, start: int, stop: int | None = None) -> "Batch":
        return Batch(self.rows[start:stop], self.weights[start:stop])

    def copy(self) -> "Batch":
        return Batch(self.rows.copy(), self.weights.copy())

    def put(self, start: int, other: "Batch") -> None:
        stop = start + len(other.rows)
        self.rows[start:stop], self.weights[start:stop] = other


class Buffer:
    """Adding a batch takes two calls, so that a failure between them changes nothing."""

    def __init__(self, leaf_rows: int, waiting: Batch) -> None:
        self.leaf_rows = leaf_rows
        self.n_waiting: int = waiting.rows.shape[0]
        self.width: int = waiting.rows.shape[1]
        self._room = waiting

    @classmethod
    def empty(cls, leaf_rows: int, width: int) -> "Buffer":
        return cls(leaf_rows, Batch(np.empty((0, width)), np.empty(0)))

    @property
    def waiting(self) -> Batch:
        return self._room.part(0, self.n_waiting)

    def full_leaves(self, batch: Batch) -> Iterator[Batch]:
        """Views of the leaves that `batch` completes. The waiting rows stay as they are."""
        self._make_room(min(self.n_waiting + len(batch.rows), self.leaf_rows))
        for stop in self._leaf_ends(batch):
            if stop < self.leaf_rows:  # this leaf starts with the waiting rows
                self._room.put(self.n_waiting, batch.part(0, stop))
                yield self._room
            else:
                yield batch.part(stop - self.leaf_rows, stop)

    def keep_rest(self, batch: Batch) -> None:
        """Forget the rows that `full_leaves` gave, and let the others wait."""
        ends = self._leaf_ends(batch)
        start, rest = (0, batch.part(ends[-1])) if ends else (self.n_waiting, batch)
        self._room.put(start, rest)
        self.n_waiting = start + len(rest.rows)

    def _leaf_ends(self, batch: Batch) -> range:
        return range(self.leaf_rows - self.n_waiting, len(batch.rows), self.leaf_rows)

    def _make_room(self, n_rows: int) -> None:
        if n_rows > len(self._room.rows):
            capacity = min(_GROWTH * n_rows, self.leaf_rows)
            room = Batch(np.empty((capacity, self.width)), np.empty(capacity))
            room.put(0, self.waiting)
            self._room = room
