"""Tell what kind of input something is, without importing the libraries that it is not from."""

import mmap
import os
import sys
from typing import Any

import numpy as np

from dcoreset._sources.dask.array import open_dask_array
from dcoreset._sources.dask.frame import open_dask_frame
from dcoreset._sources.files.npy import open_memmap
from dcoreset._sources.files.paths import open_path
from dcoreset._sources.labelled.xarray_data import open_xarray
from dcoreset._sources.memory.array import open_array
from dcoreset._sources.memory.frame import open_frame
from dcoreset._sources.memory.sparse import open_sparse
from dcoreset._sources.options import Options
from dcoreset._sources.source import Source


def open_source(data: Any, label: str, options: Options) -> Source:
    """Open one input. Messages call it `label`, unless it has a path."""
    if isinstance(data, str | os.PathLike):
        return open_path(os.fspath(data), options)
    if isinstance(data, list) and data and all(isinstance(one, str | os.PathLike) for one in data):
        paths: Any = [os.fspath(path) for path in data]
        return open_path(paths, options)
    if isinstance(data, np.memmap) and isinstance(data.base, mmap.mmap):
        return open_memmap(data, label)
    if _is(data, "dask.array", "Array"):
        if "zarr" in sys.modules:
            from dcoreset._sources.zarr.in_graph import open_untouched

            if stored := open_untouched(data, options):
                return stored
        return open_dask_array(data, label, options)
    if _is(data, "dask.dataframe", "DataFrame", "Series"):
        return open_dask_frame(data, label)
    if _is(data, "pandas", "DataFrame", "Series"):
        return open_frame(data, label)
    if _is(data, "xarray", "DataArray", "Dataset"):
        return open_xarray(data, label, options)
    if _is(data, "scipy.sparse", "sparray", "spmatrix"):
        return open_sparse(data, label)
    if (
        _is(data, "zarr", "Array", "Group")
        or _is(data, "zarr.abc.store", "Store")
        or _is(data, "zarr.storage", "StorePath")
    ):
        from dcoreset._sources.zarr.node import open_zarr_object

        return open_zarr_object(data, options)
    if isinstance(data, list | range | int | float) or hasattr(data, "__array__"):
        return open_array(data, label)
    raise TypeError(
        f"Cannot read a table from {label}, of type {type(data).__name__}. Pass a path or URL, a "
        "NumPy, Zarr, Dask, xarray or sparse array, a DataFrame, or a list of rows."
    )


def _is(data: object, module: str, *classes: str) -> bool:
    # No object can be of a class whose module was never imported.
    return isinstance(data, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))
