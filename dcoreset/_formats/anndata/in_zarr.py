"""AnnData's Zarr stores, and the matrices in them."""

from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import zarr

from dcoreset._formats.anndata.store import (
    FOLDERS,
    Container,
    is_anndata,
    is_sparse_group,
    open_matrix,
    open_stored_cells,
)
from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._formats.zarr.array import open_zarr_array
from dcoreset._formats.zarr.location import Location

if TYPE_CHECKING:
    from dcoreset._formats.zarr.internals import Array


def is_anndata_group(node: object) -> bool:
    """Whether it is a whole AnnData, or a sparse matrix as AnnData stores it."""
    with suppress(OSError, ValueError):  # the members of other groups need not be readable
        return isinstance(node, zarr.Group) and (is_sparse_group(node) or is_anndata(node))
    return False


def open_anndata_node(
    location: Location, node: "Array | zarr.Group | None", options: Options
) -> Source | None:
    """None unless `node` is an AnnData, a member of one, or a sparse matrix."""
    if node is None:
        return None
    location = replace(location, zarr_format=node.metadata.zarr_format)
    root, member = location.parent(), location.name
    if root and root.name in FOLDERS:
        member, root = f"{root.name}/{member}", root.parent()
    group = None
    if root and member.partition("/")[0] in ("X", *FOLDERS):
        with suppress(OSError, ValueError):  # the folders above need not be readable
            group = root.node()
    if root and is_anndata_group(group):
        return open_stored_cells(_container(root, group), member, options)
    if not is_anndata_group(node):
        return None
    if not is_sparse_group(node):
        return open_stored_cells(_container(location, node), "", options)
    options.refuse(f"the store {location}", "sample_dims")
    return open_matrix(_container(location, node), "", node)


def _container(location: Location, group: Any) -> Container:
    return Container(f"the store {location}", lambda: nullcontext(group), partial(_array, location))


def _array(root: Location, path: str, may_be_blank: bool) -> Source:
    location = root.child(path.strip("/"))
    return open_zarr_array(location, location.node(), may_be_blank=may_be_blank)
