"""Keep the decoded batches of a large row group in a temporary file.

A row group can only be decoded from its start, and a leaf goes over its rows several times.
The file is read, not mapped, because Dask counts mapped pages as a worker's memory.
"""

import math
import tempfile
import threading
import weakref
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Held, Index
from dcoreset._blocks.matrix import Matrix


class Spool:
    """Holds matrices in memory up to `limit` bytes, and the rest in a file that goes with it."""

    def __init__(self, limit: int | None) -> None:
        self._room = math.inf if limit is None else limit
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def keep(self, matrix: NDArray[Any]) -> Block:
        import dask.config

        self._room -= matrix.nbytes
        if self._room >= 0:
            return Held(matrix)
        folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.tell()
            self._file.write(np.ascontiguousarray(matrix).data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"Cannot keep a large Parquet row group in {folder} ({error}). Name a folder with "
                "room in DASK_TEMPORARY_DIRECTORY, or write the file with smaller row groups."
            ) from error
        return _Spooled(self, offset, len(matrix), matrix.shape[1], matrix.dtype)

    def read(self, offset: int, n_bytes: int) -> bytes:
        assert self._file is not None
        with self._lock:
            self._file.seek(offset)
            return self._file.read(n_bytes)


@dataclass(frozen=True)
class _Spooled(Block):
    spool: Spool
    offset: int
    n_rows: int
    n_columns: int
    dtype: np.dtype[Any]

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.n_columns

    def stored(self, index: Index) -> Matrix:
        rows = range(self.n_rows)[index] if isinstance(index, slice) else index
        first, stop = (int(rows[0]), int(rows[-1]) + 1) if len(rows) else (0, 0)
        row_bytes = self.n_columns * self.dtype.itemsize
        data = self.spool.read(self.offset + first * row_bytes, (stop - first) * row_bytes)
        matrix = np.frombuffer(data, self.dtype).reshape(-1, self.n_columns)
        return matrix if isinstance(index, slice) else matrix[index - first]

    def __reduce__(self) -> tuple[type[Held], tuple[Matrix]]:
        return Held, (self.stored(slice(None)),)  # the file cannot follow it to another worker
