"""Chosen rows as a file of each format. What the format cannot hold as it was is warned of."""

import gzip
import io
import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import issparse

from dcoreset._blocks.kinds import decoded, kind_of, value_type
from dcoreset._formats.header import free_name
from dcoreset._io.errors import listing
from dcoreset._jobs.flat import Chosen, Column, as_dataset, exact_numbers, narrowed, texts
from dcoreset._system.extras import is_instance, require
from dcoreset._system.notices import warn

if TYPE_CHECKING:
    import xarray as xr

MARK = "rows exported by dcoreset"  # in a file's metadata, it shows that this is no one's source
# A spreadsheet runs what begins so, unless it is a plain number or a lone sign.
_FORMULA = re.compile(r"(?i)(?! *[-+]([\d.,]*(e[-+]?\d+)?|inf|infinity|nan) *\Z)(\s*[-+=@]|[\t\r])")
_UNNAMED = re.compile(r"__index_level_(\d+)__")  # how pandas stores an index without a name
# By the start of a suffix, each with the extra that brings it.
_LIBRARIES = {
    (".csv", ".tsv", ".parquet"): ("pyarrow", "dataframe"),
    (".h5ad",): ("anndata", "anndata"),
    (".nc",): ("xarray", "xarray"),
}


def require_libraries(suffix: str) -> None:
    for suffixes, (module, extra) in _LIBRARIES.items():
        if suffix.startswith(suffixes):
            require(module, extra, f"Writing a {suffix} file")
    if suffix == ".nc" and not find_spec("netCDF4"):
        require("h5netcdf", "netcdf", "Writing a .nc file")


def _write_text(sep: str, rows: Chosen, path: Path, *, zipped: bool = False) -> None:
    needs_quotes, disarmed = re.compile(f'[{sep}"\r\n]|^$').search, []

    def cell(name: str, text: str | None, may_run: bool) -> str:
        if text is None:
            return ""
        if may_run and _FORMULA.match(text):
            disarmed.append(name)
            text = f"'{text}"
        return '"{}"'.format(text.replace('"', '""')) if needs_quotes(text) else text

    cells = []
    for name, values in _labels_first(*rows.flat()):
        is_text = kind_of(values.type) == "text"
        cells.append([cell(name, name, True), *(cell(name, one, is_text) for one in texts(values))])
        if "binary" in str(value_type(values.type)):
            warn(f"The bytes of {name!r} are written as hexadecimal digits. Use .parquet.")
    _warn_of(disarmed, "Text that a spreadsheet would run as a formula has a ' in front, in {}")
    lines = (sep.join(line) or '""' for line in zip(*cells, strict=True))  # readers skip blank ones
    content = "".join(f"{line}\n" for line in lines).encode()
    path.write_bytes(gzip.compress(content, mtime=0) if zipped else content)


def _labels_first(labels: list[Column], columns: list[Column]) -> list[Column]:
    """Labels without a name are called as in pandas' `reset_index`."""
    unnamed = "index" if len(labels) == 1 else r"level_\1"
    return [(_UNNAMED.sub(unnamed, name), values) for name, values in labels] + columns


def _write_parquet(rows: Chosen, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    labels, columns = rows.flat(for_parquet=True)
    if not labels and rows.weighted:  # a sample has just the source's columns
        labels = [("__index_level_0__", pa.array(rows.coreset.indices))]
    names = _distinct([name for name, _ in columns + labels], str)
    table = pa.table([values for _, values in columns + labels], names)
    stored = rows.whole.schema if isinstance(rows.whole, pa.Table) else pa.schema([])
    # pandas reads its index and its own types, such as integers with gaps, from this note.
    noted = {one["name"]: one for one in (stored.pandas_metadata or {}).get("columns", ())}
    fields, notes = [], []
    for field in table.schema:
        is_stored = stored.get_field_index(field.name) >= 0
        fields.append(stored.field(field.name) if is_stored else field)
        note = {"pandas_type": "object", "numpy_type": "object", "metadata": None}
        note |= noted.get(field.name, {}) | {"name": field.name, "field_name": field.name}
        if pa.types.is_integer(field.type) and table[field.name].null_count:
            note["numpy_type"] = str(field.type).replace("u", "U").replace("i", "I")
        notes.append(note)
    pandas = {"index_columns": names[len(columns) :], "column_indexes": [], "columns": notes}
    metadata = {"pandas": json.dumps(pandas), "dcoreset": MARK}
    pq.write_table(pa.table(table.columns, schema=pa.schema(fields, metadata)), path)


def _write_h5ad(rows: Chosen, path: Path) -> None:
    anndata = require("anndata", "anndata", "Writing a .h5ad file")
    cells = rows.whole
    if issparse(cells):
        cells = anndata.AnnData(cells)
        cells.obs_names = list(map(str, rows.coreset.indices))
    elif not isinstance(cells, anndata.AnnData):
        cells = anndata.AnnData(*_cells_of(replace(rows, weighted=False)))
    cells.obs = cells.obs.assign(**rows.added([*cells.obs, cells.obs_names.name]))
    cells.uns["dcoreset"] = MARK
    cells.strings_to_categoricals()
    with require("h5py", "hdf5", "Writing a .h5ad file").File(content := io.BytesIO(), "w") as file:
        anndata.io.write_elem(file, "/", cells)  # in memory, as HDF5 does not survive a full disk
    path.write_bytes(content.getbuffer())


def _cells_of(rows: Chosen) -> tuple[NDArray[np.float64], object, object]:
    """X, of the numbers that float64 holds; obs, of all other columns; and var."""
    import pandas as pd

    labels, columns = rows.flat()
    genes, parts, others = list[str](), [np.empty((len(rows.coreset), 0))], list[Column]()
    for name, values in columns:
        if (numbers := exact_numbers(values, as_floats=True)) is None:
            others.append((name, values))
            continue
        genes += [f"{name}[{at}]" for at in range(numbers.shape[1])] if numbers.ndim > 1 else [name]
        parts.append(numbers)
    obs, as_text = pd.DataFrame(index=list(map(str, rows.coreset.indices))), []
    others = _labels_first(labels, others)
    for name, (_, values) in zip(
        _distinct([n for n, _ in others], _hdf5_name), others, strict=True
    ):
        if re.fullmatch("u?int64", kind := str(value_type(values.type))):
            obs[name] = pd.array(values.to_pylist(), "UInt64" if kind == "uint64" else "Int64")
        else:
            obs[name] = pd.Categorical(_storable_texts(name, values))
            as_text += [name] * (kind_of(values.type) != "text")
    if len(labels) == 1 and not labels[0][1].null_count:
        obs.index = pd.Index(obs.pop(name := obs.columns[0]).astype(str).tolist(), name=name)
    _warn_of(as_text, "AnnData has no type for {}, written as text")
    return np.column_stack(parts).astype("f8"), obs, pd.DataFrame(index=genes)


def _write_netcdf(rows: Chosen, path: Path) -> None:
    import xarray as xr

    whole, dim = rows.whole, "row"
    if isinstance(whole, xr.DataArray | xr.Dataset):
        dataset, dim = as_dataset(whole), whole.encoding["row_dim"]
    elif isinstance(whole, np.ndarray) or issparse(whole):
        values = narrowed(whole.toarray() if issparse(whole) else whole)
        dims = [dim, *(f"axis_{number}" for number in range(1, values.ndim))]
        dataset = xr.Dataset({"values": (dims, _widened(values))}, {dim: rows.coreset.indices})
        if rows.source.names and values.ndim == 2:
            dataset.coords["axis_1"] = list(rows.source.names)
    else:
        dataset, dim = _dataset_of(replace(rows, weighted=False))
    added = rows.added([*dataset.variables, *dataset.dims])
    dataset = dataset.assign_coords({name: (dim, values) for name, values in added.items()})
    # The encoding describes the source's shape and packing.
    dataset = dataset.drop_encoding().assign_attrs(dcoreset=MARK)
    if find_spec("netCDF4"):
        dataset.to_netcdf(path, engine="netcdf4")
    else:  # in memory, as h5py does not survive a full disk
        path.write_bytes(dataset.to_netcdf(engine="h5netcdf"))


def _dataset_of(rows: Chosen) -> "tuple[xr.Dataset, str]":
    """A variable for each column, and the name of their dimension."""
    import xarray as xr

    columns = _labels_first(*rows.flat())
    names = _distinct([name for name, _ in columns], _hdf5_name)
    dim, variables, as_text, with_gaps = free_name("row", names), dict[str, Any](), [], []
    for name, (_, values) in zip(names, columns, strict=True):
        if (numbers := exact_numbers(values)) is not None:
            dims = dim, free_name(f"{name}_axis", names)
            variables[name] = dims[: numbers.ndim], _widened(numbers)
        elif re.fullmatch(r"(timestamp|duration)\[\w+\]", str(value_type(values.type))):  # no zone
            variables[name] = dim, decoded(values).to_numpy(zero_copy_only=False)
        else:
            variables[name] = dim, np.array([t or "" for t in _storable_texts(name, values)], "O")
            as_text += [name] * (kind_of(values.type) != "text")
            with_gaps += [name] * bool(values.null_count)
    _warn_of(as_text, "NetCDF has no type for {}, written as text")
    _warn_of(with_gaps, "NetCDF has no missing text, so it is empty in {}")
    return xr.Dataset(variables), dim


def _widened(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype("f4") if values.dtype.str[1:] == "f2" else values  # NetCDF has no halves


def _storable_texts(name: str, values: object) -> list[str | None]:
    found = texts(values)
    if any("\0" in text for text in found if text):
        raise ValueError(f"The text of {name!r} holds a NUL, at which HDF5 ends it. Use .parquet.")
    return found


def _hdf5_name(name: str) -> str:
    """A slash would begin a group, as in "km/h", and NetCDF refuses a sign at the start."""
    name = re.sub(r"^(?=\W|$|_index$)|[\0-\x1f\x7f]", "_", name.strip())
    return name.replace("/", "\N{DIVISION SLASH}")


def _distinct(names: Sequence[str], allowed: Callable[[str], str]) -> list[str]:
    """The names as a format allows them. One that repeats gets a number, as in pandas."""
    found, taken = dict[str, str](), set(map(allowed, names))
    for name in names:
        new = allowed(name)
        if new in found:
            new = next(free for number in count(1) if (free := f"{new}.{number}") not in taken)
        found[new] = name
        taken.add(new)
    if renamed := [f"{old!r} is called {new!r}" for new, old in found.items() if old != new]:
        warn(f"This format does not allow every name, or one twice, so {listing(renamed, 5)}.")
    return list(found)


def _write_npy(rows: Chosen, path: Path) -> None:
    """An array has no place for weights, text or labels."""
    values = rows.whole
    if is_instance(values, "xarray", "DataArray"):
        values = values.transpose(values.encoding["row_dim"], ...).to_numpy()
    elif issparse(values):
        values = values.toarray()
    elif not isinstance(values, np.ndarray):
        values = _numbers_of(rows)
    if not (isinstance(rows.whole, np.ndarray) or issparse(rows.whole)):
        warn("A .npy file holds only the summarized numbers: no labels, and no other columns.")
    if rows.weighted:
        rows.remarks.append(" (without the weights, which .npy has no place for)")
    content, comment = io.BytesIO(), f" # {MARK}".encode()
    np.save(
        content, np.ma.filled(values, np.nan) if np.ma.is_masked(values) else np.asarray(values)
    )
    content.seek(0)
    header = content.readline()  # a Python literal, padded with spaces
    path.write_bytes(header.replace(b" " * len(comment), comment, 1) + content.read())


def _numbers_of(rows: Chosen) -> NDArray[np.float64]:
    try:
        points = rows.coreset.points
    except (TypeError, ValueError):
        raise ValueError(
            "A .npy file holds only numbers, and these rows have text or dates. Choose another "
            "format, or the numbers with --columns."
        ) from None
    if (np.abs(points[np.isfinite(points)]) >= 2**53).any():
        warn("The numbers are written as float64, which rounds integers beyond 2**53.")
    return points


def _warn_of(names: Iterable[str], message: str) -> None:
    if names := list(dict.fromkeys(names)):
        warn(f"{message.format(listing(map(repr, names)))}. A .parquet file holds it as it was.")


WRITERS: dict[str, Callable[[Chosen, Path], None]] = {
    ".csv": partial(_write_text, ","),
    ".csv.gz": partial(_write_text, ",", zipped=True),
    ".tsv": partial(_write_text, "\t"),
    ".tsv.gz": partial(_write_text, "\t", zipped=True),
    ".parquet": _write_parquet,
    ".h5ad": _write_h5ad,
    ".nc": _write_netcdf,
    ".npy": _write_npy,
}
