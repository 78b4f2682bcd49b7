"""The columns of any rows, as exactly ordered values or as categories."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Ints, spans
from dcoreset._blocks.kinds import as_numbers, decoded, kind_of
from dcoreset._blocks.matrix import Matrix
from dcoreset._blocks.records import DTYPE, Records
from dcoreset._system.heartbeat import beat

if TYPE_CHECKING:
    import pyarrow as pa

Values: TypeAlias = NDArray[Any]  # numbers, times or durations, each in its own type
_STRIP = 32  # columns of a dense matrix that are transposed at once
_NO_ROWS = np.empty(0, np.int64)


@dataclass(frozen=True)
class Column:
    """One column. A row that is in neither `rows` nor `missing` is a zero of a sparse matrix."""

    n_rows: int
    values: Values  # those that are not missing; of categories, their positions in `names`
    rows: Ints | slice  # the rows that hold the values
    missing: Ints
    names: "pa.Array | None" = None  # distinct strings; None if the values are ordered

    @property
    def n_zeros(self) -> int:
        return self.n_rows - len(self.values) - len(self.missing)

    def spread(self, of_values: Values, *, zero: float, missing: float) -> Values:
        """One entry a row, from one for each of `values`."""
        entries = np.full(self.n_rows, zero, of_values.dtype)
        entries[self.rows], entries[self.missing] = of_values, missing
        return entries


def columns_of(rows: Matrix) -> Iterator[Column]:
    """One column at a time, so that no copy of all the rows is held."""
    n_rows, n_columns = rows.shape
    if isinstance(rows, Records):
        for field, stored in zip(rows.table.schema, rows.table.columns, strict=True):
            beat()
            yield _typed(field, stored)
    elif isinstance(rows, np.ndarray):
        for span in spans(n_columns, _STRIP):
            for values in np.ascontiguousarray(rows[:, span].T):
                yield _ordered(n_rows, values, slice(None))
    else:
        by_column = rows.tocsc()
        for start, stop in zip(by_column.indptr, by_column.indptr[1:], strict=False):
            beat()
            yield _ordered(n_rows, by_column.data[start:stop], by_column.indices[start:stop])


def as_reals(values: Values) -> NDArray[np.float64]:
    """Rounded to float64, for means alone. Times are seconds."""
    if values.dtype.kind == "M":
        values = values - np.zeros((), values.dtype)
    return np.asarray(
        values / np.timedelta64(1, "s") if values.dtype.kind == "m" else values, float
    )


def _ordered(n_rows: int, values: Values, rows: Ints | slice, nulls: Ints = _NO_ROWS) -> Column:
    # NumPy sorts types of four bytes or more, in its own byte order, several times faster.
    if values.dtype.itemsize < 4:
        values = values.astype(np.float32 if values.dtype.kind == "f" else np.int32)
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind in "fmM" and (is_nan := np.isnan(values)).any():
        rows = np.arange(n_rows)[rows] if isinstance(rows, slice) else rows
        return Column(n_rows, values[~is_nan], rows[~is_nan], np.append(nulls, rows[is_nan]))
    return Column(n_rows, values, rows, nulls)


def _typed(field: "pa.Field", stored: "pa.ChunkedArray") -> Column:
    n_rows, kind = len(stored), kind_of(field.type)
    is_category = kind == "text" or (field.metadata or {}).get(DTYPE) == b"category"
    if not is_category or not hasattr(field.type, "index_type"):
        stored = decoded(stored)
    elif any(len(part.dictionary) > n_rows or part.dictionary.null_count for part in stored.chunks):
        stored = decoded(stored)  # a few rows of a long dictionary, or nulls hidden in one
    rows: Ints | slice = slice(None)
    nulls = _NO_ROWS
    if stored.null_count == n_rows:  # such a column may have any type
        return Column(n_rows, np.empty(0), _NO_ROWS, np.arange(n_rows))
    if stored.null_count:
        is_null = stored.is_null().to_numpy()
        rows, nulls, stored = np.flatnonzero(~is_null), np.flatnonzero(is_null), stored.drop_null()
    if is_category or stored.type == "bool":
        import pyarrow as pa

        encoded = stored.dictionary_encode()
        # The chunks' dictionaries together may be too long for the type of their indices.
        encoded = encoded.cast(pa.dictionary(pa.int32(), encoded.type.value_type)).combine_chunks()
        # A dictionary may hold a name twice.
        names = encoded.dictionary.cast("large_string").dictionary_encode()
        codes = names.indices.to_numpy().take(encoded.indices.to_numpy())
        return Column(n_rows, codes, rows, nulls, names.dictionary)
    return _ordered(n_rows, _exact_values(stored), rows, nulls)


def _exact_values(stored: "pa.ChunkedArray") -> Values:
    from pyarrow import types

    if types.is_time(stored.type):  # of day: the time since midnight
        ticks = stored.cast(f"int{stored.type.bit_width}").to_numpy()
        return np.asarray(ticks, f"timedelta64[{stored.type.unit}]")
    if types.is_decimal(stored.type) and stored.type.scale == 0:  # as databases store long ids
        with suppress(ValueError):
            stored = stored.cast("int64")
    return as_numbers(stored) if kind_of(stored.type) == "number" else np.asarray(stored.to_numpy())
