"""Chunks of a local Zarr array, decoded from their files straight into the block.

Zarr itself decodes each chunk into a new buffer, copies that into its output, and spends far
longer on a small chunk than decoding takes. This covers the usual codecs and leaves it the rest.
The only way in is `direct_reader`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from io import FileIO
from pathlib import Path
from typing import Any, Literal

import numcodecs
import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Ints
from dcoreset._blocks.views import Columns, array_block, stack
from dcoreset._sources.errors import read_or_explain
from dcoreset._sources.zarr.guard import check_blosc
from dcoreset._sources.zarr.internals import Array
from dcoreset._sources.zarr.stripes import Striped, stripes_of

Bytes = NDArray[np.uint8]

# The compressors that are read here, and the memory of each in chunks: two decode in place.
_SCRATCH_CHUNKS = {"zstd": 1, "blosc": 1, "gzip": 4, "zlib": 4, "lz4": 4, "bz2": 4, "lzma": 4}
_NOT_WRITTEN = 2**64 - 1  # in a shard's index
# NumPy copies short runs slowly, so few columns in narrow stripes go faster one by one.
_NARROW_STRIPE = 4
_FEW_COLUMNS = 128


@dataclass(frozen=True)
class Sharding:
    grid: tuple[int, ...]  # chunks in a shard, along each axis
    index_first: bool
    checksum: bool


@dataclass(frozen=True)
class Layout:
    """How an array's chunks are written."""

    dtype: np.dtype[np.generic]  # with the stored byte order
    transposed: bool
    compressor: dict[str, Any] | None
    sharding: Sharding | None = None


@dataclass(frozen=True)
class DirectReader:
    read: Callable[[str, int, int, Ints | None], Block]  # the last arguments of `_read_files`
    scratch_chunks: int  # the memory that it needs beside its output


def direct_reader(array: Array, folder: Path | None) -> DirectReader | None:
    """A reader of the array's files in `folder`, or None if it takes Zarr to read them."""
    if folder is None or (layout := _layout_of(array)) is None:
        return None
    scratch = _SCRATCH_CHUNKS[layout.compressor["id"]] if layout.compressor else 0
    return DirectReader(partial(_read_files, array, folder, layout), scratch)


def _layout_of(array: Any) -> Layout | None:
    if array.metadata.zarr_format == 2:
        metadata = array.metadata
        compressor = metadata.compressor and metadata.compressor.get_config()
        transposed = metadata.order == "F" and array.ndim > 1
        if metadata.filters or (compressor and compressor["id"] not in _SCRATCH_CHUNKS):
            return None
        return (
            None if transposed and array.ndim > 2 else Layout(array.dtype, transposed, compressor)
        )

    codecs, sharding = [codec.to_dict() for codec in array.metadata.codecs], None
    if _names(codecs) == ["sharding_indexed"]:
        settings = codecs[0]["configuration"]
        codecs, index = list(settings["codecs"]), settings["index_codecs"]
        if _names(index) not in (["bytes"], ["bytes", "crc32c"]) or _byte_order(index[0]) != "<":
            return None
        grid = tuple(shard // size for shard, size in zip(array.shards, array.chunks, strict=True))
        sharding = Sharding(grid, settings["index_location"] == "start", len(index) == 2)
    transposed = codecs[0]["name"] == "transpose"
    if transposed and tuple(codecs.pop(0)["configuration"]["order"]) != (1, 0):
        return None
    match _names(codecs):
        case ["bytes"]:
            compressor = None
        case ["bytes", "zstd" | "blosc" | "gzip" as name]:
            compressor = {"id": name}
        case _:
            return None
    dtype = array.dtype.newbyteorder(_byte_order(codecs[0]))
    return Layout(dtype, transposed, compressor, sharding)


def _names(codecs: Sequence[dict[str, Any]]) -> list[str]:
    return [codec["name"] for codec in codecs]


def _byte_order(codec: dict[str, Any]) -> Literal["<", ">"]:
    return ">" if codec.get("configuration", {}).get("endian") == "big" else "<"


def _read_files(
    array: Array,
    folder: Path,
    layout: Layout,
    label: str,
    start: int,
    stop: int,
    chosen: Ints | None,
) -> Block:
    """Rows `start`, the first of a chunk, to `stop`, with the chosen columns."""
    height = array.chunks[0]
    firsts = range(start, stop, height)
    stripes = stripes_of(array.shape, array.chunks, chosen)
    n_stripes, size = len(stripes.indices), height * stripes.width
    if layout.transposed:
        buffer = np.empty((len(firsts), n_stripes, size), layout.dtype)
        slots = buffer.swapaxes(0, 1)
    else:
        slots = buffer = np.empty((n_stripes, len(firsts), size), layout.dtype)

    reader = _Reader(folder, array.metadata.encode_chunk_key, layout)
    try:
        for index, stripe in zip(stripes.indices, slots, strict=True):
            for first, slot in zip(firsts, stripe, strict=True):
                read = partial(reader.read, (first // height, *index), slot.view(np.uint8))
                if not read_or_explain(label, first, min(first + height, stop), read):
                    slot[...] = array.fill_value or 0
    finally:
        reader.close()

    def columns(table: NDArray[np.generic]) -> Block:
        if stripes.leading:
            return array_block(table[:, : len(stripes.places)])
        return array_block(table, stripes.places)

    if layout.transposed:
        tables = zip(firsts, buffer.reshape(len(firsts), -1, height), strict=True)
        return stack([columns(table.T[: stop - first]) for first, table in tables])
    rows = buffer.reshape(n_stripes, -1, stripes.width)[:, : stop - start]
    if n_stripes == 1:
        return columns(rows[0])
    if stripes.width <= _NARROW_STRIPE and len(stripes.places) <= _FEW_COLUMNS:
        places = (divmod(place, stripes.width) for place in stripes.places.tolist())
        return Columns([rows[stripe, :, within] for stripe, within in places], stop - start)
    return Striped(rows, stripes.places, stripes.leading)


class _Reader:
    """Reads chunks one by one, keeping the open shard and the buffer for compressed bytes."""

    def __init__(self, folder: Path, key_of: Callable[[tuple[int, ...]], str], layout: Layout):
        self.folder, self.key_of, self.sharding = str(folder), key_of, layout.sharding
        self.codec = layout.compressor and numcodecs.get_codec(layout.compressor)
        self.scratch = np.empty(0, np.uint8)
        self.cell: tuple[int, ...] | None = None
        self.file: FileIO | None = None
        self.file_size = 0
        self.index = np.empty(0, "<u8")

    def read(self, chunk: tuple[int, ...], out: Bytes) -> bool:
        """Decode a chunk into `out`; False if it was never written."""
        if self.sharding is None:
            if not self._open(chunk):
                return False
            offset, size = 0, self.file_size
        else:
            cell, within = zip(*map(divmod, chunk, self.sharding.grid), strict=True)
            if cell != self.cell and self._open(cell):
                self.index = self._read_index(self.sharding)
            if self.file is None:
                return False
            offset, size = self.index[within].tolist()
            if offset == size == _NOT_WRITTEN:
                return False
        if not self.codec:
            _check_size(size, len(out))
            self._read_into(offset, out)
            return True
        if offset + size > self.file_size:
            raise EOFError("the shard is shorter than its index says")
        if size > len(self.scratch):
            self.scratch = np.empty(size + size // 16, np.uint8)  # room for the next one too
        _decode(self.codec, self._read_into(offset, self.scratch[:size]), out)
        return True

    def close(self) -> None:
        if self.file is not None:
            self.file.close()
        self.file = None

    def _open(self, cell: tuple[int, ...]) -> bool:
        self.close()
        self.cell = cell
        try:
            self.file = FileIO(f"{self.folder}/{self.key_of(cell)}")
        except FileNotFoundError:
            return False
        self.file_size = self.file.seek(0, 2)
        return True

    def _read_index(self, sharding: Sharding) -> NDArray[np.uint64]:
        size = 16 * math.prod(sharding.grid) + 4 * sharding.checksum
        if size > self.file_size:
            raise EOFError("the shard is too short to hold its index")
        offset = 0 if sharding.index_first else self.file_size - size
        index = self._read_into(offset, np.empty(size, np.uint8))
        if sharding.checksum:
            index = numcodecs.get_codec({"id": "crc32c", "location": "end"}).decode(index)
        return np.frombuffer(index, "<u8").reshape(*sharding.grid, 2)

    def _read_into(self, offset: int, out: Bytes) -> Bytes:
        assert self.file is not None
        self.file.seek(offset)
        rest = out.data
        while len(rest):
            count = self.file.readinto(rest)
            if not count:
                raise EOFError("the file ends before the chunk does")
            rest = rest[count:]
        return out


def _decode(codec: Any, encoded: Bytes, out: Bytes) -> None:
    # Given an output that is too long, numcodecs fills its start and says nothing.
    header = encoded[:18].tobytes()
    if codec.codec_id == "blosc":
        check_blosc(header, len(encoded))
        _check_size(int.from_bytes(header[4:8], "little"), len(out))
        codec.decode(encoded, out)
    elif codec.codec_id == "zstd" and _zstd_size(header) == len(out):
        codec.decode(encoded, out)
    else:
        decoded = np.frombuffer(codec.decode(encoded), np.uint8)
        _check_size(len(decoded), len(out))
        out[:] = decoded


def _zstd_size(header: bytes) -> int | None:
    """The decoded size of the first Zstandard frame, if its header gives it."""
    if len(header) < 6 or header[:4] != b"\x28\xb5\x2f\xfd":
        return None
    descriptor = header[4]
    single_segment = descriptor >> 5 & 1
    n_bytes = (single_segment, 2, 4, 8)[descriptor >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[descriptor & 3]
    size = int.from_bytes(header[start : start + n_bytes], "little")
    return size + 256 * (n_bytes == 2) if n_bytes else None


def _check_size(found: int, expected: int) -> None:
    if found != expected:
        raise ValueError(f"the chunk holds {found} bytes instead of {expected}")
