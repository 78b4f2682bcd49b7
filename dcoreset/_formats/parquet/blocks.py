"""Rows of one Parquet file as a block, whose numbers wait on disk if a row group is very large.

A row group can only be decoded from its start, and a leaf goes over its rows several times.
"""

import math
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Held, Index
from dcoreset._blocks.matrix import Matrix
from dcoreset._blocks.views import beside, stack
from dcoreset._formats.parquet.batches import Run, bands, read_table
from dcoreset._formats.schema import Wanted, block_of
from dcoreset._io.keys import key_column, key_number


def read_block(
    run: Run, wanted: Sequence[Wanted], key_types: Mapping[str, str], may_spool: bool
) -> Block:
    if run.footer.file.address.is_local:  # a remote one fails by itself, and a probe is a request
        run.footer.file.probe()
    spool = _Spool(run.limits.held_bytes if may_spool else math.inf)
    blocks: list[Block] = []
    for (is_key, typed), group in groupby(wanted, lambda w: (w.column.name in run.keys, w.typed)):
        by_name = {one.column.name: one for one in group}
        names, own = list(by_name), list(by_name.values())
        if is_key and typed:
            keys = [key_column(run.keys[name], key_types[name], len(run.rows)) for name in names]
            blocks.append(block_of(keys, own))
        elif is_key:
            values = np.array([key_number(run.keys[name]) for name in names])
            if (values % 1 == 0).all() and abs(values).max() < 2**24:  # do not widen the others
                values = values.astype(np.float32)
            blocks.append(Held(np.broadcast_to(values, (len(run.rows), len(values)))))
        elif typed:
            table = read_table(run, names, coded=True)
            blocks.append(block_of(table.columns, own, partial(_row_words, run, 0)))
        else:
            blocks += _numbers(run, by_name, spool)
    run.footer.file.probe()  # last, to notice a file that was replaced while it was read
    return beside(blocks)


def _numbers(run: Run, wanted: Mapping[str, Wanted], spool: "_Spool") -> list[Block]:
    """A block for each band of columns."""
    blocks = []
    for band, batches in bands(run, list(wanted)):
        own, done, parts = [wanted[name] for name in band], 0, []
        for batch in batches:
            block = block_of([batch[name] for name in band], own, partial(_row_words, run, done))
            parts.append(spool.keep(block.stored(slice(None))))
            done += len(batch)
        blocks.append(stack(parts))
    return blocks


def _row_words(run: Run, first: int, row: int) -> str:
    own = run.rows[first + row]
    return f"row {run.origin + own} (row {own} of the file {run.footer.file})"


class _Spool:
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
    spool: _Spool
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
