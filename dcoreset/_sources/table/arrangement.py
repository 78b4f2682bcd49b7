"""From the columns that are read to those of the table: in the user's order, without empty ones.

Empty columns are guessed from the first rows. Every leaf still reads them, and stops the run if the
guess was wrong.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Ints, tile_rows
from dcoreset._blocks.matrix import as_csr
from dcoreset._blocks.views import Reordered

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Arrangement:
    """Takes the columns that are read, which are in the sources' order, to those of the table."""

    order: Ints | None = None
    empty: Ints | None = None  # the columns that were missing in all of the first rows
    empty_labels: Any = None  # an array, which Dask hashes for each task far quicker than a tuple

    def __call__(self, block: Block) -> Block:
        if self.empty is not None and len(wrong := filled_columns(block)[self.empty].nonzero()[0]):
            raise ValueError(
                f"drop_empty took column {self.empty_labels[wrong[0]].item()!r} for empty, as it "
                "is in the first rows, but a later row has a value there. Choose the columns with "
                "columns= instead, which takes a mask: for xarray, data.notnull().all('time') "
                "keeps those that are never missing."
            )
        return block if self.order is None else Reordered(block, self.order)


def filled_columns(block: Block) -> Mask:
    """For each column, whether any row has a value in it."""
    n_rows, n_columns = block.shape
    if block.is_sparse:
        rows = as_csr(block.stored(slice(0, n_rows)))
        return np.bincount(rows.indices[np.isnan(rows.data)], minlength=n_columns) < n_rows
    empty, height = np.ones(n_columns, bool), tile_rows(n_columns)
    for start in range(0, n_rows, height):
        empty &= np.isnan(block.stored(slice(start, start + height))).all(axis=0)
    return ~empty
