"""`PrincipalAxes.transform`: read any source as `summarize` does, and score it a leaf at a time."""

import math
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from dcoreset._blocks.block import Floats
from dcoreset._blocks.matrix import Matrix
from dcoreset._sources.dask.collection import Collection
from dcoreset._sources.internals import array_of
from dcoreset._sources.labelled.grid import Grid, require_same_grid
from dcoreset._sources.notices import warn_of
from dcoreset._sources.options import Options
from dcoreset._sources.plan import Key, Loaded
from dcoreset._sources.source import add_task, compute
from dcoreset._sources.table.columns import Labels
from dcoreset._sources.table.inputs import Inputs, inputs_of, warn_of_doubts
from dcoreset._sources.table.matching import match_columns
from dcoreset._sources.table.parts import plan_inputs
from dcoreset._sources.table.request import (
    Request,
    as_summarized,
    bare_sources,
    open_request,
    paths_in,
)

_TASK_VALUES = 2**23  # 64 MB as float64, like a leaf
_TILE_VALUES = 2**20  # converted at once: enough for a matrix product at full speed


@dataclass(frozen=True)
class Projection:
    """What `transform` needs of the axes, and of the coreset that they came from."""

    score: Callable[[Matrix], Floats]
    n_components: int
    n_columns: int
    columns: Labels
    recipe: Mapping[str, Any]
    grid: Grid | None


def transform(data: Any, projection: Projection) -> Any:
    from dask.base import is_dask_collection

    data = _as_array(data, projection.n_columns)
    has_shape = not isinstance(data, Request) and not hasattr(data, "divisions")  # a Dask frame
    shape = tuple(getattr(data, "shape", ())) if has_shape else ()
    lazy = any(paths_in(data)) or any(map(is_dask_collection, bare_sources(data)))
    if _is_one_row(shape, projection):
        return _scores(_matched(_as_batch(data), projection, {}), projection, lazy=lazy)[0]
    if _has_columns_last(shape, projection):
        rows = Request(data, None, Options(sample_dims=tuple(range(len(shape) - 1))))
        scores = _scores(_matched(rows, projection, {}), projection, lazy=lazy)
        return scores.reshape(*shape[:-1], projection.n_components)
    try:
        inputs = _matched(data, projection, projection.recipe)
    except ValueError as error:
        # The coreset of a file with `sep=";"`, or of an image's pixels, meets plain tables too.
        if not Options.from_recipe(projection.recipe).recipe() and "parts" not in projection.recipe:
            raise
        try:
            inputs = _matched(data, projection, {})
        except ValueError:
            raise error from None
    return _scores(inputs, projection, lazy=lazy)


def _as_array(data: Any, n_columns: int) -> Any:
    """Numbers in lists, tuples or an array of objects, as an array. Anything else as it is."""
    if isinstance(data, list | tuple) and data:
        first = data[0]
        if isinstance(data, list):
            is_rows = isinstance(first, list | tuple)
        else:  # a tuple holds parts, unless they can only be rows
            is_rows = isinstance(first, list | tuple | np.ndarray) and len(data) != n_columns
            is_rows = is_rows and all(np.shape(row) == (n_columns,) for row in data)
        if is_rows or isinstance(first, Real):
            return np.asarray(data, np.float64)
    is_objects = isinstance(data, np.ndarray) and data.dtype == np.object_
    return data.astype(np.float64) if is_objects else data


def _is_one_row(shape: tuple[Any, ...], projection: Projection) -> bool:
    """One dimension is one row, unless the axes have a single column and it has several values."""
    is_column = projection.n_columns == 1 and shape != (1,)
    return len(shape) == 1 and not is_column


def _as_batch(row: Any) -> object:
    if hasattr(row, "iloc"):  # a Series, whose index names the columns
        return row.to_frame().T.infer_objects()
    if hasattr(row, "dims"):
        return row.expand_dims("_row")
    is_kept = hasattr(row, "dask") or hasattr(row, "tocsr")
    return (row if is_kept else np.asanyarray(row)).reshape(1, -1)


def _has_columns_last(shape: tuple[Any, ...], projection: Projection) -> bool:
    """Whether it is a stack of tables, rather than a table with rows of several dimensions."""
    widths = projection.n_columns, projection.recipe.get("width")
    is_stack = len(shape) > 2 and shape[-1] == widths[0] and math.prod(shape[1:]) not in widths
    return is_stack and "sample_dims" not in projection.recipe


def _matched(data: object, projection: Projection, recipe: Mapping[str, Any]) -> Inputs:
    opened = open_request(as_summarized(data, recipe, None))
    # An array may hold the coreset's columns already. A file does not, and a frame says so.
    is_source = any(paths_in(data)) or all(source.by_position for source in opened.sources)
    is_source = is_source or any(options.drop_empty for options in opened.options)
    opened = match_columns(
        opened, projection.columns, projection.n_columns, projection.recipe, is_source=is_source
    )
    inputs = inputs_of(opened)
    require_same_grid(projection.grid, inputs.grid, "X")
    warn_of_doubts(inputs)
    return inputs


def _scores(inputs: Inputs, projection: Projection, *, lazy: bool) -> Any:
    k = projection.n_components
    if inputs.data[0].n_rows == 0:
        return np.empty((0, k))
    keep_chunks = all(isinstance(one, Collection) for part in inputs.data for one in part.readers())
    plan = plan_inputs(inputs, lambda width: 1 if keep_chunks else _TASK_VALUES // width)
    lengths = tuple(np.nan if part.n_rows is None else part.n_rows for part in plan.parts)
    graph, name = dict(plan.graph), f"transform-{uuid.uuid4().hex}"
    keys: list[Key] = [(name, number, 0) for number in range(len(plan.parts))]
    height = max(1, _TILE_VALUES // plan.row_values)
    for key, part in zip(keys, plan.parts, strict=True):
        add_task(
            graph, key, partial(_score_leaf, projection.score, k, height, part.read), part.keys
        )
    if lazy:
        return array_of(graph, name, (lengths, (k,)))
    return np.concatenate(compute(graph, keys, here=True))


def _score_leaf(
    score: Callable[[Matrix], Floats],
    k: int,
    height: int,
    read: Callable[..., Loaded],
    *values: object,
) -> Floats:
    loaded = read(*values)
    warn_of(loaded.notices)
    scores = np.empty((loaded.block.shape[0], k))
    for start in range(0, len(scores), height):
        rows = slice(start, start + height)
        scores[rows] = score(loaded.block.stored(rows))
    return scores
