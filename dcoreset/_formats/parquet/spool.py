"""Keep the decoded batches of a large row group in a temporary file.

A row group can only be decoded from its start, and a leaf goes over its rows several times.
"""

import tempfile
import weakref
from dataclasses import dataclass
from functools import cached_property
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Held, Index
from dcoreset._blocks.matrix import Matrix


class Spool:
    """Holds matrices in memory up to `room` bytes, and the rest in a file that goes with it."""

    def __init__(self, room: float) -> None:
        self._room = room

    @cached_property
    def file(self) -> IO[bytes]:
        import dask.config

        folder = dask.config.get("temporary-directory", None)
        file = tempfile.TemporaryFile(dir=folder or None)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def keep(self, matrix: NDArray[Any]) -> Block:
        self._room -= matrix.nbytes
        if self._room >= 0:
            return Held(matrix)
        try:
            offset = self.file.tell()
            self.file.write(np.ascontiguousarray(matrix).data)
            self.file.flush()
        except OSError as error:
            raise OSError(
                f"Cannot keep a large Parquet row group on disk ({error}). Name a folder with "
                "room in DASK_TEMPORARY_DIRECTORY, or write the file with smaller row groups."
            ) from error
        return _Spooled(self, offset, (len(matrix), matrix.shape[1]), matrix.dtype)


@dataclass(frozen=True)
class _Spooled(Block):
    spool: Spool
    offset: int
    size: tuple[int, int]
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def stored(self, index: Index) -> Matrix:
        # The map is dropped at once, because Dask counts mapped pages as a worker's memory.
        return np.array(np.memmap(self.spool.file, self.dtype, "r", self.offset, self.size)[index])

    def __reduce__(self) -> tuple[type[Held], tuple[Matrix]]:
        return Held, (self.stored(slice(None)),)  # the file cannot follow it to another worker
