"""From a Zarr array, group or store to the one table that it holds."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import zarr
from zarr.abc.store import Store
from zarr.storage import StorePath

from dcoreset._sources.errors import listing
from dcoreset._sources.labelled.anndata_zarr import is_anndata_group, open_anndata_node
from dcoreset._sources.options import Options
from dcoreset._sources.source import Source
from dcoreset._sources.zarr.array import ZarrArray, open_zarr_array
from dcoreset._sources.zarr.conventions import dimensions_of
from dcoreset._sources.zarr.location import Location, locate, locate_node

_IMPLICIT_DEPTH = 3  # folders without metadata that may lie above a node


def open_zarr_object(data: Any, options: Options) -> Source:
    if isinstance(data, Store):
        return open_zarr(locate(data), options)
    is_path = isinstance(data, StorePath)
    return open_zarr(locate(data.store, data.path) if is_path else locate_node(data), options)


def open_zarr(location: Location, options: Options) -> Source:
    """The array at `location`, or the only data array beneath it."""
    node = location.node()
    if cells := open_anndata_node(location, node, options):
        return cells
    if isinstance(node, zarr.Array):
        location = replace(location, zarr_format=node.metadata.zarr_format)
        source = open_zarr_array(location, node, options)
        return replace(source, names=_coordinate_names(source))
    nodes = _nodes_beneath(location, node, _IMPLICIT_DEPTH)
    if node is None and not nodes:
        raise location.refusal() or FileNotFoundError(
            f"There is no Zarr array or group at {location}: no zarr.json, .zarray or .zgroup "
            "was found, and no Parquet file. Check the path."
        )
    names = _data_names(nodes)
    if not names:
        raise ValueError(
            f"No array was found in the group {location}. If it has one but cannot be listed, as "
            f"on a web server, add the array's name: {location}/NAME."
        )
    if len(names) > 1:
        raise ValueError(
            f"The group {location} holds {len(names)} arrays: {listing(names)}. "
            f"Choose one, as in {location.child(names[0])}."
        )
    return open_zarr(location.child(names[0]), options)


def _nodes_beneath(location: Location, group: Any, depth: int) -> dict[str, Any]:
    """Arrays and AnnData groups by their relative paths, also below folders without metadata."""
    if group is not None and group.metadata.consolidated_metadata is not None:
        names = list(group.metadata.consolidated_metadata.metadata)
    else:
        names = location.children()
    nodes = {}
    for name in sorted(names):
        node = location.child(name).node()
        if isinstance(node, zarr.Array) or is_anndata_group(node):
            nodes[name] = node
        elif node is not None or depth > 1:
            if node is not None and group is not None and group.metadata.consolidated_metadata:
                node = group[name]  # carries the list of its own members
            below = _nodes_beneath(location.child(name), node, depth - (node is None))
            nodes.update({f"{name}/{path}": found for path, found in below.items()})
    return nodes


def _data_names(nodes: dict[str, Any]) -> list[str]:
    """The nodes that are not coordinates of others; all of them if that leaves none."""
    described = {
        name
        for node in nodes.values()
        for attribute in ("coordinates", "bounds", "grid_mapping")
        for name in str(node.attrs.get(attribute, "")).split()
    }

    def is_coordinate(name: str, node: Any) -> bool:
        is_array = isinstance(node, zarr.Array)
        return name in described or (is_array and (not node.ndim or dimensions_of(node) == [name]))

    data = [path for path, node in nodes.items() if not is_coordinate(path.split("/")[-1], node)]
    return data or list(nodes)


def _coordinate_names(source: ZarrArray) -> tuple[str, ...] | None:
    """The labels that xarray keeps beside a table for the dimension of its columns."""
    dimensions, parent = dimensions_of(source.array), source.location.parent()
    across = [name for axis, name in enumerate(dimensions) if axis not in source.whole.axes]
    if len(across) != 1 or not across[0] or parent is None:
        return None
    with suppress(OSError, ValueError):  # an array's neighbours need not be readable
        return parent.child(across[0]).strings(source.width)
    return None
