"""Arrays in .npy or raw files, which each worker maps into memory for itself."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.views import array_block
from dcoreset._sources.digest import file_version
from dcoreset._sources.errors import changed, check_array, unseen
from dcoreset._sources.memory.array import open_array
from dcoreset._sources.plan import Loaded
from dcoreset._sources.source import Graph, Piece, Source, Span


@dataclass(frozen=True)
class Mapped:
    """Where and how an array lies in a file."""

    path: str
    file_size: int
    dtype: np.dtype[Any]
    offset: int
    shape: tuple[int, ...]
    order: Literal["C", "F"]

    def probe(self) -> None:
        if not Path(self.path).is_file():
            raise unseen(f"the file {self.path}")
        if Path(self.path).stat().st_size != self.file_size:
            raise changed(f"the file {self.path}")

    def read(self, start: int, stop: int, chosen: Ints | None) -> Loaded:
        self.probe()
        array = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return Loaded(array_block(array[start:stop], chosen))


@dataclass(frozen=True, kw_only=True, eq=False)
class MappedFile(Source):
    file: Mapped

    def pieces(self, spans: Sequence[Span], graph: Graph) -> list[Piece]:
        row_bytes = self.width * self.file.dtype.itemsize
        return [
            Piece(partial(self.file.read, start, stop, self.chosen), (), (stop - start) * row_bytes)
            for start, stop in spans
        ]

    def take(self, rows: Ints) -> Floats:
        return self.file.read(0, self.file.shape[0], self.chosen).block.take(rows)

    def identity(self) -> Iterator[object]:
        yield from (self.file, file_version(self.file.path))

    def probes(self) -> list[Callable[[], None]]:
        return [self.file.probe]


def open_npy(path: Path) -> Source:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError) as error:
        raise ValueError(
            f"Cannot read the file {path} ({error}). It is truncated or corrupt, or holds Python "
            "objects: save an array of real numbers there with numpy.save."
        ) from error
    return open_memmap(array, f"the file {path}")


def open_memmap(array: Any, label: str) -> Source:
    """A whole `numpy.memmap`, by way of its file, so that its rows need not be sent to workers."""
    if array.mode == "c" or array.filename is None or not Path(array.filename).is_file():
        return open_array(array, label)
    check_array(label, array.shape, array.dtype)
    if array.mode != "r":
        array.flush()
    path = Path(array.filename).resolve()
    order: Literal["C", "F"] = "C" if array.flags.c_contiguous else "F"
    file = Mapped(str(path), path.stat().st_size, array.dtype, array.offset, array.shape, order)
    return MappedFile(label=label, n_rows=len(array), width=math.prod(array.shape[1:]), file=file)
