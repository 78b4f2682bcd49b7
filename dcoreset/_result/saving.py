"""The saved format: a Zarr group of arrays and attributes, described in docs/format.md."""

import hashlib
import json
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._result import chunks, formats
from dcoreset._result.chunks import OverLimit, StoredArray, check_limit
from dcoreset._result.formats import Contents, Schema
from dcoreset._system.files import replacing_folder, require_writable, set_aside
from dcoreset._system.notices import warn

_MARK = "dcoreset"
_OTHER_FORMATS = ".csv", ".tsv", ".parquet", ".h5ad", ".nc", ".npy"
_CHUNK_BYTES = 2**25  # large enough to compress well, small enough to read in little memory
# Attributes are plain text that every reader of the group parses. Longer ones than this, such as
# a million column names, are compressed in an array instead.
_LONG, _LONG_BYTES = "long_attributes", 2**18
_DAMAGED = "The saved coreset {} is damaged: {}. Restore a copy, or summarize again."


class OutputExists(FileExistsError, ValueError):
    """Something is in the way of the output."""


class Altered(ValueError):
    """A saved coreset that reads, but not as it was written."""


def check_target(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """The absolute path, if a coreset may be saved there."""
    target = _local(path)
    if (present := _present(target)).exists():
        arrays = (name for schema in formats.SCHEMAS.values() for name in schema.arrays)
        members = {*arrays, _LONG, "zarr.json", ".DS_Store"}
        if _attributes(present).get("format") != _MARK:
            raise OutputExists(
                f"{target} exists and is not a saved coreset, so it is never replaced. "
                "Choose another path."
            )
        if not overwrite:
            raise OutputExists(
                f"{target} already exists. Pass overwrite=True (--overwrite) to replace it."
            )
        if others := sorted({item.name for item in present.iterdir()} - members):
            raise OutputExists(
                f"{target} holds {others[0]!r} beside the coreset, which replacing would delete. "
                "Move it out, or choose another path."
            )
    require_writable(target, "save at")
    return target


def write(path: str | os.PathLike[str], values: Contents, *, overwrite: bool) -> None:
    import zarr
    from zarr.codecs import ZstdCodec

    target = check_target(path, overwrite=overwrite)
    if target.suffix.lower() in _OTHER_FORMATS:
        warn(
            f"{target.name} is saved as a Zarr folder, whatever its name. For a file of the rows, "
            "write what take(source) returns, or use dcoreset export."
        )
    version = formats.newest_version()
    schema = formats.SCHEMAS[version]
    assert values.keys() <= {*schema.attributes, *schema.arrays}, "new contents need a new schema"
    attributes = {name: values[name] for name in schema.attributes}
    arrays = {name: _storable(values[name]) for name in schema.arrays if name in values}
    header = {"format": _MARK, "format_version": version}
    header["checksum"] = _checksum(attributes | arrays, schema)
    long = [name for name, value in attributes.items() if len(json.dumps(value)) > _LONG_BYTES]
    if long:
        text = json.dumps({name: attributes.pop(name) for name in long})
        arrays[_LONG] = np.frombuffer(text.encode(), np.uint8)
    # Padding to whole chunks at most doubles an array, so what is saved stays within the limit.
    compress = 2 * sum(array.nbytes for array in arrays.values()) <= chunks.MOST_EXPANSION
    with replacing_folder(target, overwrite=overwrite) as draft:
        group = zarr.create_group(draft, zarr_format=3, attributes=header | attributes)
        for name, array in arrays.items():
            height = min(len(array), _CHUNK_BYTES // max(array[:1].nbytes, 1))
            group.create_array(
                name,
                data=array,
                chunks=tuple(max(1, n) for n in (height, *array.shape[1:])),
                compressors=ZstdCodec() if compress else None,
                dimension_names=schema.arrays.get(name, ("byte",)),
                config={"write_empty_chunks": True},  # an absent chunk would turn -0.0 into 0.0
            )
        try:
            _open_arrays(draft, schema)
        except OverLimit as error:
            raise ValueError(f"Cannot save at {target}: {error}. Use fewer columns.") from None
        with warnings.catch_warnings():  # xarray warns without it, and Zarr with it
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(draft)


def read(path: str | os.PathLike[str]) -> Contents:
    """The contents, checked as their own version and then upgraded to the newest."""
    source = _present(_local(path))
    if not source.exists():
        raise FileNotFoundError(f"There is no saved coreset at {source}: the path does not exist.")
    attributes = _attributes(source)
    if attributes.get("format") != _MARK:
        if not attributes and all((source / name).is_dir() for name in ("indices", "origin")):
            raise ValueError(_DAMAGED.format(source, "its attributes in zarr.json cannot be read"))
        raise ValueError(
            f"{source} is not a coreset saved by dcoreset. To make one of a table, use summarize."
        )
    what = f"The saved coreset {source}"
    version = formats.check_version(
        attributes.get("format_version"), formats.newest_version(), what
    )
    schema = formats.SCHEMAS[version]
    with blaming(source):
        values = {name: array.read() for name, array in _open_arrays(source, schema).items()}
        if _LONG in values:
            attributes |= json.loads(values.pop(_LONG).tobytes())
        values |= {name: attributes[name] for name in schema.attributes}
        if attributes.get("checksum") == _checksum(values, schema):
            return formats.upgraded(values, version, formats.UPGRADES)
    raise Altered(_DAMAGED.format(source, "its contents do not match their checksum"))


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Damage can surface as nearly any error of JSON, a codec, NumPy or SciPy."""
    try:
        yield
    except (PermissionError, MemoryError, formats.NeedsUpgrade):
        raise
    except Exception as error:
        cause = error if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"
        raise ValueError(_DAMAGED.format(source, str(cause).rstrip("."))) from error


def _open_arrays(source: Path, schema: Schema) -> dict[str, StoredArray]:
    """The arrays that are there, if their metadata is within the limits and agrees."""
    names = (
        n for n in (*schema.arrays, _LONG) if n in schema.required_arrays or (source / n).exists()
    )
    arrays = {name: StoredArray.open(source / name) for name in names}
    chunks.check_sizes(arrays)
    lengths: dict[str, int] = {}
    for name, array in arrays.items():
        dimensions = schema.arrays.get(name, ("byte",))
        if array.shape != tuple(map(lengths.setdefault, dimensions, array.shape)):
            raise ValueError(f"{name} has shape {array.shape}, which does not fit {lengths}")
        if not schema.typed and array.dtype != ("<i8" if name == "indices" else "<f8"):
            raise ValueError(f"{name} has the type {array.dtype}")
    if _LONG in arrays:
        n_bytes = arrays[_LONG].shape[0] * arrays[_LONG].dtype.itemsize
        check_limit("its labels and divisors take", n_bytes, chunks.MOST_JSON_BYTES, "bytes")
    return arrays


def _storable(array: NDArray[Any]) -> NDArray[Any]:
    """Little-endian and contiguous. Zarr has no type for floats of more than 64 bits."""
    dtype = array.dtype.newbyteorder("<") if array.itemsize <= 8 else "<f8"
    return np.ascontiguousarray(array, dtype)


def _local(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"The path of a coreset must be a string or a Path, not {path!r}.")
    if "://" in str(path):
        raise ValueError(
            f"{path} is a URL. Coresets are saved to and loaded from a file system, where saving "
            "can be all or nothing: use a local path, and copy the folder."
        )
    return Path(path).expanduser().resolve()


def _present(path: Path) -> Path:
    """`path`, unless a save was killed after it had set the earlier coreset aside."""
    return set_aside(path) if not path.exists() and set_aside(path).exists() else path


def _attributes(path: Path) -> Contents:
    try:
        return dict(chunks.read_metadata(path)["attributes"])
    except PermissionError:
        raise
    except OverLimit as error:
        raise ValueError(_DAMAGED.format(path, error)) from None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return {}


def _checksum(values: Contents, schema: Schema) -> str:
    """Zarr reads a lost chunk as zeros without a word, so the contents vouch for themselves."""
    described = {name: values[name] for name in schema.attributes}
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for name in schema.arrays:
        if name in values:
            array = values[name]
            digest.update(f"{name}{array.shape}{array.dtype.str * schema.typed}".encode())
            digest.update(array)
    return digest.hexdigest()
