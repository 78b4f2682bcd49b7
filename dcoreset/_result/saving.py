"""The saved format: a Zarr group of arrays and attributes, described in docs/format.md."""

import hashlib
import json
import os
import warnings
from pathlib import Path

import numpy as np

from dcoreset._result import formats
from dcoreset._result.formats import Contents, Schema
from dcoreset._system.files import replacing_folder, set_aside

_MARK = "dcoreset"


class OutputExists(FileExistsError, ValueError):
    """Something is in the way of the output."""


class Altered(ValueError):
    """A saved coreset that reads, but not as it was written."""


def check_target(path: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """The absolute path, if a coreset may be saved there."""
    target = _local(path)
    if (present := _present(target)).exists():
        arrays = (name for schema in formats.SCHEMAS.values() for name in schema.arrays)
        members = {*arrays, "zarr.json", ".DS_Store"}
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
    parent = next(folder for folder in target.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
        raise ValueError(f"Cannot save at {target}: {parent} is not a folder that you may write.")
    return target


def write(path: str | os.PathLike[str], values: Contents, *, overwrite: bool) -> None:
    import zarr

    target = check_target(path, overwrite=overwrite)
    version = formats.newest_version()
    schema = formats.SCHEMAS[version]
    assert values.keys() <= {*schema.attributes, *schema.arrays}, "new contents need a new schema"
    attributes = {"format": _MARK, "format_version": version, "checksum": _checksum(values, schema)}
    attributes |= {name: values[name] for name in schema.attributes}
    with replacing_folder(target, overwrite=overwrite) as draft:
        group = zarr.create_group(draft, zarr_format=3, attributes=attributes)
        for name in schema.arrays.keys() & values.keys():
            array = values[name]
            chunks = (max(1, min(len(array), 2**22 // max(array[:1].size, 1))), *array.shape[1:])
            group.create_array(
                name,
                data=array,
                chunks=chunks,
                dimension_names=schema.arrays[name],
                config={"write_empty_chunks": True},  # an absent chunk would turn -0.0 into 0.0
            )
        with warnings.catch_warnings():  # xarray warns without it, and Zarr with it
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(draft)


def read(path: str | os.PathLike[str]) -> Contents:
    """The contents, checked as their own version and then upgraded to the newest."""
    import zarr

    source = _present(_local(path))
    if not source.exists():
        raise FileNotFoundError(f"There is no saved coreset at {source}: the path does not exist.")
    attributes = _attributes(source)
    damaged = f"The saved coreset {source} is damaged: {{}}. Restore a copy, or summarize again."
    if attributes.get("format") != _MARK:
        if not attributes and all((source / name).is_dir() for name in ("indices", "origin")):
            raise ValueError(damaged.format("its attributes in zarr.json cannot be read"))
        raise ValueError(
            f"{source} is not a coreset saved by dcoreset. To make one of a table, use summarize."
        )
    what = f"The saved coreset {source}"
    version = formats.check_version(
        attributes.get("format_version"), formats.newest_version(), what
    )
    schema = formats.SCHEMAS[version]
    try:
        values = {name: attributes[name] for name in schema.attributes}
        for name in schema.arrays:
            if name not in schema.optional_arrays or (source / name).exists():
                values[name] = np.asarray(zarr.open_array(source / name, mode="r")[...])
    except Exception as error:  # each codec has errors of its own
        raise ValueError(damaged.format(f"{type(error).__name__}: {error}")) from error
    if attributes.get("checksum") != _checksum(values, schema):
        raise Altered(damaged.format("its contents do not match their checksum"))
    return formats.upgraded(values, version, formats.UPGRADES)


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
        return dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _checksum(values: Contents, schema: Schema) -> str:
    """Zarr reads a lost chunk as zeros without a word, so the contents vouch for themselves."""
    described = {name: values[name] for name in schema.attributes}
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for name in schema.arrays:
        if name in values:
            array = values[name]
            digest.update(f"{name}{array.shape}".encode())
            digest.update(array.astype(array.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
