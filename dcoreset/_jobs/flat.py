"""Chosen rows of any kind as Arrow columns, and those as text or as plain numbers, unrounded."""

import ast
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from dcoreset._blocks.kinds import as_numbers, decoded, kind_of
from dcoreset._formats.header import free_name
from dcoreset._formats.source import Source
from dcoreset._io.errors import listing
from dcoreset._result.coreset import Coreset
from dcoreset._system.extras import is_instance, require
from dcoreset._system.notices import warn

if TYPE_CHECKING:
    import pyarrow as pa
    import xarray as xr

Column = tuple[str, "pa.Array | pa.ChunkedArray"]
_EXACT_IN_FLOATS = 2**53


@dataclass(frozen=True)
class Chosen:
    """A coreset's rows, as their source gave them."""

    whole: Any  # an Arrow table, an array, or an object of xarray or anndata
    source: Source
    coreset: Coreset
    weighted: bool  # whether the file is to have the weights
    remarks: list[str] = field(default_factory=list)  # on where the weights went

    def added(self, taken: Iterable[object]) -> dict[str, NDArray[Any]]:
        """The columns that the source lacks, under free names: labels of groups, and weights."""
        if not self.weighted:
            return {}
        names, added = set(taken), dict[str, NDArray[Any]]()
        if self.coreset._reading.by == []:  # the groups were given beside the table
            keys = self.coreset._row_keys()
            are_numbers = set(map(type, keys)) in ({int}, {float}, {bool})
            words = [None if key is None else str(key) for key in keys]
            added[free_name("group", names)] = (
                np.array(keys) if are_numbers else np.array(words, "O")
            )
        if (name := free_name("weight", names)) != "weight":
            self.remarks.append(f" (the weights are called {name!r}, as 'weight' is the source's)")
        return added | {name: self.coreset.weights.copy()}

    def flat(self, *, for_parquet: bool = False) -> tuple[list[Column], list[Column]]:
        """The columns that label the rows, and all others, of which the weights are the last."""
        require("pyarrow", "dataframe", "Writing the rows as a table")
        whole, labels = self.whole, list[Column]()
        if is_instance(whole, "pyarrow", "Table"):
            labels, columns = _of_table(whole if for_parquet else _with_periods_as_text(whole))
        elif is_instance(whole, "anndata", "AnnData"):
            labels = [(whole.obs_names.name or "index", _arrow(whole.obs_names))]
            columns = [(str(name), _arrow(values)) for name, values in whole.obs.items()]
            columns += self._of_matrix(
                self.source.take(self.coreset.indices).stored(slice(None))
            )  # X, a layer, raw or obsm
            _warn_of_other_parts(whole)
        elif is_instance(whole, "xarray", "DataArray", "Dataset"):
            columns = list(_of_fields(as_dataset(whole), whole.encoding["row_dim"]))
        else:
            columns = self._of_matrix(whole)
        added = self.added(name for name, _ in labels + columns)
        return labels, columns + [(name, _arrow(values)) for name, values in added.items()]

    def _of_matrix(self, matrix: Any) -> list[Column]:
        values = (matrix.toarray() if issparse(matrix) else matrix).reshape(len(self.coreset), -1)
        names = self.source.names or (f"x{number}" for number in range(values.shape[1]))
        return list(zip(names, map(_arrow, narrowed(values).T), strict=True))


def _of_table(table: "pa.Table") -> tuple[list[Column], list[Column]]:
    """pandas notes which columns were its index, and whether its names were numbers or tuples."""
    noted = table.schema.pandas_metadata or {}
    index = [level for level in noted.get("index_columns", ()) if level in table.column_names]
    levels = noted.get("column_indexes") or [{}]
    are_literals = len(levels) > 1 or str(levels[0].get("numpy_type")).startswith("int")
    columns = [
        (_plain_name(name) if are_literals else name, values)
        for name, values in zip(table.column_names, table.columns, strict=True)
        if name not in index
    ]
    return [(name, table[name]) for name in index], columns


def _with_periods_as_text(table: "pa.Table") -> "pa.Table":
    """pandas stores its periods as counts, which would mean nothing in another format."""
    for note in (table.schema.pandas_metadata or {}).get("columns", ()):
        at = table.schema.get_field_index(note.get("field_name") or "")
        if at >= 0 and (kind := str(note["numpy_type"])).startswith("period"):
            import pandas as pd

            periods = pd.api.types.pandas_dtype(kind).__from_arrow__(decoded(table[at]))
            text = _arrow([None if one is pd.NaT else str(one) for one in periods])
            table = table.set_column(at, table.column_names[at], text)
    return table


def _plain_name(name: str) -> str:
    if name.startswith("("):
        return " ".join(map(str, ast.literal_eval(name))).strip()
    return f"x{name}" if name.isdecimal() else name


def _of_fields(dataset: "xr.Dataset", dim: str) -> Iterator[Column]:
    """A column for each point of each variable's grid, named like `sst[10.5, 200.0]`."""
    names = [name for name in (*dataset.coords, *dataset.data_vars) if dim in dataset[name].dims]
    if others := dataset.variables.keys() - {*names, *dataset.dims}:
        warn(f"Left out {listing(sorted(map(repr, others)))}, with no value for each row. Use .nc.")
    for name in names:
        array = dataset[name].transpose(dim, ...)
        points = product(*(array[other].to_numpy().astype(str) for other in array.dims[1:]))
        for point, values in zip(points, array.to_numpy().reshape(len(array), -1).T, strict=True):
            yield f"{name}[{', '.join(point)}]" if point else str(name), _arrow(values)


def as_dataset(rows: Any) -> "xr.Dataset":
    """With the levels of a stacked dimension as plain coordinates."""
    whole = rows if hasattr(rows, "data_vars") else rows.to_dataset(name=rows.name or "values")
    stacked = [dim for dim in whole.dims if dim in whole.indexes and whole.indexes[dim].nlevels > 1]
    dataset: xr.Dataset = whole.reset_index(stacked)
    return dataset


def _warn_of_other_parts(cells: Any) -> None:
    matrices = ["X"] * (cells.X is not None) + ["raw"] * (cells.raw is not None)
    for folder in "layers", "obsm", "obsp":
        matrices += [f"{folder}/{name}" for name in getattr(cells, folder)]
    if len(matrices) > 1:
        warn(f"Of {listing(matrices)}, only the one that was summarized is written. Use .h5ad.")


def narrowed(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype.kind == "f" and values.itemsize > 8:
        warn(f"The values are rounded from {values.dtype} to float64. Use .npy.")
        return values.astype("f8")
    return values


def _arrow(values: Any) -> "pa.Array":
    import pyarrow as pa

    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    try:
        return pa.array(values)
    except pa.ArrowException:  # such as the dates of a model's calendar
        return pa.array([None if value is None else str(value) for value in values])


def exact_numbers(column: "pa.Array", *, as_floats: bool = False) -> NDArray[Any] | None:
    """Its numbers, or its lists of one length as rows. None if NumPy cannot hold them exactly."""
    import pyarrow as pa
    import pyarrow.compute as pc

    kind, column = kind_of(column.type), decoded(column)
    if kind == "list" and not column.null_count:
        if len(pc.unique(pc.list_value_length(column))) > 1:
            return None
        values = exact_numbers(pc.list_flatten(column), as_floats=as_floats)
        return values.reshape(len(column), -1) if values is not None and values.size else None
    if kind != "number" or pa.types.is_decimal(column.type):
        return None
    if pa.types.is_integer(column.type) and (as_floats or column.null_count):
        ends = pc.min_max(column).as_py().values()
        if any(abs(end or 0) > _EXACT_IN_FLOATS for end in ends):
            return None
    return as_numbers(column)


def texts(column: "pa.Array") -> list[str | None]:
    """Its values with all their digits, and None for those that are missing."""
    from pyarrow import types

    plain = decoded(column)
    if types.is_floating(plain.type):  # the digits of a float32 would read back as another float64
        values = as_numbers(plain).astype("f8").tolist()
        found = [repr(value) if value == value or plain.null_count else None for value in values]
    elif types.is_timestamp(plain.type) or types.is_duration(plain.type):
        found = list(plain.to_pandas().astype(str))
    elif types.is_temporal(plain.type) or types.is_decimal(plain.type):
        found = plain.cast("string").to_pylist()
    else:
        found = list(map(_text, column.to_pylist()))
    gaps = plain.is_null().to_pylist()
    return [None if is_gap else text for text, is_gap in zip(found, gaps, strict=True)]


def _text(value: object) -> str:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=_text)
    return value.hex() if isinstance(value, bytes) else str(value)
