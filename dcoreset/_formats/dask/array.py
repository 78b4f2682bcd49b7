"""Dask arrays of NumPy, masked or sparse chunks."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from dcoreset._blocks.block import Block, Ints
from dcoreset._blocks.views import array_block, beside, stack
from dcoreset._formats.dask.collection import Collection, misdeclared
from dcoreset._formats.internals import empty_chunk
from dcoreset._formats.memory.sparse import sparse_block
from dcoreset._formats.options import Options, samples_first
from dcoreset._formats.plan import Key, Loaded
from dcoreset._formats.schema import Schema
from dcoreset._io.errors import check_array

if TYPE_CHECKING:
    import dask.array as da


@dataclass(frozen=True)
class Stripe:
    """A chunk of columns from which some are wanted."""

    index: tuple[int, ...]  # of its chunks, along the axes after the first
    width: int
    chosen: Ints | None


@dataclass(frozen=True, kw_only=True, eq=False)
class DaskArray(Collection):
    array: "da.Array"  # chunked along its first two axes only
    any_values: bool

    @property
    def n_chunks(self) -> int:
        return len(self.array.chunks[0])

    @cached_property
    def stripes(self) -> list[Stripe]:
        if self.array.ndim == 1:
            return [Stripe((), 1, None)]
        stripes, first = [], 0
        for number, size in enumerate(self.array.chunks[1]):
            index = (number,) + (0,) * (self.array.ndim - 2)
            width = size * math.prod(self.array.shape[2:])
            chosen = self.chosen
            if chosen is not None:
                chosen = chosen[(chosen >= first) & (chosen < first + width)] - first
            if width and (chosen is None or len(chosen)):
                stripes.append(Stripe(index, width, chosen))
            first += width
        return stripes

    @cached_property
    def row_bytes(self) -> int:
        if _is_sparse(empty_chunk(self.array)):
            return 0  # only computing a chunk tells
        return sum(stripe.width for stripe in self.stripes) * self.schema.value_bytes

    def keys(self, chunk: int) -> list[Key]:
        return [(self.array.name, chunk, *stripe.index) for stripe in self.stripes]

    def tasks(self) -> Mapping[Key, object]:
        graph: Mapping[Key, object] = self.array.__dask_graph__()
        return graph

    def assemble(self, lengths: Sequence[int | None]) -> Callable[..., Loaded]:
        return partial(_assemble, self.label, self.any_values, self.stripes, lengths)

    def identity(self) -> Iterator[object]:
        yield self.array.name
        yield from super().identity()


def open_dask_array(array: "da.Array", label: str, options: Options) -> DaskArray:
    check_array(label, array.shape, array.dtype, options.any_values)
    axes = options.sample_axes(label, array.ndim)
    if math.isnan(math.prod(array.shape[1:] if axes == (0,) else array.shape)):
        array = array.copy().compute_chunk_sizes()  # no plan can be made without the width
    array = samples_first(array, axes)
    if math.prod(array.numblocks[2:]) > 1:
        array = array.rechunk(dict.fromkeys(range(2, array.ndim), -1))
    if hasattr(array, "optimize"):  # under query planning, only then are its keys in its graph
        array = array.optimize()
    known = not math.isnan(array.shape[0])
    row_shape = tuple(map(int, array.shape[1:]))
    return DaskArray(
        label=label,
        n_rows=int(array.shape[0]) if known else None,
        schema=Schema(math.prod(row_shape), row_shape=row_shape, value_bytes=array.dtype.itemsize),
        any_values=options.any_values,
        starts=list(accumulate(map(int, array.chunks[0]), initial=0)) if known else None,
        array=array,
    )


def _assemble(
    label: str,
    any_values: bool,
    stripes: Sequence[Stripe],
    lengths: Sequence[int | None],
    *chunks: Any,
) -> Loaded:
    rows = []
    for number, length in enumerate(lengths):
        row = chunks[number * len(stripes) : (number + 1) * len(stripes)]
        n_rows = row[0].shape[0] if length is None else length
        blocks: list[Block] = []
        for chunk, stripe in zip(row, stripes, strict=True):
            chunk = chunk if _is_sparse(chunk) else np.asanyarray(chunk)
            check_array(label, chunk.shape, chunk.dtype, any_values)
            if (chunk.shape[0], math.prod(chunk.shape[1:])) != (n_rows, stripe.width):
                raise misdeclared(label, f"shape {chunk.shape}", (n_rows, stripe.width))
            to_block = sparse_block if _is_sparse(chunk) else array_block
            blocks.append(to_block(chunk, stripe.chosen))
        rows.append(beside(blocks))
    return Loaded(stack(rows))


def _is_sparse(chunk: object) -> bool:
    return hasattr(chunk, "tocsr")
