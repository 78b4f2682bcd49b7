"""`Coreset.take`: back from a coreset to the user's own rows, with all their columns."""

from collections.abc import Container
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.matrix import Matrix, differing_rows
from dcoreset._result.matching import match_columns
from dcoreset._sources.dask.collection import Collection, with_lengths
from dcoreset._sources.detect import open_source
from dcoreset._sources.header import Header
from dcoreset._sources.options import Options
from dcoreset._sources.source import Source
from dcoreset._sources.table.inputs import Inputs, inputs_of
from dcoreset._sources.table.reading import joined
from dcoreset._sources.table.request import Opened, as_summarized, open_request
from dcoreset._system.extras import is_instance
from dcoreset._tree.node import Rows

_FIX = "Pass the source that was summarized, unchanged and in the same order."


def take(data: object, rows: Rows, n_rows: int, header: Header) -> Any:
    """The whole `rows` of `data`, which must be the table of `n_rows` that they came from."""
    parts = tuple(_with_weights(part, rows.weights) for part in _parts(data, rows, n_rows, header))
    return parts if len(parts) > 1 else parts[0]


def _parts(data: object, rows: Rows, n_rows: int, header: Header) -> list[object]:
    """A tuple may end with parts that were not summarized, such as the texts of embeddings."""
    try:
        return _found(open_request(as_summarized(data, header.recipe)), rows, n_rows, header)
    except ValueError as error:
        if not isinstance(data, tuple) or len(data) < 2:
            raise
        try:
            first = _parts(data[:-1], rows, n_rows, header)
        except ValueError:
            raise error from None
    last = with_lengths([source.counted() for source in open_request(data[-1]).sources])
    return first + [_whole_rows(source, rows, n_rows) for source in last]


def _found(opened: Opened, rows: Rows, n_rows: int, header: Header) -> list[object]:
    """What was summarized may have been a layer of this AnnData, or a variable of this Dataset."""
    opened = replace(opened, sources=tuple(source.counted() for source in opened.sources))
    try:
        return _checked(opened, rows, n_rows, header)
    except ValueError:
        for other in () if opened.sources[1:] else opened.sources[0].alternatives():
            with suppress(ValueError):
                return _checked(Opened((other,), opened.options), rows, n_rows, header)
        raise


def _checked(opened: Opened, rows: Rows, n_rows: int, header: Header) -> list[object]:
    """The whole rows of each source, if their numbers are those of the coreset."""
    inputs = inputs_of(match_columns(opened, header, is_source=True)).with_lengths()
    whole = {source.token: _whole_rows(source, rows, n_rows) for source in _unselected(inputs)}
    numbers = [_numbers(source, whole[source.token], rows.indices) for source in inputs.data]
    if len(changed := rows.indices[differing_rows(joined(inputs, numbers), rows.points)]):
        raise ValueError(
            f"{len(changed):,} of the coreset's {len(rows.indices):,} rows differ from those of "
            f"{inputs.data[0].label}, first row {changed[0]}. {_FIX}"
        )
    return list(whole.values())


def _whole_rows(source: Source, rows: Rows, n_rows: int) -> object:
    if source.n_rows != n_rows:
        raise ValueError(
            f"There are {source.n_rows:,} rows in {source.label}, but the coreset was made from "
            f"{n_rows:,}. {_FIX}"
        )
    return source.whole_rows(rows.indices)


def _unselected(inputs: Inputs) -> list[Source]:
    """The sources with all their columns, and the lengths that `inputs` has found."""
    counted = {source.token: source for source in inputs.data}
    sources: list[Source] = []
    for source in inputs.opened.sources:
        twin = counted.get(source.token)
        if isinstance(source, Collection) and isinstance(twin, Collection):
            sources.append(replace(source, starts=twin.starts, n_rows=twin.n_rows))
        else:
            sources.append(source)
    return with_lengths(sources)


def _numbers(source: Source, whole: object, rows: Ints) -> Matrix:
    """The chosen columns of these rows, read again unless `whole` plainly holds them."""
    if isinstance(whole, np.ndarray) or hasattr(whole, "tocsr") or hasattr(whole, "iloc"):
        with suppress(TypeError, ValueError):  # its numbers are held as text or objects
            again = open_source(whole, source.label, Options())
            if again.width == source.width and again.names in (None, source.names):
                return again.select(source.chosen).take(np.arange(len(rows)))
    return source.take(rows)


def _with_weights(rows: Any, weights: Floats) -> Any:
    weights = weights.copy()  # the coreset's own are read-only
    if is_instance(rows, "pandas", "DataFrame"):
        name = free_name([*rows.columns.get_level_values(0), *rows.index.names])
        below = ("",) * (rows.columns.nlevels - 1)
        rows = rows.copy()
        rows[(name, *below) if below else name] = weights
    elif is_instance(rows, "xarray", "DataArray", "Dataset"):
        variables = rows.data_vars if hasattr(rows, "data_vars") else [rows.name]
        name = free_name([*rows.coords, *rows.dims, *variables])
        return rows.assign_coords({name: (rows.encoding["row_dim"], weights)})
    elif is_instance(rows, "anndata", "AnnData"):
        rows.obs[free_name(rows.obs.columns)] = weights
    elif is_instance(rows, "pyarrow", "Table", "RecordBatch"):
        import pyarrow

        return rows.append_column(free_name(rows.schema.names), pyarrow.array(weights))
    elif is_instance(rows, "polars", "DataFrame"):
        return rows.with_columns(**{free_name(rows.columns): weights})
    return rows


def free_name(taken: Container[object]) -> str:
    """For the column of weights."""
    name = "weight"
    while name in taken:
        name += "_"
    return name
