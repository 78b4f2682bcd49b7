"""A few rows of an input, here and now."""

from typing import TypeGuard

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Floats, Ints
from dcoreset._sources.table.inputs import Inputs, open_inputs


def table_shape(data: object, *, columns: object = None) -> tuple[int, int]:
    """The numbers of rows and columns. Only Dask chunks of unknown length are computed."""
    inputs = open_inputs(data, columns=columns).with_lengths()
    inputs.require_rows()
    return inputs.n_rows, inputs.n_columns


def read_rows(data: object, rows: Ints) -> Floats:
    """The rows with these increasing numbers, from only the chunks that hold them."""
    inputs = open_inputs(data).with_lengths()
    rows = np.asarray(rows, dtype=np.int64)
    if rows.ndim != 1 or (np.diff(rows) < 0).any():
        raise ValueError(f"Row numbers must form one increasing list, not {rows}. Sort them.")
    if len(rows) and not 0 <= rows[0] <= rows[-1] < inputs.n_rows:
        raise ValueError(
            f"The row numbers run from {rows[0]} to {rows[-1]}, but the data has "
            f"{inputs.n_rows} rows. Give numbers from 0 to {inputs.n_rows - 1}."
        )
    return _take(inputs, rows)


def load_batch(
    data: object, *, weights: object = None, columns: object = None
) -> tuple[Floats, Floats | None, tuple[str | int, ...] | None]:
    """All rows of a small input, perhaps none, with their weights and the columns' names.

    The arrays are C-contiguous float64, and may share memory with the arguments.
    """
    if columns is None and _is_plain(data, ndim=2) and data.shape[1]:
        if weights is None:
            return np.ascontiguousarray(data, np.float64), None, None
        if _is_plain(weights, ndim=1) and len(weights) == len(data):
            weights = np.ascontiguousarray(weights, np.float64)
            return np.ascontiguousarray(data, np.float64), weights, None
    inputs = open_inputs(data, weights, columns).with_lengths()
    rows = np.arange(inputs.n_rows)
    taken = None
    if inputs.weights is not None:
        taken = inputs.weights.take(rows)[:, 0] if len(rows) else np.empty(0)
    return _take(inputs, rows), taken, inputs.columns


def _is_plain(value: object, ndim: int) -> TypeGuard[NDArray[np.generic]]:
    return type(value) is np.ndarray and value.ndim == ndim and value.dtype.kind in "biuf"


def _take(inputs: Inputs, rows: Ints) -> Floats:
    if not len(rows):
        return np.empty((0, inputs.n_columns))
    arrays = [source.take(rows) for source in inputs.data]
    table = arrays[0] if len(arrays) == 1 else np.hstack(arrays)
    return table if inputs.order is None else table.take(inputs.order, axis=1)
