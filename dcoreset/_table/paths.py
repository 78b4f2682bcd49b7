"""Tell what a path or URL holds, and hand it to the reader of that format."""

import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from dcoreset._formats.labelled_paths import open_labelled, open_member
from dcoreset._formats.npy import open_npy
from dcoreset._formats.options import Options
from dcoreset._formats.parquet.source import open_parquet
from dcoreset._formats.source import Source
from dcoreset._formats.text.source import open_text
from dcoreset._io.discovery import (
    ZARR_METADATA,
    Found,
    find_files,
    is_pattern,
    kind_by_name,
)
from dcoreset._io.file import stat
from dcoreset._io.lakes import refuse_lakes
from dcoreset._io.remote import Address, address_of, at_once

_READERS: dict[str, Callable[[Found, Options], Source]] = {
    "Parquet": open_parquet,
    ".npy": open_npy,
    "text": open_text,
    "NetCDF": open_labelled,
    "AnnData": open_labelled,
}


def open_path(paths: str | Sequence[str], options: Options) -> Source:
    """Open a file, folder, glob or Zarr store, by path or URL, or a list of files."""
    if labelled := open_member([paths] if isinstance(paths, str) else paths, options):
        return labelled
    if not isinstance(paths, str):
        addresses = [address_of(path, options.storage_options) for path in paths]
        return _open_files(find_files(addresses, is_list=True), options)
    address = address_of(paths, options.storage_options)
    return _open_local(address, options) if address.is_local else _open_url(address, options)


def _open_files(found: Found, options: Options) -> Source:
    if found.kind:
        return _READERS[found.kind](found, options)
    raise ValueError(
        f"Cannot read {found.label}: it is not a .npy file, a Parquet, CSV, NetCDF or .h5ad file "
        "or a whole zipped Zarr store. Convert it, or open it yourself and pass the array."
    )


def _open_local(address: Address, options: Options) -> Source:
    path = Path(address.path)
    if any((path / name).is_file() for name in ZARR_METADATA):
        return _open_zarr("folder", str(path), options)
    holder = next((place for place in (path, *path.parents) if place.exists()), path)
    if holder != path and holder.is_file() and zipfile.is_zipfile(holder):
        return _open_zarr("zip", str(holder), options, path.relative_to(holder).as_posix())
    found = find_files([address])
    if found.kind is None and path.is_dir():
        return _open_zarr("folder", str(path), options)  # which says what is missing
    if found.kind is None and path.suffix != ".npz" and zipfile.is_zipfile(path):
        return _open_zarr("zip", str(path), options)
    return _open_files(found, options)


def _open_url(address: Address, options: Options) -> Source:
    """A Zarr store is looked for first, unless the name says otherwise: it may be slow to list."""
    url, query = address.url, address.query
    archive, zipped, inner = f"{url}/".partition(".zip/")
    found = None
    if kind_by_name(address.name) or is_pattern(address):
        found = find_files([address])
    elif zipped and "zip::" not in url and "zip://" not in url:
        return _open_zarr("url", f"zip::{archive}.zip{query}", options, inner.strip("/"))
    elif not any(at_once(_is_file, [address.child(name) for name in ZARR_METADATA])):
        if address.on_web:
            refuse_lakes([], [address.child("data")], ())
        with suppress(OSError if address.on_web else FileNotFoundError, PermissionError):
            found = find_files([address])
    if found and found.kind:
        return _open_files(found, options)
    return _open_zarr("url", url + query, options)  # which says what is missing, if it is none


def _is_file(address: Address) -> bool:
    with suppress(OSError):  # if the store is out of reach, the next request will tell
        return stat(address) is not None
    return False


def _open_zarr(
    kind: Literal["folder", "zip", "url"], base: str, options: Options, path: str = ""
) -> Source:
    from dcoreset._formats.zarr.location import Location
    from dcoreset._formats.zarr.node import open_zarr

    place = address_of(base, options.storage_options) if kind == "url" else base
    return open_zarr(Location(kind, place, path), options)
