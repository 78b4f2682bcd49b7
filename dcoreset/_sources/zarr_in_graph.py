"""The Zarr arrays that a Dask graph reads."""

from typing import Any

import zarr
from dask.blockwise import Blockwise
from dask.task_spec import DataNode, Task

from dcoreset._sources.zarr_location import Location


def find_locations(graph: Any) -> list[Location]:
    """Those arrays that the graph holds as values, bare or inside xarray's lazy wrappers."""
    pending: list[Any] = []
    layers = getattr(graph, "layers", {"": graph})
    for name in sorted(layers, key=str):
        layer = layers[name]
        if isinstance(layer, Blockwise):  # its arguments, without making its tasks
            pending += [layer.task, *(value for value, axes in layer.indices if axes is None)]
        else:
            pending += layer.values()
    arrays = {}
    while pending:
        value = pending.pop()
        if isinstance(value, zarr.Array):
            arrays[id(value)] = value
        elif isinstance(value, DataNode):
            pending.append(value.value)
        elif isinstance(value, Task):
            pending += value.args
        elif type(value) in (tuple, list):
            pending += value
        elif type(value) is dict:
            pending += value.values()
        elif type(value).__module__.startswith("xarray."):
            pending += [getattr(value, name, None) for name in ("array", "_array")]
    # The graph's tasks use the store as it is, relative path and all, so a probe must too.
    return [
        Location("store", array.store, array.path, array.metadata.zarr_format)
        for array in arrays.values()
    ]
