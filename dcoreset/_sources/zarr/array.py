"""Zarr arrays, in any store and layout."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Floats, Ints
from dcoreset._blocks.views import array_block
from dcoreset._sources.errors import changed, check_array, read_or_explain, unseen
from dcoreset._sources.notices import Notice
from dcoreset._sources.plan import Loaded
from dcoreset._sources.source import Chunked, Graph, Piece, add_data
from dcoreset._sources.zarr.conventions import Decoded, Encoding, encoding_of
from dcoreset._sources.zarr.direct import DirectReader, direct_reader
from dcoreset._sources.zarr.guard import guarded
from dcoreset._sources.zarr.internals import Array
from dcoreset._sources.zarr.location import Location
from dcoreset._sources.zarr.stripes import stripes_of

_LEAVES_IN_A_WHOLE_SHARD = 2  # a longer shard is cut between its chunks
_TILE_VALUES = 1 << 15  # compared with the fill value at once: few enough to stay in the cache

_ONLY_FILL = (
    "<count> block(s) of rows hold only the store's fill value, and were read as such. Zarr reads "
    "a lost or unwritten chunk that way: check that the store is complete."
)


@dataclass(frozen=True)
class Stored:
    """What a worker has to know of an array, and expects to find when it opens it."""

    label: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    chosen: Ints | None
    encoding: Encoding | None
    witness: str | None  # the key of a chunk that exists

    def open(self, location: Location) -> Array:
        array = location.open()
        if (array.shape, array.chunks) != (self.shape, self.chunks):
            raise changed(self.label)
        return array

    def check_witness(self, location: Location) -> None:
        if self.witness is not None and not location.has(self.witness):
            raise unseen(f"the chunks of {self.label}")

    def probe(self, location: Location) -> None:
        self.open(location)
        self.check_witness(location)

    def read(self, start: int, stop: int, location: Location) -> Loaded:
        array = self.open(location)
        if direct := direct_reader(array, location.folder):
            block = direct.read(self.label, start, stop, self.chosen)
        else:
            block = self._read_through_zarr(array, start, stop)
        fill = float(array.fill_value or 0)
        height = (array.shards or array.chunks)[0]
        if _is_fill(block, 0, stop - start, fill):
            self.check_witness(location)
        # One column chosen from many may well be zero for long stretches.
        lone = self.chosen is not None and len(self.chosen) == 1
        count = 0 if lone else _count_fill_blocks(block, -start % height, height, fill)
        return Loaded(self.decode(block), notices=(Notice(_ONLY_FILL, count),) if count else ())

    def decode(self, block: Block) -> Block:
        return block if self.encoding is None else Decoded(block, self.encoding)

    def fetch(self, array: Array, start: int, stop: int) -> Block:
        """Rows as Zarr reads them, before `encoding` is applied."""
        array, rows, chosen = guarded(array), slice(start, stop), self.chosen
        explained = partial(read_or_explain, self.label, start, stop)
        if chosen is not None and array.ndim == 2:
            return array_block(np.asarray(explained(lambda: array.oindex[rows, chosen])))
        return array_block(np.asarray(explained(lambda: array[rows])), chosen)

    def _read_through_zarr(self, array: Array, start: int, stop: int) -> Block:
        try:
            return self.fetch(array, start, stop)
        except ValueError:
            for first in range(start, stop, self.chunks[0]):  # to name the rows more closely
                self.fetch(array, first, min(first + self.chunks[0], stop))
            raise


@dataclass(frozen=True, kw_only=True, eq=False)
class ZarrArray(Chunked):
    location: Location
    array: Array
    encoding: Encoding | None
    witness: str | None

    @cached_property
    def stored(self) -> Stored:
        shape, chunks = self.array.shape, self.array.chunks
        return Stored(self.label, shape, chunks, self.chosen, self.encoding, self.witness)

    def offsets(self) -> Sequence[int]:
        return self._every(self.array.chunks[0])

    def cuts(self, leaf_rows: int) -> Sequence[int]:
        shards, longest = self.array.shards, _LEAVES_IN_A_WHOLE_SHARD * leaf_rows
        if shards and min(shards[0], self.array.shape[0]) <= longest:
            return self._every(shards[0])
        return self.offsets()

    def _every(self, step: int) -> list[int]:
        return [*range(0, self.array.shape[0], step), self.array.shape[0]]

    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        height, n_rows = self.stored.chunks[0], self.stored.shape[0]
        read = partial(self.stored.read, first * height, min(last * height, n_rows))
        n_bytes = self._peak_bytes(last - first)
        if self.location.in_memory:
            return Piece(read, (add_data(graph, f"store-{self.token}", self.location),), n_bytes)
        return Piece(partial(read, self.location), (), n_bytes)

    @cached_property
    def _direct(self) -> DirectReader | None:
        return direct_reader(self.array, self.location.folder)

    @cached_property
    def _chunk_bytes(self) -> int:
        return math.prod(self.stored.chunks) * self.array.dtype.itemsize

    @cached_property
    def _n_stripes(self) -> int:
        return len(stripes_of(self.stored.shape, self.stored.chunks, self.chosen).indices)

    def _peak_bytes(self, n_row_chunks: int) -> int:
        """Counts a compressed chunk as no smaller than a decoded one."""
        decoded = n_row_chunks * self._n_stripes * self._chunk_bytes
        if self._direct:
            return decoded + self._direct.scratch_chunks * self._chunk_bytes
        # Beside its output, Zarr holds the chunks in flight both encoded and decoded.
        file_bytes = math.prod(self.array.shards or self.array.chunks) * self.array.dtype.itemsize
        return decoded + 2 * min(decoded, int(zarr.config.get("async.concurrency")) * file_bytes)

    def take(self, rows: Ints) -> Floats:
        taken = []
        for group in self.by_chunk(rows):
            block = self.stored.fetch(self.array, int(group[0]), int(group[-1]) + 1)
            taken.append(self.stored.decode(block).take(group - group[0]))
        return np.concatenate(taken)

    def identity(self) -> Iterator[object]:
        return self.location.identity()

    def probes(self) -> list[Callable[[], None]]:
        return [] if self.location.in_memory else [partial(self.stored.probe, self.location)]


def open_zarr_array(
    location: Location, array: Array, *, may_be_blank: bool = False, raw: bool = False
) -> ZarrArray:
    """Check an array's metadata, and that it has a chunk unless it `may_be_blank`.

    With `raw`, the values stay as stored, whatever the attributes say of them.
    """
    label = f"the store {location}"
    check_array(label, array.shape, array.dtype)
    if array.metadata.zarr_format == 3:
        _check_codecs(label, [codec.to_dict() for codec in array.metadata.codecs])
    witness = location.find_chunk(array)
    if witness is None and array.size and not may_be_blank:
        first = array.metadata.encode_chunk_key((0,) * array.ndim)
        raise ValueError(
            f"No chunk was found in {label}, so it would read as nothing but its fill value "
            f"{array.fill_value}. Check that it was written and copied whole, and that its chunks "
            f"are named as its metadata says, like {first!r}."
        )
    return ZarrArray(
        label=label,
        n_rows=array.shape[0],
        width=math.prod(array.shape[1:]),
        location=location,
        array=array,
        encoding=None if raw else encoding_of(array, label),
        witness=witness,
    )


def _check_codecs(label: str, codecs: Sequence[dict[str, Any]]) -> None:
    """Zarr accepts some codecs of numcodecs by name, and misses them only at the first chunk."""
    for codec in codecs:
        name, settings = codec["name"], codec.get("configuration", {})
        if name == "sharding_indexed":
            _check_codecs(label, settings["codecs"])
        elif name.startswith("numcodecs."):
            try:
                numcodecs.get_codec({**settings, "id": name.removeprefix("numcodecs.")})
            except (ValueError, ImportError) as error:
                raise ValueError(
                    f"The codec {name!r} of {label} is not available ({error}). Install the "
                    "package that provides it, here and on every worker."
                ) from error


def _count_fill_blocks(block: Block, first: int, height: int, fill: float) -> int:
    """How many of the stored blocks that start at `first`, `first + height`, ... are all fill."""
    n_rows = block.shape[0]
    starts = np.arange(first, n_rows, height)
    step = max(1, _TILE_VALUES // block.shape[1])
    count = 0
    for batch in np.split(starts, range(step, len(starts), step)):
        suspects = batch[_equals(block.take(batch), fill).all(axis=1)].tolist()
        count += sum(_is_fill(block, row, min(row + height, n_rows), fill) for row in suspects)
    return count


def _is_fill(block: Block, start: int, stop: int, fill: float) -> bool:
    step = max(1, _TILE_VALUES // block.shape[1])
    tiles = (block.tile(row, min(row + step, stop)) for row in range(start, stop, step))
    return all(_equals(tile, fill).all() for tile in tiles)


def _equals(values: Floats, fill: float) -> NDArray[np.bool_]:
    return np.isnan(values) if math.isnan(fill) else values == fill
