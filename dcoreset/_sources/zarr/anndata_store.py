"""AnnData stores, and the sparse matrices that they keep as groups of three arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import zarr

from dcoreset._blocks.block import Held, Ints
from dcoreset._sources.errors import damaged
from dcoreset._sources.memory.sparse import compressed_block
from dcoreset._sources.plan import Loaded
from dcoreset._sources.source import Graph, Piece, Source, Span, read_together
from dcoreset._sources.zarr.array import ZarrArray, open_zarr_array
from dcoreset._sources.zarr.location import Location

_NO_ENTRIES = Loaded(Held(np.empty((0, 1))))


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredCsr(Source):
    values: ZarrArray
    positions: ZarrArray
    pointers: ZarrArray

    def pieces(self, spans: Sequence[Span], graph: Graph) -> list[Piece]:
        edges = np.unique(spans)
        entry_at = dict(zip(edges.tolist(), map(int, self.pointers.take(edges)[:, 0]), strict=True))
        entries = [(entry_at[start], entry_at[stop]) for start, stop in spans]
        for span, (low, high) in zip(spans, entries, strict=True):
            if not 0 <= low <= high <= self.values.array.shape[0]:
                raise damaged(self.label, *span, "indptr does not increase within the data")
        filled = [(low, high) for low, high in entries if low < high]
        stored = zip(
            self.values.pieces(filled, graph), self.positions.pieces(filled, graph), strict=True
        )
        return [
            read_together(
                partial(_join, self.label, self.width, self.chosen, span, high),
                [pointers, *(next(stored) if low < high else ())],
            )
            for span, (low, high), pointers in zip(
                spans, entries, self.pointers.pieces(spans, graph), strict=True
            )
        ]

    def identity(self) -> Iterator[object]:
        for array in (self.values, self.positions, self.pointers):
            yield from array.identity()

    def probes(self) -> list[Callable[[], None]]:
        return [*self.values.probes(), *self.positions.probes(), *self.pointers.probes()]


def is_anndata(node: object) -> bool:
    kinds = ("anndata", "csr_matrix", "csc_matrix")
    return isinstance(node, zarr.Group) and node.attrs.get("encoding-type") in kinds


def open_anndata(location: Location, group: Any) -> Source:
    """The matrix `X` of an AnnData store, or the sparse matrix that `group` itself is."""
    if group.attrs["encoding-type"] != "anndata":
        return _open_csr(location, group)
    place = location.child("X")
    matrix = place.node()
    if matrix is None:
        raise ValueError(
            f"The AnnData store {location} has no matrix X. "
            f"Choose another, as in {location}/layers/NAME."
        )
    is_dense = isinstance(matrix, zarr.Array)
    source = open_zarr_array(place, matrix) if is_dense else _open_csr(place, matrix)
    return replace(source, names=_variable_names(location.child("var"), source.width))


def _variable_names(location: Location, width: int) -> tuple[str, ...] | None:
    group = location.node()
    if group is None:
        return None
    index = location.child(group.attrs.get("_index", "_index"))
    return index.strings(width) or index.child("values").strings(width)  # plain or nullable


def _open_csr(location: Location, group: Any) -> StoredCsr:
    label, kind = f"the store {location}", group.attrs.get("encoding-type")
    if kind != "csr_matrix":
        raise ValueError(
            f"Found a {kind} in {label}, whose rows cannot be read a block at a time. "
            "Store it as CSR: adata.X = adata.X.tocsr(), then adata.write_zarr(...)."
        )
    n_rows, width = group.attrs["shape"]
    values = _open_member(location, "data", may_be_blank=False)
    positions = _open_member(location, "indices", may_be_blank=width == 1)
    pointers = _open_member(location, "indptr", may_be_blank=not values.n_rows)
    if pointers.n_rows != n_rows + 1 or not (
        values.n_rows == positions.n_rows == pointers.take(np.array([n_rows]))[0, 0]
    ):
        raise damaged(label, 0, n_rows, "the lengths of data, indices and indptr do not agree")
    return StoredCsr(
        label=label,
        n_rows=n_rows,
        width=width,
        n_entries=values.n_rows,
        values=values,
        positions=positions,
        pointers=pointers,
    )


def _open_member(location: Location, name: str, may_be_blank: bool) -> ZarrArray:
    array = location.child(name).node()
    if not isinstance(array, zarr.Array):
        raise ValueError(f"The sparse matrix {location} lacks its array {name!r}. Copy it again.")
    return open_zarr_array(location.child(name), array, may_be_blank=may_be_blank)


def _join(
    label: str, width: int, chosen: Ints | None, span: Span, end: int, loaded: list[Loaded]
) -> Loaded:
    pointers = np.append(loaded[0].block.tile(0, span[1] - span[0]), end).astype(np.int64)
    if (np.diff(pointers) < 0).any():
        raise damaged(label, *span, "indptr does not increase")
    values, positions = loaded[1:] or (_NO_ENTRIES, _NO_ENTRIES)
    entries = [item.block.stored(slice(None))[:, 0] for item in (values, positions)]
    block = compressed_block(width, chosen, (entries[0], entries[1], pointers))
    return Loaded(block, notices=values.notices or positions.notices)
