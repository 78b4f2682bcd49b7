"""What `Coreset.take` returns, of whatever kind, as a file of each format."""

import json
import re
from collections.abc import Callable
from csv import QUOTE_ALL, QUOTE_MINIMAL
from functools import partial
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import issparse

from dcoreset._result.coreset import Coreset
from dcoreset._system.extras import is_instance, require

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MARK = "rows exported by dcoreset"  # in a file's metadata, it shows that this is no one's source
# A spreadsheet runs what begins so, unless it is a plain number or a lone sign.
_FORMULA = re.compile(r"(?![-+][\d.,]*([eE][-+]?\d+)?\Z)(\s*[-+=@]|[\t\r])")
# By the start of a suffix, each with the extra that brings it.
_LIBRARIES = {
    (".csv", ".tsv", ".parquet"): ("pandas", "dataframe"),
    (".parquet",): ("pyarrow", "dataframe"),
    (".h5ad",): ("anndata", "anndata"),
    (".nc",): ("xarray", "xarray"),
}


def require_libraries(suffix: str) -> None:
    for suffixes, (module, extra) in _LIBRARIES.items():
        if suffix.startswith(suffixes):
            require(module, extra, f"Writing a {suffix} file")
    if suffix == ".nc" and not find_spec("netCDF4"):
        require("h5netcdf", "netcdf", "Writing a .nc file")


def _write_text(sep: str, rows: Any, coreset: Coreset, path: Path) -> None:
    frame = _with_labels(_frame(rows, coreset), coreset)
    for position, dtype in enumerate(frame.dtypes):
        column = frame.iloc[:, position]
        if dtype.kind == "f":  # the digits of a float32 would read back as another float64
            frame.isetitem(position, column.astype("float64"))
        elif dtype.kind not in "biuM":
            frame.isetitem(position, column.astype(object).map(_inert, na_action="ignore"))
    frame = frame.rename(columns=_inert)
    text = partial(frame.to_csv, sep=sep, index=False, lineterminator="\n")
    quoting = QUOTE_ALL if "\r" in text() else QUOTE_MINIMAL  # Python may leave a lone \r bare
    text(path, quoting=quoting, encoding="utf-8")


def _inert(value: object) -> str:
    text = _as_text(value)
    return f"'{text}" if _FORMULA.match(text) else text


def _texts(column: "pd.Series") -> "pd.Series":
    return column.astype(object).map(_as_text, na_action="ignore")


def _as_text(value: object) -> str:
    if isinstance(value, np.ndarray | list | dict):  # NumPy would print "..." for a long one
        return json.dumps(value, ensure_ascii=False, default=_plain)
    return str(value)


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _write_parquet(rows: Any, coreset: Coreset, path: Path) -> None:
    import pyarrow

    frame = _frame(rows, coreset)
    for name, column in frame.items():
        try:
            pyarrow.array(column)
        except pyarrow.ArrowException:  # such as IDs that are text in only some files
            frame[name] = _texts(column)
    frame.to_parquet(path, engine="pyarrow")


def _write_h5ad(rows: Any, coreset: Coreset, path: Path) -> None:
    anndata = require("anndata", "anndata", "Writing a .h5ad file")
    if issparse(rows):
        rows = anndata.AnnData(rows, obs={"weight": coreset.weights})
        rows.obs_names = list(map(str, coreset.indices))
    elif not isinstance(rows, anndata.AnnData):
        frame = _spread(_frame(rows, coreset))
        frame.index = list(map(str, frame.index))
        numbers = frame.iloc[:, :-1].select_dtypes(["number", "bool"], exclude="timedelta")
        obs = frame.drop(columns=numbers.columns).rename(columns=_hdf5_name)
        for name in obs.columns[:-1]:
            obs[name] = _texts(obs[name]).astype("category")
        rows = anndata.AnnData(numbers.astype("float64"), obs=obs)
    rows.uns["dcoreset"] = MARK
    rows.write_h5ad(path)


def _write_netcdf(rows: Any, coreset: Coreset, path: Path) -> None:
    import xarray

    if isinstance(rows, np.ndarray) or issparse(rows):
        values = rows.toarray() if issparse(rows) else rows
        dims = ["row", *(f"axis_{i}" for i in range(1, values.ndim))]
        rows = xarray.DataArray(_widened(values), {"row": coreset.indices}, dims)
        rows = rows.assign_coords(weight=("row", coreset.weights))
    elif not isinstance(rows, xarray.DataArray | xarray.Dataset):
        frame = _with_labels(_frame(rows, coreset), coreset)
        columns = {_hdf5_name(name): _variable(column) for name, column in frame.items()}
        rows = xarray.Dataset(columns).set_coords(frame.columns[-1])
    rows = _dataset(rows).drop_encoding()  # which describes the source's shape and packing
    stacked = [dim for dim in rows.dims if dim in rows.indexes and rows.indexes[dim].nlevels > 1]
    rows.reset_index(stacked).assign_attrs(dcoreset=MARK).to_netcdf(path)


def _variable(column: "pd.Series") -> tuple[Any, Any]:
    """The dimensions and values of a column in NetCDF."""
    if (lists := _matrix(column)) is not None:
        return ("row", f"{_hdf5_name(column.name)}_axis"), _widened(lists)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return "row", _widened(column.to_numpy())
    if column.dtype.kind in "biuf":
        return "row", column.to_numpy(
            "f8", na_value=np.nan
        ) if column.hasnans else column.to_numpy()
    return "row", _texts(column).to_numpy(object, na_value="")


def _widened(values: Any) -> Any:
    return values.astype("f4") if values.dtype == "f2" else values  # NetCDF has no half floats


def _hdf5_name(name: object) -> str:
    """A slash would begin a group, as in "km/h", and NetCDF refuses a sign at the start."""
    return re.sub(r"^(?=\W)", "_", str(name).strip()).replace("/", "\N{DIVISION SLASH}")


def _matrix(column: "pd.Series") -> Any:
    """The lists of a column as rows, if they hold numbers and have one length; or else None."""
    are_numbers = (isinstance(cell, np.ndarray) and cell.dtype.kind in "biuf" for cell in column)
    fits = all(are_numbers) and len(set(map(len, column))) == 1
    return np.stack(list(column)) if fits else None


def _spread(frame: "pd.DataFrame") -> "pd.DataFrame":
    """The frame with a column for each place in its lists of numbers, named like `e[0]`."""
    import pandas

    parts = []
    for name, column in frame.items():
        lists = _matrix(column)
        names = [] if lists is None else [f"{name}[{place}]" for place in range(lists.shape[1])]
        parts.append(pandas.DataFrame(lists, frame.index, names) if names else column)
    return pandas.concat(parts, axis=1)


def _write_npy(rows: Any, coreset: Coreset, path: Path) -> None:
    """An array has no place for weights, text or labels."""
    if is_instance(rows, "xarray", "DataArray"):
        rows = rows.transpose(rows.encoding["row_dim"], ...).to_numpy()
    elif issparse(rows):
        rows = rows.toarray()
    elif not isinstance(rows, np.ndarray):
        rows = coreset.points
    np.save(path, np.ma.filled(rows, np.nan) if np.ma.is_masked(rows) else np.asarray(rows))
    with path.open("r+b") as file:  # the header is a Python literal padded with spaces
        header, comment = file.readline(), f" # {MARK}".encode()
        file.seek(0)
        file.write(header.replace(b" " * len(comment), comment, 1))


def _frame(rows: Any, coreset: Coreset) -> "pd.DataFrame":
    """A line for each row: its labels, its values, and last its weight."""
    import pandas

    if isinstance(rows, pandas.DataFrame):
        return rows.set_axis(list(map(_name, rows.columns)), axis=1)
    if is_instance(rows, "anndata", "AnnData"):
        return pandas.concat([rows.obs.iloc[:, :-1], rows.to_df(), rows.obs.iloc[:, -1:]], axis=1)
    if is_instance(rows, "xarray", "DataArray", "Dataset"):
        return _wide_frame(_dataset(rows), rows.encoding["row_dim"]).set_axis(coreset.indices)
    values = (rows.toarray() if issparse(rows) else rows).reshape(len(coreset), -1)
    frame = pandas.DataFrame(values.astype(values.dtype.newbyteorder("=")), coreset.indices)
    return frame.add_prefix("x").assign(weight=coreset.weights)


def _name(label: object) -> str:
    if isinstance(label, tuple):  # of several levels
        return " ".join(map(str, label)).strip()
    return f"x{label}" if isinstance(label, int) else str(label)


def _wide_frame(dataset: Any, dim: str) -> "pd.DataFrame":
    """A column for each point of each variable's grid, named like `sst[10.5, 200.0]`."""
    import pandas

    if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1:
        dataset = dataset.reset_index(dim)
    labels = [name for name, coordinate in dataset.coords.items() if coordinate.dims == (dim,)]
    weight = max(name for name in labels if re.fullmatch("weight_*", str(name)))
    parts = []
    for name in [*(label for label in labels if label != weight), *dataset.data_vars, weight]:
        if dim in dataset[name].dims:
            array = dataset[name].transpose(dim, ...)
            points = product(*(array[other].to_numpy().astype(str) for other in array.dims[1:]))
            names = [f"{name}[{', '.join(point)}]" if point else str(name) for point in points]
            parts.append(pandas.DataFrame(array.to_numpy().reshape(len(array), -1), columns=names))
    return pandas.concat(parts, axis=1)


def _dataset(rows: "xr.DataArray | xr.Dataset") -> Any:
    return rows if hasattr(rows, "data_vars") else rows.to_dataset(name=rows.name or "values")


def _with_labels(frame: "pd.DataFrame", coreset: Coreset) -> "pd.DataFrame":
    """The frame with its index as columns, unless that holds only the rows' numbers."""
    plain = frame.index.names == [None] and np.array_equal(frame.index, coreset.indices)
    return frame.reset_index(drop=plain, allow_duplicates=True)


WRITERS: dict[str, Callable[[Any, Coreset, Path], None]] = {
    **dict.fromkeys((".csv", ".csv.gz"), partial(_write_text, ",")),
    **dict.fromkeys((".tsv", ".tsv.gz"), partial(_write_text, "\t")),
    ".parquet": _write_parquet,
    ".h5ad": _write_h5ad,
    ".nc": _write_netcdf,
    ".npy": _write_npy,
}
