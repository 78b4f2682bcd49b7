"""Rows as they are stored: a NumPy array of any real type, or a CSR array."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, hstack, issparse, vstack

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Matrix: TypeAlias = NDArray[Any] | csr_array  # if sparse, with sorted entries and no repeated ones


def as_dense(rows: Matrix) -> NDArray[Any]:
    return rows if isinstance(rows, np.ndarray) else np.asarray(rows.toarray())


def as_floats(rows: Matrix) -> Floats:
    """Dense, C-contiguous float64. May be a view: never write to it."""
    return np.ascontiguousarray(as_dense(rows), dtype=np.float64)


def as_csr(rows: Matrix) -> csr_array:
    """SciPy holds neither float16 nor another byte order, so dense rows become float64."""
    return rows if issparse(rows) else csr_array(as_floats(rows))


def concatenate(parts: Sequence[Matrix], axis: int = 0) -> Matrix:
    """Sparse if any part is."""
    if len(parts) == 1:
        return parts[0]
    if not any(map(issparse, parts)):
        return np.concatenate(parts, axis=axis)
    return (hstack if axis else vstack)([as_csr(part) for part in parts], format="csr")


def take_columns(rows: Matrix, columns: Ints) -> Matrix:
    if isinstance(rows, np.ndarray):
        return rows.take(columns, axis=1)
    return rows[:, columns].sorted_indices()


def n_bytes(rows: Matrix) -> int:
    arrays = [rows] if isinstance(rows, np.ndarray) else [rows.data, rows.indices, rows.indptr]
    return sum(array.nbytes for array in arrays)


def row_values(rows: Matrix) -> int:
    """The values that a row holds, on average."""
    return int(max(1, rows.size // max(1, rows.shape[0])))  # SciPy counts only stored ones


def column_variances(rows: Matrix) -> Floats:
    """Roughly, since sparse rows are not centred first."""
    fractions = np.full(rows.shape[0], 1 / rows.shape[0])
    rows = rows.astype(np.float64) - (rows[0] if isinstance(rows, np.ndarray) else 0)
    return np.asarray(fractions @ (rows * rows) - (fractions @ rows) ** 2)


def differing_rows(one: Matrix, other: Matrix) -> Ints:
    """The rows in which two matrices of one shape differ as float64. NaN differs from all."""
    if issparse(one) or issparse(other):
        unequal = as_csr(one).astype(np.float64) != as_csr(other).astype(np.float64)
        return np.flatnonzero(np.diff(unequal.indptr))
    return np.flatnonzero((as_floats(one) != as_floats(other)).any(axis=1))
