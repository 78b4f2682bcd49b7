"""Arrays in .npy or raw files. A worker maps a local file, and fetches the rows of a remote one."""

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, starmap
from pathlib import Path
from tokenize import TokenError
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Held, Ints
from dcoreset._blocks.views import array_block, stack
from dcoreset._formats.dividing import RowNumbers, divided
from dcoreset._formats.memory.array import open_array
from dcoreset._formats.options import TEXT_OPTIONS, Options
from dcoreset._formats.plan import Loaded
from dcoreset._formats.schema import Schema
from dcoreset._formats.source import Graph, Piece, Source, Span
from dcoreset._io.discovery import Found
from dcoreset._io.errors import check_array
from dcoreset._io.file import File, read_each, stat
from dcoreset._io.remote import address_of, at_once

_HEADER_BYTES = 1024  # that of an array of numbers has 128, unless it has dozens of axes
_FETCHED_AT_ONCE = 64 << 20  # bytes, to take single rows from: as much as a leaf


@dataclass(frozen=True)
class Shard:
    """Where and how an array lies in a file."""

    file: File
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    order: Literal["C", "F"]

    def read(self, rows: RowNumbers, axes: tuple[int, ...], chosen: Ints | None) -> Block:
        """Increasing rows, which run along `axes`."""
        if not self.file.address.is_local:
            return array_block(self._fetch(rows), chosen)
        self.file.probe()
        path = self.file.address.path
        array = np.memmap(path, self.dtype, "r", self.offset, self.shape, self.order)
        moved = np.moveaxis(array, axes, range(len(axes)))
        if len(axes) == 1 and isinstance(rows, range):
            return array_block(moved[rows.start : rows.stop], chosen)
        return array_block(moved[np.unravel_index(rows, moved.shape[: len(axes)])], chosen)

    def _fetch(self, rows: RowNumbers) -> NDArray[Any]:
        """In C order a run of rows is one range of bytes, in Fortran order one for each column."""
        n_rows, width, size = self.shape[0], math.prod(self.shape[1:]), self.dtype.itemsize
        if self.order == "C":
            runs: Sequence[RowNumbers] = [rows]
            if not isinstance(rows, range):
                runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
            spans = [(int(run[0]) * width, (int(run[-1]) + 1) * width) for run in runs]
        else:
            spans = [
                (i * n_rows + int(rows[0]), i * n_rows + int(rows[-1]) + 1) for i in range(width)
            ]
        ranges = [(self.offset + start * size, self.offset + stop * size) for start, stop in spans]
        read = self.file.fetched(ranges)
        self.file.probe()
        values = np.frombuffer(b"".join(read(*span) for span in ranges), self.dtype)
        array = values.reshape((-1, *self.shape[1:]), order=self.order)
        return array if self.order == "C" or isinstance(rows, range) else array[rows - rows[0]]


_Part = tuple[Shard, RowNumbers]


@dataclass(frozen=True, kw_only=True, eq=False)
class Shards(Source):
    """Arrays that follow each other along their first axis."""

    shards: Sequence[Shard]
    axes: tuple[int, ...]  # those that are the rows

    @cached_property
    def _origins(self) -> list[int]:
        lengths = (math.prod(shard.shape[axis] for axis in self.axes) for shard in self.shards)
        return list(accumulate(lengths, initial=0))

    def _parts(self, rows: RowNumbers) -> list[_Part]:
        return [(self.shards[number], own) for number, own in divided(rows, self._origins)]

    def pieces(self, spans: Sequence[Span], graph: Graph) -> list[Piece]:
        copies = 1 if all(shard.file.address.is_local for shard in self.shards) else 2
        row_bytes = copies * self.width * self.schema.value_bytes
        read = partial(_read, axes=self.axes, chosen=self.chosen)
        return [
            Piece(partial(read, self._parts(rows)), (), len(rows) * row_bytes)
            for rows in starmap(range, spans)
        ]

    def take(self, rows: Ints) -> Block:
        # A stretch at a time, as in Fortran order the rows between them are fetched too.
        step = max(1, _FETCHED_AT_ONCE // (self.width * self.schema.value_bytes))
        stretches = np.split(rows, np.flatnonzero(np.diff(rows // step)) + 1)
        parts = [part for some in stretches for part in self._parts(some)]
        return _read(parts, self.axes, self.chosen).block

    def identity(self) -> Iterator[object]:
        yield from (self.axes, *self.shards)


def open_npy(found: Found, options: Options) -> Source:
    files = found.files
    heads = at_once(lambda file: file.read(0, _HEADER_BYTES), files)
    shards = list(map(_parse_header, files, map(io.BytesIO, heads)))
    for shard in shards:
        check_array(f"the file {shard.file}", shard.shape, shard.dtype, options.any_values)
    shards = [shard for shard in shards if shard.shape[0]] or shards  # `[]` has no second axis
    label, origin = f"the {'files' if files[1:] else 'file'} {found.label}", 0
    for shard in shards:
        if shard.shape[1:] != shards[0].shape[1:]:
            raise ValueError(
                f"The rows of {shard.file}, from row {origin} of the data on, have the shape "
                f"{shard.shape[1:]}, but those of {shards[0].file} have {shards[0].shape[1:]}. "
                "Give all rows the same length; to put arrays side by side, pass a tuple."
            )
        origin += shard.shape[0]
    return _open(label, shards, options)


def open_memmap(array: Any, label: str, options: Options) -> Source:
    """A whole `numpy.memmap`, by way of its file, so that its rows need not be sent to workers."""
    is_shared = array.mode != "c" and array.filename and Path(array.filename).is_file()
    if is_shared and array.mode != "r":
        array.flush()
    if not is_shared or (file := stat(address_of(str(array.filename)))) is None:
        return open_array(array, label, options)
    check_array(label, array.shape, array.dtype, options.any_values)
    order: Literal["C", "F"] = "C" if array.flags.c_contiguous else "F"
    return _open(label, [Shard(file, array.dtype, array.offset, array.shape, order)], options)


def _open(label: str, shards: Sequence[Shard], options: Options) -> Shards:
    options.refuse(label, *TEXT_OPTIONS)
    axes = options.sample_axes(label, len(shards[0].shape))
    if axes != (0,) and not all(shard.file.address.is_local for shard in shards):
        raise ValueError(f"sample_dims cannot turn {label} at a URL. Download it, or use Zarr.")
    if axes[0] != 0 and len(shards) > 1:
        raise ValueError(
            f"sample_dims must begin with axis 0 for {label}, which follow each other along it. "
            "Join them into one array first."
        )
    row_shape = tuple(size for axis, size in enumerate(shards[0].shape) if axis not in axes)
    value_bytes = max(shard.dtype.itemsize for shard in shards)
    return Shards(
        label=label,
        n_rows=sum(math.prod(shard.shape[axis] for axis in axes) for shard in shards),
        schema=Schema(math.prod(row_shape), row_shape=row_shape, value_bytes=value_bytes),
        files=[shard.file for shard in shards],
        shards=shards,
        axes=axes,
    )


def _parse_header(file: File, head: io.BytesIO) -> Shard:
    npy = np.lib.format
    try:
        is_first_version = npy.read_magic(head) == (1, 0)
        read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, is_fortran, dtype = read(head)
        if dtype.hasobject:
            raise ValueError("it holds objects, as rows of unequal length are saved")
        if min(shape, default=0) < 0 or head.tell() + math.prod(shape) * dtype.itemsize > file.size:
            raise ValueError(f"it is too short for the shape {shape}")
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise ValueError(
            f"Cannot read the file {file} ({error}). It is truncated or corrupt, or holds Python "
            "objects: save an array of real numbers there with numpy.save."
        ) from error
    return Shard(file, dtype, head.tell(), shape, "F" if is_fortran else "C")


def _read(parts: Sequence[_Part], axes: tuple[int, ...], chosen: Ints | None) -> Loaded:
    def read(part: _Part) -> Block:
        block = part[0].read(part[1], axes, chosen)
        # Each map keeps a file open, and a leaf may span thousands of shards.
        return block if len(parts) == 1 else Held(np.array(block.stored(slice(None))))

    return Loaded(stack(read_each(read, parts, [shard.file for shard, _ in parts])))
