"""A few rows of an input, here and now."""

from typing import Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Floats, Held, Ints
from dcoreset._blocks.matrix import Matrix, as_floats, concatenate
from dcoreset._sources.dask.collection import collection_graph
from dcoreset._sources.labelled.grid import Grid
from dcoreset._sources.notices import warn_of
from dcoreset._sources.plan import Loaded
from dcoreset._sources.source import InMemory, Source, add_task, compute
from dcoreset._sources.table.columns import Labels
from dcoreset._sources.table.inputs import Inputs, open_inputs
from dcoreset._sources.table.parts import without_empty


class LoadedBatch(NamedTuple):
    rows: Matrix
    weights: Floats | None
    columns: Labels = None
    grid: Grid | None = None
    recipe: dict[str, Any] | None = None


def table_shape(data: object, *, columns: object = None) -> tuple[int, int]:
    """The numbers of rows and columns. Only Dask chunks of unknown length are computed."""
    inputs = _counted(data, None, columns)
    inputs.require_rows()
    return inputs.n_rows, inputs.n_columns


def read_rows(data: object, rows: Ints) -> Floats:
    """The rows with these increasing numbers, from only the chunks that hold them."""
    inputs = _counted(data, None, None)
    rows = np.asarray(rows, dtype=np.int64)
    if rows.ndim != 1 or (np.diff(rows) < 0).any():
        raise ValueError(f"Row numbers must form one increasing list, not {rows}. Sort them.")
    if len(rows) and not 0 <= rows[0] <= rows[-1] < inputs.n_rows:
        raise ValueError(
            f"The row numbers run from {rows[0]} to {rows[-1]}, but the data has "
            f"{inputs.n_rows} rows. Give numbers from 0 to {inputs.n_rows - 1}."
        )
    if not len(rows):
        return np.empty((0, inputs.n_columns))
    return as_floats(joined(inputs, [source.take(rows) for source in inputs.data]))


def load_batch(data: object, *, weights: object = None, columns: object = None) -> LoadedBatch:
    """All rows of a small input, perhaps none, with their weights and the columns' names.

    The rows are as they are stored, so sparse ones stay sparse. They and the weights may share
    memory with the arguments.
    """
    if columns is None and _is_plain(data, ndim=2) and data.shape[1]:
        if weights is None:
            return LoadedBatch(data, None)
        if _is_plain(weights, ndim=1) and len(weights) == len(data):
            return LoadedBatch(data, as_floats(weights))
    inputs = _counted(data, weights, columns)
    if not inputs.n_rows:
        no_weights = None if inputs.weights is None else np.empty(0)
        return LoadedBatch(np.empty((0, inputs.n_columns)), no_weights, inputs.columns)
    taken = None if inputs.weights is None else as_floats(_all_rows(inputs.weights))[:, 0]
    rows = joined(inputs, [_all_rows(source) for source in inputs.data])
    return LoadedBatch(rows, taken, inputs.columns, inputs.grid, inputs.recipe)


def joined(inputs: Inputs, parts: list[Matrix]) -> Matrix:
    """Rows of the table, from those of each of its sources."""
    return inputs.arrangement(Held(concatenate(parts, axis=1))).stored(slice(None))


def _counted(data: object, weights: object, columns: object) -> Inputs:
    return without_empty(open_inputs(data, weights, columns).with_lengths())


def _is_plain(value: object, ndim: int) -> TypeGuard[NDArray[Any]]:
    return type(value) is np.ndarray and value.ndim == ndim and value.dtype.kind in "biuf"


def _all_rows(source: Source) -> Matrix:
    if isinstance(source, InMemory):
        return source.block().stored(slice(None))
    graph, key = collection_graph([source]), f"batch-{source.token}"
    (piece,) = source.pieces([(0, source.n_rows or 0)], graph)
    add_task(graph, key, piece.read, piece.keys)
    loaded: Loaded = compute(graph, [key])[0]
    warn_of(loaded.notices)
    return loaded.block.stored(slice(None))
