"""Watching what Zarr fetches, for absent chunks and for damage that it would read without a word.

It takes an empty shard for one that was never written, Blosc reads on past the end of a chunk, and
decoders allocate whatever a header or an index claims.
"""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.storage import StorePath

from dcoreset._formats.zarr.grid import Cell, grid_of
from dcoreset._formats.zarr.internals import Array, Intercepting, default_buffer_prototype
from dcoreset._io.remote import REQUESTS_AT_ONCE

if TYPE_CHECKING:
    from zarr.abc.buffer import Buffer, BufferPrototype

NOT_WRITTEN = 2**64 - 1  # in a shard's index
_HEADER_BYTES = 18  # the most that Zstandard takes to give a size; the others take fewer
_MOST_GROWTH = 16  # of a chunk, encoded: a filter may store bytes as float64
_MOST_OVERHEAD = 2**16  # of the headers and tables around a tiny chunk


@dataclass(frozen=True)
class Sharding:
    grid: tuple[int, ...]  # chunks in a shard, along each axis
    index_first: bool
    checksum: bool
    index_type: str
    largest_chunk: int

    @property
    def index_size(self) -> int:
        return 16 * math.prod(self.grid) + 4 * self.checksum

    def parse(self, index: NDArray[np.uint8], shard_size: int | None) -> NDArray[np.uint64]:
        """The offset and the size of each chunk."""
        if len(index) != self.index_size:
            raise EOFError("the shard is too short to hold its index")
        if self.checksum:
            index = numcodecs.get_codec({"id": "crc32c", "location": "end"}).decode(index)
        places = np.frombuffer(index, self.index_type).reshape(*self.grid, 2)
        offsets, sizes = places[(places != NOT_WRITTEN).any(axis=-1)].T.astype(np.float64)
        if (sizes == 0).any() or (sizes > self.largest_chunk).any():
            raise ValueError("the shard's index gives a chunk an impossible size")
        if (offsets + sizes > (shard_size or 2**62)).any():
            raise EOFError("the shard is shorter than its index says")
        return places


def sharding_of(array: Any) -> Sharding | None:
    """None also where the index is encoded in a way that only Zarr can read."""
    chunks, shards = grid_of(array)
    if shards is None or len(array.metadata.codecs) > 1:
        return None
    settings = array.metadata.codecs[0].to_dict()["configuration"]
    index = settings["index_codecs"]
    if codec_names(index) not in (["bytes"], ["bytes", "crc32c"]):
        return None
    grid = tuple(shard // size for shard, size in zip(shards, chunks, strict=True))
    first, index_type = settings["index_location"] == "start", f"{byte_order(index[0])}u8"
    return Sharding(grid, first, len(index) == 2, index_type, _largest_chunk(array))


def codec_names(codecs: Sequence[dict[str, Any]]) -> list[str]:
    return [codec["name"] for codec in codecs]


def byte_order(codec: dict[str, Any]) -> str:
    return ">" if codec.get("configuration", {}).get("endian") == "big" else "<"


def declared_size(compressor: str, chunk: NDArray[np.uint8]) -> int | None:
    """The decoded size that a chunk gives for itself, or for one of its frames, if it gives one."""
    header = chunk[:_HEADER_BYTES].tobytes()
    if compressor == "blosc":
        if len(chunk) < max(16, int.from_bytes(header[12:16], "little")):
            raise EOFError(f"the chunk has {len(chunk)} bytes, fewer than its header says")
        return int.from_bytes(header[4:8], "little")
    if compressor in ("lz4", "gzip"):
        return int.from_bytes(header[:4] if compressor == "lz4" else chunk[-4:].data, "little")
    if compressor != "zstd" or len(header) < 6 or header[:4] != b"\x28\xb5\x2f\xfd":
        return None
    descriptor = header[4]
    single_segment = descriptor >> 5 & 1
    n_bytes = (single_segment, 2, 4, 8)[descriptor >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[descriptor & 3]
    declared = int.from_bytes(header[start : start + n_bytes], "little")
    return declared + 256 * (n_bytes == 2) if n_bytes else None


def largest_encoded(n_bytes: int) -> int:
    """The most that a chunk of `n_bytes` can take at any stage of its encoding."""
    return _MOST_GROWTH * n_bytes + _MOST_OVERHEAD


def _largest_chunk(array: Array) -> int:
    return largest_encoded(math.prod(array.chunks) * array.dtype.itemsize)


class Watched(Intercepting):
    """The store of one array. It checks each chunk that passes, and remembers which exist."""

    def __init__(self, array: Array) -> None:
        super().__init__(array.store)
        self.watched, self.sharding = array, sharding_of(array)
        # By key: whether the chunk, or each chunk of the shard, was written.
        self.written: dict[str, bool | NDArray[np.bool_]] = {}
        self.compressor = _outermost_codec(array.metadata, self.sharding is not None)

    def array(self) -> Array:
        """The same array, read through this store. Absent chunks are for us to report."""
        config: Any = {"read_missing_chunks": True}
        path = StorePath(self, self.watched.path)
        return zarr.Array(zarr.AsyncArray(self.watched.metadata, path, config))

    async def get(
        self, key: str, prototype: "BufferPrototype", byte_range: Any = None
    ) -> "Buffer | None":
        found = await super().get(key, prototype, byte_range)
        if found is None:
            if np.any(self.written.get(key, False)):
                raise EOFError("the chunk vanished while it was being read")
            self.written[key] = False
            return None
        content = found.as_numpy_array().view(np.uint8)
        if not len(content):
            raise EOFError("the chunk is empty")
        if byte_range is not None:
            wanted = getattr(byte_range, "suffix", None) or byte_range.end - byte_range.start
            if len(content) != wanted:
                raise EOFError(f"asked for {wanted} bytes of a shard and got {len(content)}")
        if self.sharding is None:
            self.written[key] = True
            self._check_header(content)
        elif byte_range is None:
            size = self.sharding.index_size
            index = content[:size] if self.sharding.index_first else content[-size:]
            for offset, size in self._note_index(key, self.sharding.parse(index, len(content))):
                self._check_header(content[offset : offset + size])
        elif byte_range == _index_range(self.sharding):
            self._note_index(key, self.sharding.parse(content, None))
        else:
            self._check_header(content)
        return found

    def _note_index(self, key: str, places: NDArray[np.uint64]) -> Any:
        self.written[key] = written = places[..., 0] != NOT_WRITTEN
        return places[written].tolist()

    def _check_header(self, chunk: NDArray[np.uint8]) -> None:
        size = declared_size(self.compressor, chunk)
        if size and size > _largest_chunk(self.watched):
            raise ValueError(f"the chunk claims to hold {size} bytes")

    async def absent(self, cells: Sequence[Cell]) -> list[Cell]:
        """Those of these chunks that are not stored. Asks only about what has not passed here."""
        grid = self.sharding.grid if self.sharding else (1,) * self.watched.ndim
        places = [tuple(zip(*map(divmod, cell, grid), strict=True)) for cell in cells]
        prefix = f"{self.watched.path}/".lstrip("/")
        keys = [prefix + self.watched.metadata.encode_chunk_key(file) for file, _ in places]
        unknown = sorted(set(keys) - set(self.written))
        for first in range(0, len(unknown), REQUESTS_AT_ONCE):
            await asyncio.gather(*map(self._look, unknown[first : first + REQUESTS_AT_ONCE]))
        found = zip(cells, (self.written[key] for key in keys), places, strict=True)
        return [
            cell
            for cell, written, (_, within) in found
            if not (written if isinstance(written, bool) else written[within])
        ]

    async def _look(self, key: str) -> None:
        if self.sharding is None:
            self.written[key] = await self.exists(key)
        else:
            await self.get(key, default_buffer_prototype(), _index_range(self.sharding))


def _index_range(sharding: Sharding) -> RangeByteRequest | SuffixByteRequest:
    size = sharding.index_size
    return RangeByteRequest(0, size) if sharding.index_first else SuffixByteRequest(size)


def _outermost_codec(metadata: Any, in_shards: bool) -> str:
    if metadata.zarr_format == 2:
        return str(metadata.compressor.codec_id) if metadata.compressor else ""
    codecs = metadata.codecs[0].codecs if in_shards else metadata.codecs
    return str(codecs[-1].to_dict()["name"]).removeprefix("numcodecs.")
