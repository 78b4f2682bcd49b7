"""The private names of Zarr that we need. A test fails when one of them moves."""

from typing import Any, TypeAlias

import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import FsspecStore, WrapperStore

__all__ = ["collect_aiterator", "default_buffer_prototype", "sync"]

Array: TypeAlias = "zarr.Array[Any]"  # of either format; in quotes, as early 3.1 is not generic


def unwrapped(store: Store) -> Store:
    """The store inside any wrappers."""
    return unwrapped(store._store) if isinstance(store, WrapperStore) else store


def file_info(store: FsspecStore, key: str) -> dict[str, object]:
    """What fsspec knows of a key's file, asked on Zarr's event loop."""
    return dict(sync(store.fs._info(f"{store.path}/{key}")))
