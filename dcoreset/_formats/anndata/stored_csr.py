"""A CSR matrix kept as three stored arrays, as AnnData keeps it in HDF5 and Zarr."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from dcoreset._blocks.block import Held, Ints
from dcoreset._formats.memory.array import compressed_block
from dcoreset._formats.plan import Loaded, read_together
from dcoreset._formats.source import Graph, Piece, Source, Span, read_whole
from dcoreset._io.errors import damaged
from dcoreset._system.notices import summed

_NO_ENTRIES = Loaded(Held(np.empty((0, 1), np.int8)))


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredCsr(Source):
    values: Source
    positions: Source
    pointers: Source

    @cached_property
    def _row_starts(self) -> Ints:
        n_rows = self.n_rows or 0
        agree = self.pointers.n_rows == n_rows + 1 and self.values.n_rows == self.positions.n_rows
        starts = None
        if agree:
            starts = read_whole(self.pointers).block.stored(slice(None))[:, 0].astype(np.int64)
        if starts is not None and len(falls := np.flatnonzero(np.diff(starts) < 0)):
            raise damaged(self.label, falls[0], falls[0] + 2, "indptr does not increase")
        if starts is None or (starts[0], starts[-1]) != (0, self.values.n_rows):
            raise damaged(self.label, 0, n_rows, "the lengths of data, indices and indptr disagree")
        return starts

    def entry_offsets(self) -> Ints:
        return self._row_starts

    def pieces(self, spans: Sequence[Span], graph: Graph) -> list[Piece]:
        entries = [(low, high) for low, high in self._row_starts[np.array(spans)].tolist()]
        filled = [(low, high) for low, high in entries if low < high]
        stored = zip(
            self.values.pieces(filled, graph), self.positions.pieces(filled, graph), strict=True
        )
        return [
            read_together(
                partial(_join, self.width, self.chosen, high),
                [pointers, *(next(stored) if low < high else ())],
            )
            for (low, high), pointers in zip(
                entries, self.pointers.pieces(spans, graph), strict=True
            )
        ]

    def identity(self) -> Iterator[object]:
        for array in (self.values, self.positions, self.pointers):
            yield from array.identity()

    def probes(self) -> list[Callable[[], None]]:
        return [*self.values.probes(), *self.positions.probes(), *self.pointers.probes()]

    def watch(self) -> list[Callable[[], None]]:
        return [*self.values.watch(), *self.positions.watch(), *self.pointers.watch()]


def _join(width: int, chosen: Ints | None, end: int, loaded: list[Loaded]) -> Loaded:
    arrays = loaded[1:] or [_NO_ENTRIES, _NO_ENTRIES]
    starts, values, positions = (
        one.block.stored(slice(None))[:, 0] for one in (loaded[0], *arrays)
    )
    block = compressed_block(width, chosen, (values, positions, np.append(starts, end)))
    return Loaded(block, notices=summed(one.notices for one in arrays))
