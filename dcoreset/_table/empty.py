"""The columns that `drop_empty` leaves out.

They are guessed from the first rows. Every leaf still reads them, and stops the run if the guess
was wrong.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, spans, tile_rows
from dcoreset._blocks.matrix import as_csr
from dcoreset._blocks.records import Records, as_records

Mask = NDArray[np.bool_]


class NotEmpty(ValueError):
    """Raised with the label of a column that was left out, and has a value after all."""

    def __str__(self) -> str:
        return (
            f"drop_empty took column {self.args[0]!r} for empty, as it is in the first rows, but a "
            "later row has a value there. Choose the columns with columns= instead, which takes a "
            "mask: for xarray, data.notnull().all('time') keeps those that are never missing."
        )


@dataclass(frozen=True)
class KnownEmpty:
    """An input whose last columns were empty before, and are read only to confirm that."""

    data: object
    n_columns: int


def filled_columns(block: Block) -> Mask:
    """For each column, whether any row has a value in it."""
    n_rows, n_columns = block.shape
    if isinstance(block.stored(slice(0, 0)), Records):
        columns = as_records(block.stored(slice(None))).table.columns
        return np.array([not one.is_null(nan_is_null=True).to_numpy().all() for one in columns])
    if block.is_sparse:
        rows = as_csr(block.stored(slice(0, n_rows)))
        return np.bincount(rows.indices[np.isnan(rows.data)], minlength=n_columns) < n_rows
    empty = np.ones(n_columns, bool)
    for span in spans(n_rows, tile_rows(n_columns)):
        empty &= np.isnan(block.stored(span)).all(axis=0)
    return ~empty
