"""What the rest of the package asks of an input: a plan to read it, its shape, or some rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from dcoreset._blocks.block import Floats, Held, Ints
from dcoreset._blocks.matrix import Matrix, as_floats, concatenate
from dcoreset._formats.dask.collection import collection_graph
from dcoreset._formats.header import Header
from dcoreset._formats.internals import needed_tasks
from dcoreset._formats.plan import Loaded, Plan
from dcoreset._formats.source import InMemory, Source, add_task, compute
from dcoreset._system.extras import is_instance
from dcoreset._system.notices import warn_of
from dcoreset._table.empty import Mask, filled_columns
from dcoreset._table.inputs import Inputs, open_inputs
from dcoreset._table.leaves import plan_inputs

if TYPE_CHECKING:
    import xarray as xr

_GUESSED_FROM = 2**22  # values, at least a chunk, in which `drop_empty` looks for empty columns


class LoadedBatch(NamedTuple):
    rows: Matrix
    weights: Floats | None
    header: Header


def plan_reading(
    data: object,
    *,
    weights: object = None,
    columns: object = None,
    leaf_rows: Callable[[int], int],
    need_lengths: bool = False,
) -> Plan:
    """Open an input and plan how to read it, each chunk once.

    With `need_lengths`, lengths that are not known are computed, in a pass of their own.
    """
    inputs = open_inputs(data, weights, columns)
    inputs = without_empty(inputs.with_lengths() if need_lengths else inputs)
    return plan_inputs(inputs, leaf_rows)


def table_shape(data: object) -> tuple[int, int]:
    """The numbers of rows and columns. Only chunks of unknown length are computed."""
    inputs = _counted(data)
    inputs.require_rows()
    return inputs.n_rows, inputs.header.width


def read_rows(data: object, rows: Ints) -> Floats:
    """The rows with these numbers, from only the chunks that hold them."""
    inputs = _counted(data)
    if (np.diff(rows, prepend=0, append=inputs.n_rows - 1) < 0).any():
        raise ValueError(f"Row numbers must increase from 0 to {inputs.n_rows - 1}, not be {rows}.")
    if not len(rows):
        return np.empty((0, inputs.header.width))
    return as_floats(joined(inputs, [source.take(rows) for source in inputs.data]))


def load_batch(data: object, *, weights: object = None, columns: object = None) -> LoadedBatch:
    """All rows of a small input, perhaps none, with their weights.

    The rows are as they are stored, so sparse ones stay sparse. They and the weights may share
    memory with the arguments.
    """
    if columns is None and _is_plain(data, ndim=2) and data.shape[1]:  # the quick, usual case
        if weights is None:
            return LoadedBatch(data, None, Header(data.shape[1]))
        if _is_plain(weights, ndim=1) and len(weights) == len(data):
            return LoadedBatch(data, as_floats(weights), Header(data.shape[1]))
    inputs = _counted(data, weights, columns)
    if not inputs.n_rows:
        no_weights = None if inputs.weights is None else np.empty(0)
        return LoadedBatch(np.empty((0, inputs.header.width)), no_weights, inputs.header)
    taken = None if inputs.weights is None else as_floats(_all_rows(inputs.weights))[:, 0]
    rows = joined(inputs, [_all_rows(source) for source in inputs.data])
    return LoadedBatch(rows, taken, inputs.header)


def lone_row_as_table(row: Any, header: Header) -> Any:
    """A table of just `row`, with its labels. None if that is no single row for this header."""
    if isinstance(row, np.ndarray) or issparse(row):
        return row.reshape(1, -1) if row.ndim == 1 and row.shape[0] else None
    if isinstance(row, list | tuple):
        is_row = bool(row) and isinstance(row[0], Number | np.bool_)
        return [row] if is_row else None
    if is_instance(row, "xarray", "DataArray", "Dataset"):
        return row.expand_dims("row of a batch") if _is_xarray_row(row, header) else None
    if getattr(row, "ndim", None) != 1 or is_instance(row, "dask.dataframe", "Series"):
        return None
    if not row.shape[0]:
        return None
    if hasattr(row, "iloc"):  # a pandas Series, whose index names the columns
        return row.to_frame().T.infer_objects()
    return load_batch(row).rows.T  # read and decoded as a column


def _is_xarray_row(row: "xr.DataArray | xr.Dataset", header: Header) -> bool:
    """One value of each variable, a vector, or one map of the header's grid, such as a day's."""
    if not row.dims or getattr(row, "ndim", None) == 1:
        return 0 not in row.sizes.values()
    grid = header.grid or ()
    dims = {str(dim) for dim, size in row.sizes.items() if size > 1}
    has_rows = any(dim in row.dims for layout in grid for dim in layout["rows"])
    return bool(dims) and not has_rows and dims == {dim for one in grid for dim in one["dims"]}


def without_empty(inputs: Inputs) -> Inputs:
    """Apply `drop_empty`, by all rows if they are in memory, and else by the first that has any."""
    opened = inputs.opened
    if not any(options.drop_empty for options in opened.options):
        return inputs
    may_drop = np.repeat(
        [options.drop_empty for options in opened.options], [one.width for one in opened.sources]
    )
    empty = may_drop if inputs.positions is None else may_drop[inputs.positions]
    all_empty = empty.sum()
    in_memory = all(isinstance(one, InMemory) for source in inputs.data for one in source.readers())
    plan = plan_inputs(replace(inputs, weights=None), lambda width: _GUESSED_FROM // width)
    for number, part in enumerate(plan.parts):
        graph, key = dict(plan.graph), (f"filled-{inputs.data[0].token}", number)
        add_task(graph, key, partial(_filled, part.read), part.keys)
        empty &= ~compute(needed_tasks(graph, [key]), [key], here=in_memory)[0]
        if not empty.any() or (empty.sum() < all_empty and not in_memory):
            break
    if empty.all():
        raise ValueError(
            f"Every value of {inputs.data[0].label} is missing, so drop_empty leaves no columns."
        )
    return inputs.without(empty) if empty.any() else inputs


def joined(inputs: Inputs, parts: list[Matrix]) -> Matrix:
    """Rows of the table, from those of each of its sources."""
    return inputs.arrangement(Held(concatenate(parts, axis=1))).stored(slice(None))


def _counted(data: object, weights: object = None, columns: object = None) -> Inputs:
    return without_empty(open_inputs(data, weights, columns).with_lengths())


def _filled(read: Callable[..., Loaded], *values: object) -> Mask:
    return filled_columns(read(*values).block)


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
