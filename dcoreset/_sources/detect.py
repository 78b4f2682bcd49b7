"""Tell what kind of input something is, without importing the libraries that it is not from."""

import os
import sys
from pathlib import Path
from typing import Any

from dcoreset._sources.numpy_array import open_array
from dcoreset._sources.source import Source


def open_source(data: Any, label: str) -> Source:
    """Open one input. Messages call it `label`, unless it has a path."""
    if isinstance(data, str | os.PathLike):
        from dcoreset._sources.zarr_location import Location
        from dcoreset._sources.zarr_node import open_zarr

        return open_zarr(Location("folder", str(Path(data).expanduser().resolve(strict=True))))
    if _is(data, "dask.array", "Array"):
        from dcoreset._sources.dask_array import open_dask_array

        return open_dask_array(data, label)
    if _is(data, "zarr", "Array", "Group") or _is(data, "zarr.abc.store", "Store"):
        from dcoreset._sources.zarr_node import open_zarr_object

        return open_zarr_object(data)
    return open_array(data, label)


def _is(data: Any, module: str, *classes: str) -> bool:
    # No object can be of a class whose module was never imported.
    return isinstance(data, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))
