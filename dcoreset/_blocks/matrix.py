"""Rows as they are stored: a NumPy array of any real type, a CSR array, or `Records`."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack, issparse, vstack

from dcoreset._blocks.records import Records, as_records, joined, unequal

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Array: TypeAlias = NDArray[Any]  # in the type that it is stored in
Matrix: TypeAlias = Array | csr_array  # if sparse, with sorted entries and no repeated ones


def as_dense(rows: Matrix) -> Array:
    if isinstance(rows, Records):
        return rows.to_floats()
    return rows if isinstance(rows, np.ndarray) else np.asarray(rows.toarray())


def as_floats(rows: Matrix) -> Floats:
    """Dense, C-contiguous float64. May be a view: never write to it."""
    return np.ascontiguousarray(as_dense(rows), dtype=np.float64)


def as_csr(rows: Matrix) -> csr_array:
    """SciPy holds neither float16 nor another byte order, so dense rows become float64."""
    return rows if issparse(rows) else csr_array(as_floats(rows))


def concatenate(parts: Sequence[Matrix], axis: int = 0) -> Matrix:
    """`Records` if any part is, and else sparse if any part is."""
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(part, Records) for part in parts):
        return joined([as_dense(part) if issparse(part) else part for part in parts], axis)
    if not any(map(issparse, parts)):
        return np.concatenate(parts, axis=axis)
    return (hstack if axis else vstack)([as_csr(part) for part in parts], format="csr")


def take_columns(rows: Matrix, columns: Ints) -> Matrix:
    if isinstance(rows, np.ndarray):
        return rows.take(columns, axis=1)
    if isinstance(rows, Records):
        return Records(rows.table.select(columns.tolist()))
    return rows[:, columns].sorted_indices()


def n_bytes(rows: Matrix) -> int:
    if isinstance(rows, Records):
        return int(rows.table.nbytes)
    arrays = [rows] if isinstance(rows, np.ndarray) else [rows.data, rows.indices, rows.indptr]
    return sum(array.nbytes for array in arrays)


def row_values(rows: Matrix) -> int:
    """The values that a row holds, on average."""
    if isinstance(rows, Records):
        return rows.shape[1]
    return int(max(1, rows.size // max(1, rows.shape[0])))  # SciPy counts only stored ones


def column_variances(rows: Matrix) -> Floats:
    """Roughly, since sparse rows are not centred first."""
    fractions = np.full(rows.shape[0], 1 / rows.shape[0])
    rows = rows.astype(np.float64) - (rows[0] if isinstance(rows, np.ndarray) else 0)
    return np.asarray(fractions @ (rows * rows) - (fractions @ rows) ** 2)


def differing_rows(one: Matrix, other: Matrix) -> Ints:
    """The rows in which two matrices of one shape differ. Missing equals missing."""
    if isinstance(one, Records) or isinstance(other, Records):
        pair = (as_records(as_dense(rows) if issparse(rows) else rows) for rows in (one, other))
        return np.flatnonzero(unequal(*pair))
    if issparse(one) or issparse(other):
        one, other = as_csr(one).astype(np.float64), as_csr(other).astype(np.float64)
        rows, columns = (one != other).nonzero()
        if len(rows):
            rows = rows[~(np.isnan(one[rows, columns]) & np.isnan(other[rows, columns]))]
        return np.unique(rows).astype(np.int64)
    if "f" in (one.dtype.kind, other.dtype.kind):  # else long integers are compared exactly
        one, other = as_floats(one), as_floats(other)
    return np.flatnonzero(((one != other) & ~(np.isnan(one) & np.isnan(other))).any(axis=1))
