"""`Coreset.take`: back from a coreset to the user's own rows, with all their columns."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.matrix import Matrix, differing_rows
from dcoreset._formats.dask.collection import Collection, with_lengths
from dcoreset._formats.header import Header, free_name
from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._system.extras import is_instance
from dcoreset._table.detect import open_source
from dcoreset._table.inputs import Inputs, inputs_of
from dcoreset._table.matching import match_columns
from dcoreset._table.reading import joined
from dcoreset._table.request import Opened, as_summarized, open_request
from dcoreset._table.row_labels import check_row_labels
from dcoreset._tree.node import Rows

_FIX = "Pass the source that was summarized, unchanged and in the same order."


def take(data: object, rows: Rows, n_rows: int, header: Header) -> Any:
    """The whole `rows` of `data`, which must be the table of `n_rows` that they came from."""
    found = _Wanted(rows, n_rows, header).in_parts(data)
    check_row_labels(list(found))
    parts = tuple(_with_weights(part, rows.weights) for part in found.values())
    return parts if len(parts) > 1 else parts[0]


@dataclass(frozen=True)
class _Wanted:
    """A coreset's rows, and the search for them, whole, in each source of some data."""

    rows: Rows
    n_rows: int  # of their table
    header: Header

    def in_parts(self, data: object) -> dict[Source, object]:
        """A tuple may end with parts that were not summarized, such as the texts of embeddings."""
        try:
            return self._in_any_table(open_request(as_summarized(data, self.header.recipe)))
        except ValueError as error:
            if not isinstance(data, tuple) or len(data) < 2:
                raise
            try:
                first = self.in_parts(data[:-1])
            except ValueError:
                raise error from None
        last = with_lengths([source.counted() for source in open_request(data[-1]).sources])
        return first | {source: self._whole_rows(source) for source in last}

    def _in_any_table(self, opened: Opened) -> dict[Source, object]:
        """The table may have been a layer of this AnnData, or a variable of this Dataset."""
        opened = replace(opened, sources=tuple(source.counted() for source in opened.sources))
        try:
            return self._checked(opened)
        except ValueError:
            for other in () if opened.sources[1:] else opened.sources[0].alternatives():
                with suppress(ValueError):
                    return self._checked(Opened((other,), opened.options))
            raise

    def _checked(self, opened: Opened) -> dict[Source, object]:
        inputs = inputs_of(match_columns(opened, self.header, is_source=True)).with_lengths()
        whole = {source: self._whole_rows(source) for source in _unselected(inputs)}
        by_token, indices = {one.token: rows for one, rows in whole.items()}, self.rows.indices
        numbers = [_numbers(source, by_token[source.token], indices) for source in inputs.data]
        if len(changed := indices[differing_rows(joined(inputs, numbers), self.rows.points)]):
            raise ValueError(
                f"{len(changed):,} of the coreset's {len(indices):,} rows differ from those of "
                f"{inputs.data[0].label}, first row {changed[0]}. {_FIX}"
            )
        return whole

    def _whole_rows(self, source: Source) -> object:
        if source.n_rows != self.n_rows:
            raise ValueError(
                f"There are {source.n_rows:,} rows in {source.label}, but the coreset was made "
                f"from {self.n_rows:,}. {_FIX}"
            )
        return source.whole_rows(self.rows.indices)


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
        name = free_name("weight", [*rows.columns.get_level_values(0), *rows.index.names])
        below = ("",) * (rows.columns.nlevels - 1)
        rows = rows.copy()
        rows[(name, *below) if below else name] = weights
    elif is_instance(rows, "xarray", "DataArray", "Dataset"):
        variables = rows.data_vars if hasattr(rows, "data_vars") else [rows.name]
        name = free_name("weight", [*rows.coords, *rows.dims, *variables])
        return rows.assign_coords({name: (rows.encoding["row_dim"], weights)})
    elif is_instance(rows, "anndata", "AnnData"):
        rows.obs[free_name("weight", rows.obs.columns)] = weights
    elif is_instance(rows, "pyarrow", "Table", "RecordBatch"):
        import pyarrow

        return rows.append_column(free_name("weight", rows.schema.names), pyarrow.array(weights))
    elif is_instance(rows, "polars", "DataFrame"):
        return rows.with_columns(**{free_name("weight", rows.columns): weights})
    return rows
