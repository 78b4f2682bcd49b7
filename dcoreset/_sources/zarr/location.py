"""Where a Zarr node lives, in a form that can be sent to a worker and opened there."""

import os
import sys
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice, product
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.errors import NodeTypeValidationError
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from dcoreset._sources.digest import file_version, remote_version
from dcoreset._sources.errors import unseen
from dcoreset._sources.zarr.internals import (
    Array,
    collect_aiterator,
    default_buffer_prototype,
    file_info,
    sync,
    unwrapped,
)

_REQUESTS_AT_ONCE = 16  # hides the latency of a remote store without flooding it


@dataclass(frozen=True, eq=False)
class Location:
    """A node at `path` in a folder, a zip file, a URL or a store object."""

    kind: Literal["folder", "zip", "url", "store"]
    base: Any  # an absolute path, a URL or the store
    path: str = ""
    zarr_format: Literal[2, 3] | None = None

    def __str__(self) -> str:
        base = "<in memory>" if self.in_memory else str(self.base)
        return f"{base}/{self.path}" if self.path else base

    @property
    def in_memory(self) -> bool:
        return self.kind == "store" and isinstance(unwrapped(self.base), MemoryStore)

    @property
    def folder(self) -> Path | None:
        """The node's own folder, if its files can be read directly."""
        return Path(self.base, self.path) if self.kind == "folder" else None

    def child(self, name: str) -> "Location":
        return replace(self, path=f"{self.path}/{name}".strip("/"))

    def parent(self) -> "Location | None":
        if self.path:
            return replace(self, path=self.path.rpartition("/")[0])
        if self.kind in ("folder", "url"):
            return replace(self, base=self.base.rpartition("/")[0] or "/")
        return None

    def store(self) -> Store:
        if self.kind == "folder":
            return LocalStore(self.base, read_only=True)
        if self.kind == "zip":
            return _zip_store(*file_version(self.base), os.getpid())
        if self.kind == "url":
            return FsspecStore.from_url(self.base, read_only=True)
        return cast(Store, self.base)

    def open(self) -> Array:
        """The array, from metadata read now: a store that is not there must not read as zeros."""
        try:
            node = StorePath(self.store(), self.path)  # unlike mode="r", needs no copy of a store
            return zarr.Array(sync(zarr.AsyncArray.open(node, zarr_format=self.zarr_format)))
        except FileNotFoundError:
            pass
        raise unseen(f"the store {self}")

    def node(self) -> Any:
        """The array or group, or None. Version 3 wins where there are both."""
        for zarr_format in (self.zarr_format,) if self.zarr_format else (3, 2):
            try:
                node = _open_node(StorePath(self.store(), self.path), zarr_format)
            except (ValueError, TypeError, KeyError, AttributeError, zipfile.BadZipFile) as error:
                raise ValueError(
                    f"Cannot open the store {self} ({type(error).__name__}: {error}). Its metadata "
                    "is damaged, or names a codec or data type that is not installed: install the "
                    "package that provides it, here and on every worker, or write the store again."
                ) from error
            except _unreachable_errors() as error:
                raise OSError(
                    f"Cannot reach the store {self} ({type(error).__name__}: {error}). "
                    "Check its address, and that you may read it."
                ) from error
            if node is not None:
                return node
        return None

    def children(self) -> list[str]:
        """The names beneath it that may be nodes; none if the store cannot be listed."""
        if self.folder is not None:
            return [entry.name for entry in self.folder.iterdir() if entry.is_dir()]
        store = self.store()
        with suppress(*_unreachable_errors()):
            names = collect_aiterator(store.list_dir(self.path)) if store.supports_listing else ()
            # A web server's index page also links to "..", and to itself as "?sort=...".
            found = {name.strip("/") for name in names if not name.startswith((".", "?"))}
            return list(found - {"", "zarr.json"})
        return []

    def strings(self, length: int) -> tuple[str, ...] | None:
        """The node's values, if it is an array of `length` strings."""
        node = self.node()
        if isinstance(node, zarr.Array) and node.shape == (length,) and node.dtype.kind in "OTU":
            return tuple(map(str, np.asarray(node[:]).tolist()))
        return None

    def probe(self) -> None:
        self.open()

    def has(self, key: str) -> bool:
        if self.folder is not None:
            return (self.folder / key).is_file()
        return sync(self.store().exists(self.child(key).path))

    def find_chunk(self, array: Array) -> str | None:
        """The key of some chunk that was written. Asks key by key, as not every store lists."""
        keys = chunk_keys(array)
        first = next(keys, None)
        if first is None or self.has(first):
            return first
        if self.kind in ("folder", "zip"):
            return next(filter(self.has, keys), None)
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
            while batch := list(islice(keys, 4 * _REQUESTS_AT_ONCE)):
                for key, found in zip(batch, list(threads.map(self.has, batch)), strict=True):
                    if found:
                        return key
        return None

    def identity(self) -> Iterator[object]:
        """The array's metadata, and the size and time, ETag or content of each chunk."""
        array = self.open()
        documents = array.metadata.to_buffer_dict(default_buffer_prototype())
        yield [documents[name].to_bytes() for name in sorted(documents)]
        store = unwrapped(self.store())
        keys = (self.child(key).path for key in chunk_keys(array))
        if isinstance(store, LocalStore):
            files = (store.root.absolute() / key for key in keys)
            yield from (file_version(file) for file in files if file.is_file())
        elif isinstance(store, ZipStore):
            yield file_version(store.path.absolute()), self.path
        elif isinstance(store, MemoryStore):
            for key in keys:
                chunk = sync(store.get(key, default_buffer_prototype()))
                yield None if chunk is None else np.asarray(chunk.as_numpy_array())
        else:
            yield store.path if isinstance(store, FsspecStore) else type(store).__name__, self.path
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
                yield from threads.map(lambda key: _version(store, key), keys)


def locate(store: Store, path: str = "") -> Location:
    """The location of a node in a store object; by file name, where nothing is lost by that."""
    if type(store) is LocalStore:
        return Location("folder", str(store.root.absolute()), path)
    if type(store) is FsspecStore and type(getattr(store.fs, "sync_fs", None)) is LocalFileSystem:
        return Location("folder", str(Path(store.path).absolute()), path)  # as Dask opens a path
    if type(store) is ZipStore:  # unpickling one that was opened for writing would empty its file
        if not zipfile.is_zipfile(store.path):
            raise ValueError(
                f"The zipped store {store.path} is missing or incomplete. "
                "If it is still open for writing, close it first."
            )
        return Location("zip", str(store.path.absolute()), path)
    return Location("store", store, path)


def chunk_keys(array: Array) -> Iterator[str]:
    """The key of every chunk, or shard, that the array may have."""
    sizes = zip(array.shape, array.shards or array.chunks, strict=True)
    grid = [range(-(-length // size)) if length else () for length, size in sizes]
    return map(array.metadata.encode_chunk_key, product(*grid))


def _open_node(path: StorePath, zarr_format: Literal[2, 3]) -> Any:
    with suppress(FileNotFoundError, NodeTypeValidationError):
        return zarr.Array(sync(zarr.AsyncArray.open(path, zarr_format=zarr_format)))
    with suppress(FileNotFoundError):
        return zarr.Group(sync(zarr.AsyncGroup.open(path, zarr_format=zarr_format)))
    return None


def _unreachable_errors() -> tuple[type[Exception], ...]:
    return OSError, getattr(sys.modules.get("aiohttp"), "ClientError", OSError)


@lru_cache(maxsize=4)
def _zip_store(path: str, size: int, mtime_ns: int, process: int) -> ZipStore:
    """An open zip file, kept because its directory takes longer to parse than a leaf to read."""
    return sync(ZipStore.open(path, mode="r"))


def _version(store: Store, key: str) -> object:
    try:
        if isinstance(store, FsspecStore):
            return remote_version(file_info(store, key))
        return sync(store.getsize(key))
    except FileNotFoundError:
        return None
