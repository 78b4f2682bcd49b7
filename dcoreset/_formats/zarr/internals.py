"""The private names of Zarr that we need. A test fails when one of them moves."""

from typing import Any, TypeAlias

import zarr
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import collect_aiterator, sync
from zarr.storage import FsspecStore, ObjectStore, WrapperStore

__all__ = ["collect_aiterator", "default_buffer_prototype", "sync"]

Array: TypeAlias = "zarr.Array[Any]"  # of either format; in quotes, as early 3.1 is not generic


class Intercepting(WrapperStore[Store]):
    """A wrapper whose `get` sees every read. Since Zarr 3.2, others pass some by."""

    _supports_sync_io = False
    get_ranges = getattr(Store, "get_ranges", None)  # made of calls of `get`


def config_of(array: Any) -> object:
    """The settings that an array was opened with."""
    inner = getattr(array, "_async_array", None)
    return getattr(inner, "config", None) or getattr(inner, "_config", None)


def unwrapped(store: Store) -> Store:
    """The store inside any wrappers."""
    return unwrapped(store._store) if isinstance(store, WrapperStore) else store


async def file_info(store: Store, key: str) -> dict[str, object] | None:
    """What fsspec or obstore knows of a key's file; None for any other kind of store."""
    if isinstance(store, FsspecStore):
        return dict(await store.fs._info(f"{store.path}/{key}"))
    if isinstance(store, ObjectStore):
        return dict(await store.store.head_async(key))
    return None
