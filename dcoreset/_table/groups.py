"""The groups of a leaf's rows, from its key columns, whatever held those."""

import datetime
import math
from collections.abc import Hashable, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._blocks.matrix import Matrix, as_dense
from dcoreset._blocks.records import Records
from dcoreset._formats.plan import Groups
from dcoreset._system.extras import require

if TYPE_CHECKING:
    import pyarrow as pa

_PLAIN = str | int | float | datetime.date | datetime.time | datetime.timedelta | None


def groups_of(columns: Sequence[Matrix]) -> Groups:
    """Each matrix is one key column. With several, a key is a tuple."""
    parts = [_tidy(*_coded(column)) for column in columns]
    if len(parts) == 1:
        return parts[0]
    codes = parts[0].codes
    for part in parts[1:]:  # renumbered at each step, so that no product overflows
        _, firsts, codes = np.unique(codes * len(part.keys) + part.codes, True, True)
    by_part = [[part.keys[code] for code in part.codes[firsts].tolist()] for part in parts]
    return Groups(codes, list(zip(*by_part, strict=True)))


def _coded(column: Matrix) -> tuple[Ints, Sequence[object]]:
    """Values and each row's position among them. They may repeat, and need not all occur."""
    if isinstance(column, Records):
        return _coded_in_arrow(column.table[0])
    values = as_dense(column)[:, 0]
    if values.dtype.kind in "OT":  # which may not be sorted
        places: dict[object, int] = {}
        codes = [places.setdefault(value, len(places)) for value in values.tolist()]
        return np.array(codes, np.int64), list(places)
    distinct, inverse = np.unique(values, return_inverse=True)
    return inverse, list(distinct)


def _coded_in_arrow(column: "pa.ChunkedArray") -> tuple[Ints, Sequence[object]]:
    import pyarrow as pa

    codes, values = [np.empty(0, np.int64)], list[object]([None])
    for chunk in column.chunks:
        if isinstance(chunk, pa.ExtensionArray):  # such as pandas' periods, which go by their text
            chunk = pa.array(
                chunk.to_pandas().map(str, na_action="ignore"), "string", from_pandas=True
            )
        coded = (chunk.cast("float32") if chunk.type == "halffloat" else chunk).dictionary_encode()
        places = coded.indices.cast("int64").fill_null(-len(values)).to_numpy()
        codes.append(places + len(values))
        values += coded.dictionary.to_pylist()
    return np.concatenate(codes), values


def _tidy(codes: Ints, values: Sequence[object]) -> Groups:
    """With each key once, and only those that occur."""
    places: dict[Hashable, int] = {}
    renumbered = np.zeros(len(values), np.int64)
    for code in np.flatnonzero(np.bincount(codes, minlength=len(values))).tolist():
        renumbered[code] = places.setdefault(_plain(values[code]), len(places))
    return Groups(renumbered[codes], list(places))


def _plain(value: Any) -> Hashable:
    """One of Python's own values. A whole number is an int, though a gap made its column floats."""
    if type(value).__name__ == "NAType" or value != value:  # pandas' NA, NaN and NaT
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        coarse = value.astype(f"{value.dtype.kind}8[us]")
        if coarse != value:  # only pandas' times have nanoseconds
            value = require("pandas", "dataframe", "Grouping by nanoseconds").array([value])[0]
        elif value.dtype != np.dtype("M8[D]"):
            value = coarse
    if isinstance(value, np.generic):
        value = value.item()
    if getattr(value, "nanosecond", None) == 0:
        return cast(datetime.datetime, value.to_pydatetime())
    if getattr(value, "nanoseconds", None) == 0:
        return cast(datetime.timedelta, value.to_pytimedelta())
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float | Decimal) and math.isfinite(value) and value == int(value):
        return int(value)
    if isinstance(value, Decimal):
        return float(value) if Decimal(repr(float(value))) == value else str(value.normalize())
    return value if isinstance(value, _PLAIN) else str(value)
