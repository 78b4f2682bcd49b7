"""The Zarr arrays that a Dask graph reads. Only this module looks inside Dask's layers."""

from dataclasses import replace
from typing import Any

import zarr
from dask.blockwise import Blockwise
from dask.task_spec import DataNode, Task, TaskRef

from dcoreset._sources.internals import wrapped_arrays
from dcoreset._sources.source import Source
from dcoreset._sources.zarr.array import open_zarr_array
from dcoreset._sources.zarr.internals import Array
from dcoreset._sources.zarr.location import Location, locate


def open_untouched(array: Any) -> Source | None:
    """The store behind a Dask array that only reads it, in its own chunks; else None.

    Going to the store is faster, needs none of Dask's tasks, and tells lost chunks from zeros.
    """
    from dask.array.core import getter, normalize_chunks

    graph = array.__dask_graph__()
    layer = getattr(graph, "layers", {}).get(array.name)
    if not isinstance(layer, Blockwise) or len(graph.layers) > 2 or len(layer.indices) != 2:
        return None
    (held, axes), (slices, _) = layer.indices
    if layer.task.func is not getter or layer.task.kwargs or axes is not None:
        return None
    held = graph[held.key] if isinstance(held, TaskRef) else held
    if type(held) is not zarr.Array or (held.shape, held.dtype) != (array.shape, array.dtype):
        return None
    own_chunks = [normalize_chunks(unit, held.shape) for unit in (held.chunks, held.shards) if unit]
    if slices not in layer.io_deps or array.chunks not in own_chunks:
        return None
    location = replace(locate(held.store, held.path), zarr_format=held.metadata.zarr_format)
    stored = location.node()
    if not isinstance(stored, zarr.Array) or _layout(stored) != _layout(held):
        return None  # rewritten since, perhaps with more rows
    return open_zarr_array(location, stored, raw=True)


def _layout(array: Array) -> tuple[object, ...]:
    return array.shape, array.chunks, array.shards, array.dtype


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
            pending += wrapped_arrays(value)
    # The graph's tasks use the store as it is, relative path and all, so a probe must too.
    return [
        Location("store", array.store, array.path, array.metadata.zarr_format)
        for array in arrays.values()
    ]
