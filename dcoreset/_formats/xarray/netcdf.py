"""NetCDF files, which xarray opens and decodes one by one, joined into one Dataset."""

import io
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._formats.xarray.data import (
    Pieces,
    in_chunks,
    open_dataset,
    open_xarray,
    sample_dims_of,
)
from dcoreset._io.discovery import Found
from dcoreset._io.errors import listing
from dcoreset._io.file import File
from dcoreset._system.extras import require

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_DOWNLOAD = 256 * 2**20  # of a classic file at a URL, which can only be read whole


def open_netcdf(found: Found, options: Options, member: str = "") -> Source:
    """`member` names a variable or a group in each file."""
    xr = require("xarray", "netcdf", f"Reading {found.label}")
    group, _, name = member.rpartition("/")
    is_variable = bool(name) and name in _open(found.files[0], group).variables
    kinds: dict[frozenset[Hashable], list[tuple[File, Any]]] = {}
    for file in found.files:
        dataset = _open(file, group)[[name]] if is_variable else _open(file, member)
        if options.sample_dims:  # a file of one day may hold its date as a scalar
            scalars = [dim for dim in options.sample_dims if dim in dataset.coords]
            dataset = dataset.expand_dims([dim for dim in scalars if not dataset[dim].ndim])
        kinds.setdefault(frozenset(dataset.data_vars), []).append((file, dataset))
    joined, pieces = [], dict[Hashable, Pieces]()
    for files in kinds.values():
        dataset, own = _concatenate(files, options)
        joined.append(dataset)
        pieces |= own
    try:
        exactly = {"join": "exact", "compat": "equals", "combine_attrs": "override"}
        data = xr.merge(joined, **exactly) if joined[1:] else joined[0]
    except ValueError as error:
        held = (f"{files[0][0]} has {sorted(map(str, names))}" for names, files in kinds.items())
        raise ValueError(
            f"The files hold different variables ({listing(held, 3)}), but not on the same "
            f"coordinates ({error}). Pass files that cover each variable at the same times."
        ) from None
    data = data[name] if is_variable else data
    source = open_xarray(data, found.label, options, by_label=True, pieces=pieces)
    return replace(source, files=found.files, member=f"{member} along {source.sample_dims}")


class _RemoteFile(io.BufferedReader):
    """An open file that opens itself again on a worker."""

    def __init__(self, file: File) -> None:
        super().__init__(file.open().detach())  # type: ignore[attr-defined]
        self.file = file

    def __reduce__(self) -> tuple[Any, ...]:
        return _RemoteFile, (self.file,)

    __reduce_ex__ = object.__reduce_ex__


def _open(file: File, group: str) -> Any:
    kind = file.read(0, 4)
    is_classic, is_local = kind.startswith(b"CDF"), file.address.is_local
    if is_classic and not is_local and file.size > _LARGEST_DOWNLOAD:
        raise ValueError(f"Cannot read parts of {file}, a classic NetCDF file. Download it.")
    target: Any = file.address.path
    engine = None
    if is_classic and not is_local:
        target, engine = file.read(0, file.size), "scipy"
    elif not is_local:
        require("h5netcdf", "netcdf", "Reading NetCDF-4 from a URL")
        target, engine = _RemoteFile(file), "h5netcdf"
    try:
        dataset = open_dataset(target, engine=engine, group=group or None)
        if is_classic and is_local:
            _require_whole(file, kind, dataset)
    except (OSError, ValueError, TypeError, IndexError) as error:
        raise ValueError(
            f"Cannot read the file {file} as NetCDF ({type(error).__name__}: {error}). Check that "
            "it was copied whole, that it has what the path names, and that the extra "
            "dcoreset[netcdf] is installed."
        ) from None
    if is_local:
        dataset.close()  # xarray opens it again for each read
    return dataset.load() if engine == "scipy" else dataset


def _require_whole(file: File, kind: bytes, dataset: "xr.Dataset") -> None:
    """The netCDF library reads what lies beyond the end of a classic file as zeros."""
    variables = dataset.variables.values()
    stored = sum(one.size * np.dtype(one.encoding["dtype"]).itemsize for one in variables)
    if kind != b"CDF\x05":  # which SciPy does not know
        from scipy.io import netcdf_file

        with file.open() as opened:
            netcdf_file(opened, mmap=True).close()  # maps each variable, and reads none
    elif stored > file.size:
        raise ValueError(f"it has {file.size:,} bytes, but its variables take {stored:,}")


def _concatenate(
    files: "Sequence[tuple[File, xr.Dataset]]", options: Options
) -> "tuple[xr.Dataset, dict[Hashable, Pieces]]":
    """Files of the same variables, one after the other in time, or else along the rows."""
    import xarray as xr

    (first_file, first), *others = files
    if not others:
        return first, {}
    dims = sample_dims_of(first, str(first_file), options)
    dim = next((dim for dim in first.dims if _is_next_time(first, others[0][1], dim)), dims[0])
    for file, dataset in others:
        if difference := _difference(first, dataset, dim):
            raise ValueError(
                f"Cannot join {file} to {first_file} along {dim!r}: {difference}. Pass files of "
                "one grid, or put them on one with xarray and pass the Dataset."
            )
    datasets = [in_chunks(dataset, dims) for _, dataset in files]
    as_first = {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "exact"}
    # Each file has its own packing, and the first one's may not hold the others' values.
    joined = xr.concat(datasets, dim, **as_first).drop_encoding()  # type: ignore[call-overload]
    along = datasets if dim == dims[0] else datasets[:1]
    return joined, {
        name: [(one.sizes[dims[0]], one[name]) for one in along] for name in first.data_vars
    }


def _is_next_time(first: "xr.Dataset", second: "xr.Dataset", dim: Hashable) -> bool:
    if dim not in first.indexes or dim not in second.indexes:
        return dim in first.encoding.get("unlimited_dims", ())
    units = str((first[dim].attrs | first[dim].encoding).get("units"))
    return " since " in units and not first.indexes[dim].equals(second.indexes[dim])


def _difference(first: Any, other: Any, dim: Hashable) -> str | None:
    """What keeps the columns of one file from meaning those of another."""
    if unshared := set(first.variables) ^ set(other.variables):
        return f"only one of them has {listing(sorted(map(repr, unshared)))}"
    for name, ours in first.variables.items():
        theirs = other.variables[name]
        if {**ours.sizes, dim: 0} != {**theirs.sizes, dim: 0}:
            return f"{name!r} has the shape {dict(theirs.sizes)}, not {dict(ours.sizes)}"
        if (units := theirs.attrs.get("units")) != ours.attrs.get("units"):
            return f"{name!r} has the units {units!r}, not {ours.attrs.get('units')!r}"
        if dim not in ours.dims and not ours.load().equals(theirs.transpose(*ours.dims)):
            hint = "" if ours.ndim else f" (to make it the rows, give sample_dims={name!r})"
            return f"{name!r} has other values, or another order{hint}"
    return None
