"""Turn batches of Arrow columns into blocks of numbers, in the type that they are stored in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Held, Ints
from dcoreset._blocks.views import beside, stack
from dcoreset._formats.dividing import RowNumbers
from dcoreset._formats.parquet.batches import Run, bands
from dcoreset._formats.parquet.spool import Spool
from dcoreset._io.keys import key_number

if TYPE_CHECKING:
    import pyarrow as pa

HELD_BYTES = 128 << 20  # of one row group: twice an ordinary leaf. The rest waits on disk.
_ROWS_FOR_A_LENGTH = 1000  # the commonest length among so many is the one that was meant


@dataclass(frozen=True)
class Wanted:
    """A column to read."""

    name: str
    length: int | None = None  # if it holds lists
    chosen: Ints | None = None  # the places in each list; None for all


def read_block(run: Run, wanted: Sequence[Wanted], may_spool: bool) -> Block:
    if run.footer.file.address.is_local:  # a remote one fails by itself, and a probe is a request
        run.footer.file.probe()
    spool = Spool(HELD_BYTES if may_spool else math.inf)
    by_name = {column.name: column for column in wanted}
    blocks: list[Block] = []
    for is_constant, names in groupby(by_name, key=run.keys.__contains__):
        if is_constant:
            values = np.array([key_number(run.keys[name]) for name in names])
            if (values % 1 == 0).all() and abs(values).max() < 2**24:  # do not widen the others
                values = values.astype(np.float32)
            blocks.append(Held(np.broadcast_to(values, (len(run.rows), len(values)))))
            continue
        for band, batches in bands(run, list(names)):
            columns, rows, parts = [by_name[name] for name in band], run.rows, []
            for batch in batches:
                parts.append(spool.keep(_matrix(run, columns, rows, batch)))
                rows = rows[len(batch) :]
            blocks.append(stack(parts))
    run.footer.file.probe()  # last, to notice a file that was replaced while it was read
    return beside(blocks)


def usual_length(run: Run, name: str) -> int | None:
    """The commonest length among the first lists of a column; None if all are missing or empty."""
    for _, batches in bands(run, [name]):
        for batch in batches:
            lengths = _lengths(_plain(batch[name]))
            if lengths.max() > 0:
                first = lengths[lengths > 0][:_ROWS_FOR_A_LENGTH].tolist()
                return int(max(dict.fromkeys(first), key=first.count))
    return None


def _matrix(
    run: Run, columns: Sequence[Wanted], rows: RowNumbers, batch: "pa.RecordBatch"
) -> NDArray[Any]:
    if all(column.length is None for column in columns):  # column after column is quickest
        return np.stack([_values(batch[column.name]) for column in columns]).T
    parts = [
        _values(batch[one.name])[:, None] if one.length is None else _lists(run, one, rows, batch)
        for one in columns
    ]
    return np.concatenate(parts, axis=1)


def _lists(run: Run, column: Wanted, rows: RowNumbers, batch: "pa.RecordBatch") -> NDArray[Any]:
    """A row for each list. A missing list is a row of missing values."""
    assert column.length is not None
    array = _plain(batch[column.name])
    lengths = _lengths(array)
    present = lengths >= 0
    if len(odd := np.flatnonzero(present & (lengths != column.length))):
        raise ValueError(
            f"The list in column {column.name!r} has {lengths[odd[0]]} values at row "
            f"{run.origin + rows[odd[0]]} (row {rows[odd[0]]} of the file {run.footer.file}), but "
            f"{column.length} in other rows. Give all rows the same length, or leave the column "
            "out with columns= (--columns on the command line)."
        )
    values = _values(array.flatten()) if present.any() else np.empty(0, np.float32)
    values = values.reshape(-1, column.length)
    if not present.all():
        whole = np.full((len(array), column.length), np.nan, np.result_type(values, np.float16))
        whole[present] = values
        values = whole
    return values if column.chosen is None else values[:, column.chosen]


def _plain(array: "pa.Array") -> "pa.Array":
    return getattr(array, "storage", array)


def _lengths(array: "pa.Array") -> Ints:
    """Of each list, with -1 for a missing one."""
    if array.null_count == len(array):
        return np.full(len(array), -1)
    return np.asarray(array.value_lengths().fill_null(-1).to_numpy())


def _values(array: "pa.Array") -> NDArray[Any]:
    from pyarrow import types

    if types.is_decimal(array.type):
        array = array.cast("string").cast("float64")  # the direct cast misses the nearest float
    elif types.is_null(array.type) or (array.null_count and not types.is_floating(array.type)):
        array = array.cast("float64", safe=False)
    return np.asarray(array.to_numpy(zero_copy_only=False))
