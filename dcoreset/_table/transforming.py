"""`PrincipalAxes.transform`: read any source as `summarize` does, and score it a leaf at a time."""

import math
import uuid
from collections.abc import Callable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from dcoreset._blocks.block import Floats, spans
from dcoreset._blocks.matrix import Matrix
from dcoreset._formats.dask.collection import Collection
from dcoreset._formats.grid import require_same_grid
from dcoreset._formats.header import Header
from dcoreset._formats.internals import array_of
from dcoreset._formats.options import Options
from dcoreset._formats.plan import Key, Loaded
from dcoreset._formats.source import add_task, compute
from dcoreset._system.extras import is_instance
from dcoreset._system.notices import warn_of
from dcoreset._table.inputs import Inputs, inputs_of, warn_of_doubts
from dcoreset._table.leaves import plan_inputs
from dcoreset._table.matching import match_columns
from dcoreset._table.reading import lone_row_as_table
from dcoreset._table.request import (
    Request,
    as_summarized,
    bare_sources,
    open_request,
    paths_in,
)

Score = Callable[[Matrix], Floats]

_TASK_VALUES = 2**23  # 64 MB as float64, like a leaf
_TILE_VALUES = 2**20  # converted at once: enough for a matrix product at full speed


def transform(data: Any, header: Header, score: Score, k: int) -> Any:
    """`score` gives `k` numbers for each row that holds just the columns of the header."""
    from dask.base import is_dask_collection

    data = _as_array(data, header.width)
    lazy = any(paths_in(data)) or any(map(is_dask_collection, bare_sources(data)))
    scores = partial(_scores, score=score, k=k, lazy=lazy)
    is_frame = is_instance(data, "dask.dataframe", "DataFrame", "Series")  # whose shape is lazy
    shape = () if is_frame or isinstance(data, Request) else tuple(getattr(data, "shape", ()))
    if header.width > 1 or shape == (1,):  # else one dimension is a column
        is_lazy_row = len(shape) == 1 and is_instance(data, "dask.array", "Array")
        if (row := data[None] if is_lazy_row else lone_row_as_table(data, header)) is not None:
            return scores(_matched(row, header, {}))[0]
    if _is_stack(shape, header):
        rows = Request(data, None, Options(sample_dims=tuple(range(len(shape) - 1))))
        return scores(_matched(rows, header, {})).reshape(*shape[:-1], k)
    try:
        inputs = _matched(data, header, header.recipe)
    except ValueError as error:
        # The coreset of a file with `sep=";"`, or of an image's pixels, meets plain tables too.
        if header.recipe.keys() <= {"width"}:
            raise
        try:
            inputs = _matched(data, header, {})
        except ValueError:
            raise error from None
    return scores(inputs)


def _as_array(data: Any, n_columns: int) -> Any:
    """Numbers in plain lists, tuples or an array of objects, as an array. All else as it is."""
    if type(data) in (list, tuple) and data:
        first = data[0]
        if isinstance(data, list):
            is_rows = type(first) in (list, tuple)
        else:  # a tuple holds parts, unless they can only be rows
            is_rows = isinstance(first, list | tuple | np.ndarray) and len(data) != n_columns
            is_rows = is_rows and all(np.shape(row) == (n_columns,) for row in data)
        if is_rows or isinstance(first, Real):
            return np.asarray(data, np.float64)
    is_objects = isinstance(data, np.ndarray) and data.dtype == np.object_
    return data.astype(np.float64) if is_objects else data


def _is_stack(shape: tuple[int, ...], header: Header) -> bool:
    """Whether it is a stack of tables, rather than a table with rows of several dimensions."""
    widths = header.width, header.recipe.get("width")
    is_stack = len(shape) > 2 and shape[-1] == header.width and math.prod(shape[1:]) not in widths
    return is_stack and "sample_dims" not in header.recipe


def _matched(data: object, header: Header, recipe: Mapping[str, Any]) -> Inputs:
    opened = open_request(as_summarized(data, recipe))
    # An array may hold the coreset's columns already. A file does not, and a frame says so.
    is_source = any(paths_in(data)) or all(source.by_position for source in opened.sources)
    is_source = is_source or any(options.drop_empty for options in opened.options)
    inputs = inputs_of(match_columns(opened, header, is_source=is_source))
    require_same_grid(header.grid, inputs.header.grid, "X")
    warn_of_doubts(inputs)
    return inputs


def _scores(inputs: Inputs, score: Score, k: int, *, lazy: bool) -> Any:
    if inputs.data[0].n_rows == 0:
        return np.empty((0, k))
    keep_chunks = all(isinstance(one, Collection) for part in inputs.data for one in part.readers())
    plan = plan_inputs(inputs, lambda width: 1 if keep_chunks else _TASK_VALUES // width)
    graph, name = dict(plan.graph), f"transform-{uuid.uuid4().hex}"
    keys: list[Key] = [(name, number, 0) for number in range(len(plan.parts))]
    score_leaf = partial(_score_leaf, score, k, max(1, _TILE_VALUES // inputs.row_values))
    for key, part in zip(keys, plan.parts, strict=True):
        add_task(graph, key, partial(score_leaf, part.read), part.keys)
    if lazy:
        lengths = tuple(np.nan if part.n_rows is None else part.n_rows for part in plan.parts)
        return array_of(graph, name, (lengths, (k,)))
    return np.concatenate(compute(graph, keys, here=True))


def _score_leaf(
    score: Score, k: int, height: int, read: Callable[..., Loaded], *values: object
) -> Floats:
    loaded = read(*values)
    warn_of(loaded.notices)
    scores = np.empty((loaded.block.shape[0], k))
    for rows in spans(len(scores), height):
        scores[rows] = score(loaded.block.stored(rows))
    return scores
