"""Tell what kind of input something is, without importing the libraries that it is not from."""

import mmap
import os
import sys
from typing import Any

import numpy as np

from dcoreset._formats.anndata.objects import open_anndata, open_backed
from dcoreset._formats.dask.array import open_dask_array
from dcoreset._formats.dask.frame import open_dask_frame
from dcoreset._formats.memory.array import open_array
from dcoreset._formats.memory.arrow import open_arrow
from dcoreset._formats.memory.frame import open_frame
from dcoreset._formats.memory.sliced import can_be_sliced, open_sliced
from dcoreset._formats.memory.sparse import open_sparse
from dcoreset._formats.npy import open_memmap
from dcoreset._formats.options import TEXT_OPTIONS, Options
from dcoreset._formats.source import Source
from dcoreset._formats.xarray.data import open_xarray
from dcoreset._system.extras import is_instance
from dcoreset._table.paths import open_path


def open_source(data: Any, label: str, options: Options) -> Source:
    """Open one input. Messages call it `label`, unless it has a path."""
    if isinstance(data, str | os.PathLike):
        return open_path(os.fspath(data), options)
    if isinstance(data, list) and data and all(isinstance(one, str | os.PathLike) for one in data):
        paths: Any = [os.fspath(path) for path in data]
        return open_path(paths, options)
    options.refuse(label, *TEXT_OPTIONS)
    if frame := _open_frame(data, label):
        options.refuse(label, "sample_dims")
        return frame
    return _open_array(data, label, options)


def _open_frame(data: Any, label: str) -> Source | None:
    if is_instance(data, "dask.dataframe", "DataFrame", "Series"):
        return open_dask_frame(data, label)
    if is_instance(data, "pandas", "DataFrame", "Series"):
        return open_frame(data, label)
    if is_instance(data, "pyarrow", "Table", "RecordBatch"):
        return open_arrow(data, label)
    if is_instance(data, "polars", "DataFrame", "Series"):
        return open_arrow(data, label)
    if is_instance(data, "polars", "LazyFrame"):
        raise TypeError(f"Found a polars LazyFrame as {label}. Collect it, or pass its files.")
    return None


def _open_array(data: Any, label: str, options: Options) -> Source:
    if isinstance(data, np.memmap) and isinstance(data.base, mmap.mmap):
        return open_memmap(data, label, options)
    if is_instance(data, "dask.array", "Array"):
        if "zarr" in sys.modules:
            from dcoreset._formats.zarr.in_graph import open_untouched

            if stored := open_untouched(data, options):
                return stored
        return open_dask_array(data, label, options)
    if is_instance(data, "xarray", "DataArray", "Dataset"):
        return open_xarray(data, label, options)
    if is_instance(data, "anndata", "AnnData", "Raw"):
        return open_anndata(data, label, options, open_source)
    if is_instance(data, "anndata.abc", "CSRDataset", "CSCDataset"):
        return open_source(data.group, label, options)
    if is_instance(data, "h5py", "Group"):
        return open_backed(data, options)
    if is_instance(data, "scipy.sparse", "sparray", "spmatrix"):
        return open_sparse(data, label, options)
    if (
        is_instance(data, "zarr", "Array", "Group")
        or is_instance(data, "zarr.abc.store", "Store")
        or is_instance(data, "zarr.storage", "StorePath")
    ):
        from dcoreset._formats.zarr.node import open_zarr_object

        return open_zarr_object(data, options)
    if can_be_sliced(data):
        return open_sliced(data, label, options)
    if isinstance(data, list | range | int | float) or hasattr(data, "__array__"):
        return open_array(data, label, options)
    raise TypeError(
        f"Cannot read a table from {label}, of type {type(data).__name__}. Pass a path or URL, a "
        "NumPy, Zarr, Dask, xarray or sparse array, a DataFrame, or a list of rows."
    )
