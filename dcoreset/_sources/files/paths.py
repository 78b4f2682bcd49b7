"""Tell what a path or URL holds."""

import os
import zipfile
from pathlib import Path
from typing import Any, Literal

from dcoreset._sources.files.npy import open_npy
from dcoreset._sources.files.parquet import SUFFIXES, is_part, open_parquet
from dcoreset._sources.options import Options
from dcoreset._sources.source import Source
from dcoreset._system.extras import require

_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


def open_path(text: str, options: Options) -> Source:
    if not text:
        raise FileNotFoundError("The path is an empty string. Give the path of a store or a file.")
    if "://" in text and not text.startswith("file://"):
        return _open_url(text.rstrip("/"))
    path = Path(text.removeprefix("file://")).expanduser().resolve()
    if path.is_dir():
        files = _parquet_files(path)
        return open_parquet(str(path), files) if files else _open_zarr("folder", str(path))
    if path.is_file():
        return _open_file(path)
    holder = next(parent for parent in path.parents if parent.exists())
    if holder.is_file() and zipfile.is_zipfile(holder):
        return _open_zarr("zip", str(holder), path.relative_to(holder).as_posix())
    raise FileNotFoundError(f"{path} does not exist. Check the path.")


def _open_file(path: Path) -> Source:
    magic = _magic(path)
    if magic == b"\x93NUM" or path.suffix == ".npy":
        return open_npy(path)
    if magic == b"PAR1" or path.suffix in SUFFIXES:
        return open_parquet(str(path), [str(path)])
    if zipfile.is_zipfile(path) and path.suffix != ".npz":
        return _open_zarr("zip", str(path))
    raise ValueError(
        f"Cannot read {path}: it is not a .npy file, a Parquet file or a whole zipped Zarr store. "
        "Convert it to one of these, or open it yourself and pass the array or DataFrame."
    )


def _magic(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _parquet_files(base: Path) -> list[str]:
    """The Parquet files beneath a folder that is not a Zarr node."""
    files: list[str] = []
    for folder, folders, names in os.walk(base, followlinks=True):
        if not set(names).isdisjoint(_ZARR_METADATA):
            folders.clear()
            continue
        if "_delta_log" in folders:
            raise ValueError(
                f"{folder} is a Delta table, whose files may hold deleted rows. "
                "Open it with a Delta reader, and pass the DataFrame."
            )
        folders[:] = filter(is_part, folders)
        for path in (Path(folder, name) for name in filter(is_part, names)):
            if path.suffix in SUFFIXES or (not path.suffix and _magic(path) == b"PAR1"):
                files.append(str(path))
    return files


def _open_url(url: str) -> Source:
    import fsspec

    on_web = "http://" in url or "https://" in url
    if on_web:
        require("aiohttp", "http", "Reading from a web server")
    try:
        system, path = fsspec.url_to_fs(url)
    except ValueError as error:
        raise ValueError(f"Cannot open {url} ({error}). Check the part before '://'.") from error
    name = url.partition("?")[0]
    if name.endswith(".npy"):
        raise ValueError(f"Cannot map {url} into memory. Download it, or store it as Zarr.")
    if name.endswith(SUFFIXES) and system.isfile(path):
        return open_parquet(url, [url])
    try:
        archive, zipped, inner = f"{url}/".partition(".zip/")
        if zipped and "zip::" not in url and "zip://" not in url:
            return _open_zarr("url", f"zip::{archive}.zip", inner.strip("/"))
        return _open_zarr("url", url)
    except FileNotFoundError:
        files = [] if on_web else _remote_parquet_files(system, path)
        if not files:
            raise
    return open_parquet(url, [url + file for file in files])


def _remote_parquet_files(system: Any, base: str) -> list[str]:
    files = (file.removeprefix(base) for file in system.find(base) if file.endswith(SUFFIXES))
    return [file for file in files if all(map(is_part, file.split("/")))]


def _open_zarr(kind: Literal["folder", "zip", "url"], base: str, path: str = "") -> Source:
    from dcoreset._sources.zarr.location import Location
    from dcoreset._sources.zarr.node import open_zarr

    return open_zarr(Location(kind, base, path))
