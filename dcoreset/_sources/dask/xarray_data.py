"""xarray DataArrays, and Datasets of one variable."""

from dataclasses import replace
from typing import Any

from dcoreset._sources.dask.array import open_dask_array
from dcoreset._sources.errors import check_array, listing
from dcoreset._sources.internals import is_loaded
from dcoreset._sources.memory.array import open_array
from dcoreset._sources.source import Source


def open_xarray(data: Any, label: str) -> Source:
    if hasattr(data, "data_vars"):
        names = list(data.data_vars)
        if len(names) != 1:
            raise ValueError(
                f"The Dataset given as {label} has {len(names)} variables: "
                f"[{listing(map(repr, names))}]. Pass one of them, or a tuple of several."
            )
        data = data[names[0]]
    check_array(label, data.shape, data.dtype)
    variable = data.variable
    if variable.chunks is None and not is_loaded(variable):  # leave it in its file
        stored = data.encoding.get("preferred_chunks", {})
        variable = variable.chunk({name: stored.get(name, "auto") for name in data.dims})
    open_values = open_array if variable.chunks is None else open_dask_array
    return replace(open_values(variable.data, label), names=_names(data))


def _names(data: Any) -> tuple[str, ...] | None:
    if data.ndim == 1:
        return None if data.name is None else (str(data.name),)
    if data.ndim == 2 and data[data.dims[1]].dtype.kind in "OTU":
        return tuple(map(str, data[data.dims[1]].to_numpy().tolist()))
    return None
