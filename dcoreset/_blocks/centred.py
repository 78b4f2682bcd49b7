"""Rows less a point, dense or sparse, with the products that the mathematics needs of them.

Subtracting a point would fill a sparse row in. So it is taken off inside each product instead, as
in (x − μ)·v = x·v − μ·v. That loses digits only in columns whose mean dwarfs their variation, and
those hold no zeros, so `shifted` can subtract from them outright.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.sparse import csr_array, issparse

from dcoreset._blocks.block import Floats, Index, squared_norms
from dcoreset._blocks.matrix import Matrix

Reals = NDArray[Any]  # float64, or float32 where they only steer a search

_FEW_COLUMNS = 256  # up to here, dense arithmetic is quicker on any rows


def computes_sparse(rows: Matrix) -> bool:
    return bool(issparse(rows) and rows.shape[1] > _FEW_COLUMNS)


def shifted(rows: csr_array, origin: Floats) -> csr_array:
    """A float64 copy of sparse rows less `origin`, which should be zero in most columns."""
    values = csr_array((rows.data.astype(np.float64), rows.indices, rows.indptr), rows.shape)
    if not origin.any():
        return values
    return values - csr_array(np.ones((rows.shape[0], 1))) @ csr_array(origin[None])


@dataclass(frozen=True)
class Centred:
    values: Matrix
    offset: Reals | None = None  # still to be taken off sparse values

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def __getitem__(self, index: Index) -> "Centred":
        return Centred(self.values[index], self.offset)

    def astype(self, dtype: DTypeLike) -> "Centred":
        offset = None if self.offset is None else self.offset.astype(dtype, copy=False)
        return Centred(self.values.astype(dtype, copy=False), offset)

    def times(self, matrix: Reals) -> Reals:
        """The rows times a vector or a matrix."""
        product: Reals = self.values @ matrix
        if self.offset is not None:
            product -= self.offset @ matrix
        return product

    def summed(self, weights: Reals) -> Reals:
        """The weighted sum of the rows, as a column; one for each column of `weights`."""
        sums: Reals = self.values.T @ weights
        if self.offset is not None:
            sums -= np.multiply.outer(self.offset, weights.sum(axis=0))
        return sums

    def inner(self, other: "Centred") -> Reals:
        """The inner products with other rows that have the same offset, a line for each row."""
        if self.offset is None:
            return np.asarray(self.values @ other.values.T)
        # SciPy converts the transposed side, which should be the shorter.
        sparse: csr_array = other.values @ self.values.T
        products: Reals = sparse.toarray().T
        products -= self.times(self.offset)[:, None]
        products -= other.values @ self.offset
        return products

    def squared_norms(self) -> Floats:
        if self.offset is None:
            return squared_norms(self.values).astype(np.float64, copy=False)
        values: csr_array = self.values
        entries = values.data * (values.data - 2 * self.offset[values.indices])
        sums = csr_array((entries, values.indices, values.indptr), values.shape).sum(axis=1)
        return np.asarray(np.maximum(sums + self.offset @ self.offset, 0), np.float64)
