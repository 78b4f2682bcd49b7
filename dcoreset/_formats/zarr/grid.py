"""The grid of a Zarr array's chunks: which of them a region touches, and how large it may be."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from dcoreset._blocks.block import Ints

if TYPE_CHECKING:
    from dcoreset._formats.zarr.internals import Array

Cell = tuple[int, ...]  # a chunk's place in the grid
Region = Sequence[range | Ints]  # the positions along each axis

# Far above real use. Beyond them, planning alone would take minutes and gigabytes.
_MOST_ROWS = 10**12
_MOST_CHUNKS = 2**32
_MOST_CHUNKS_ALONG_AN_AXIS = 2**25
_MOST_CHUNKS_IN_A_SHARD = 2**24
_MOST_CHUNK_BYTES = 2**32


def grid_of(array: Any) -> tuple[Any, tuple[int, ...] | None]:
    """The shapes of the chunks and shards. If they vary, the sizes of the files along each axis."""
    try:
        return array.chunks, array.shards
    except NotImplementedError:
        return array.write_chunk_sizes, None


def is_regular(array: "Array") -> bool:
    return all(isinstance(size, int) for size in grid_of(array)[0])


def cells_in(region: Region, chunks: Sequence[Any]) -> Iterator[Cell]:
    """The chunks that hold any of the region, in C order."""
    return product(*map(_cells_along, region, chunks))


def count_cells(region: Region, chunks: Sequence[int]) -> int:
    return math.prod(map(len, map(_cells_along, region, chunks)))


def _cells_along(positions: range | Ints, size: int | Sequence[int]) -> Sequence[int]:
    if not isinstance(size, int):
        return list(np.unique(np.searchsorted(np.cumsum(size), positions, side="right")).tolist())
    if isinstance(positions, range) and positions and 0 < positions.step <= size:
        return range(positions[0] // size, positions[-1] // size + 1)
    return list(np.unique(np.asarray(positions) // size).tolist())


def chunk_keys(array: "Array") -> Iterator[str]:
    """The key of every chunk, or shard, that the array may have."""
    chunks, shards = grid_of(array)
    everything = [range(length) for length in array.shape]
    return map(array.metadata.encode_chunk_key, cells_in(everything, shards or chunks))


def check_grid(label: str, array: "Array", n_rows: int) -> None:
    """Refuse a grid that is not regular, or whose metadata claims more than we can read."""
    if not is_regular(array):
        raise ValueError(
            f"The chunks of {label} vary in size (a rectilinear grid), which cannot be read "
            "directly. Pass the array from xarray.open_zarr, or store it in chunks of one size."
        )
    chunks, shards = grid_of(array)
    if array.size and min(*chunks, *(shards or chunks)) < 1:
        raise ValueError(f"The chunks of {label} have the empty shape {chunks}. Write it again.")
    along = [-(-length // max(size, 1)) for length, size in zip(array.shape, chunks, strict=True)]
    size = math.prod(chunks)
    in_a_shard = math.prod(shards or chunks) // max(size, 1)
    for what, claimed, limit, fix in (
        ("rows", n_rows, _MOST_ROWS, "in parts, and merge their coresets"),
        ("bytes in a chunk", size * array.dtype.itemsize, _MOST_CHUNK_BYTES, "in smaller chunks"),
        ("chunks along an axis", max(along), _MOST_CHUNKS_ALONG_AN_AXIS, "in larger chunks"),
        ("chunks", math.prod(along), _MOST_CHUNKS, "in larger chunks"),
        ("chunks in a shard", in_a_shard, _MOST_CHUNKS_IN_A_SHARD, "in smaller shards"),
    ):
        if claimed > limit:
            raise ValueError(
                f"The metadata of {label} claims {claimed:,} {what}, but the limit is {limit:,}. "
                f"If the metadata is right, store the data {fix}."
            )
