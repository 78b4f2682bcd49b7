"""AnnData in an HDF5 file or a Zarr store. Only taking rows back needs the anndata package."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Ints
from dcoreset._formats.anndata.stored_csr import StoredCsr
from dcoreset._formats.options import TEXT_OPTIONS, Options
from dcoreset._formats.schema import Schema
from dcoreset._formats.source import Source
from dcoreset._formats.xarray.wrapper import Labelled
from dcoreset._io.errors import listing
from dcoreset._system.extras import require

FOLDERS = ("layers", "obsm", "raw", "obs")  # whose members have a row for each cell
_MOST_GENES = 2**24  # their names take about 2 GB


@dataclass(frozen=True)
class Container:
    """An HDF5 file or a Zarr group. Their groups and arrays answer to the same few calls."""

    label: str
    opened: Callable[[], AbstractContextManager[Any]]  # gives the root group
    array: Callable[[str, bool], Source]  # reads the array at a path, which may be blank or not


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredCells(Labelled):
    container: Container

    def row_index(self) -> Any:
        with self.container.opened() as root, suppress(ImportError):
            import pandas as pd

            names = _index(root.get("obs"), slice(None))
            return None if names is None else pd.Index(names)

    def row_labels(self, rows: Ints) -> list[str] | None:
        with self.container.opened() as root:
            names = _index(root.get("obs"), rows)
        return None if names == list(map(str, rows)) else names

    def along_rows(self, name: str) -> object | None:
        with self.container.opened() as root:
            obs = root.get("obs")
            has_it = obs is not None and not hasattr(obs, "dtype") and name in _frame_columns(obs)
            return _obs_column(obs, obs[name]) if has_it else None

    def whole_rows(self, rows: Ints) -> Any:
        anndata = require("anndata", "anndata", "Taking cells with their obs and var")
        # It would warn of each element that its older releases wrote.
        quietly = warnings.catch_warnings(action="ignore", category=PendingDeprecationWarning)
        with self.container.opened() as root, quietly:
            if hasattr(root.get("obs"), "dtype") and hasattr(root, "filename"):  # before 0.7
                return anndata.read_h5ad(root.filename, backed="r")[rows].to_memory()
            whole = [name for name in ("var", "varm", "varp", "uns") if name in root]
            elements = {name: anndata.io.read_elem(root[name]) for name in whole}
            by_cell = [name for name in ("X", "obs", "layers", "obsm", "obsp") if name in root]
            elements |= {name: rows_of(root[name], rows) for name in by_cell}
            elements["obsp"] = {k: pairs[:, rows] for k, pairs in elements.get("obsp", {}).items()}
            if "raw/X" in root:
                genes = anndata.io.read_elem(root["raw/var"])
                elements["raw"] = {"X": rows_of(root["raw/X"], rows), "var": genes}
        return anndata.AnnData(**elements)

    def alternatives(self) -> Iterator[Source]:
        with self.container.opened() as root:
            members = _members(root)
        for member in members:
            with suppress(ValueError, TypeError):  # what cannot be read was not summarized
                yield open_stored_cells(self.container, member, Options())


def is_anndata(group: Any) -> bool:
    """Before version 0.8, only its members show it."""
    if group.attrs.get("encoding-type") == "anndata":
        return True
    genes = group.get("var")
    records = getattr(getattr(genes, "dtype", None), "names", None)
    return genes is not None and bool(records or "_index" in genes.attrs)


def is_sparse_group(group: Any) -> bool:
    return _sparse_format(group) in ("csr", "csc")


def _sparse_format(node: Any) -> str:
    kind = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format", ""))
    return _text(kind).removesuffix("_matrix")


def open_stored_cells(container: Container, member: str, options: Options) -> StoredCells:
    """`member` is the path of a matrix, such as "layers/counts", or empty for X."""
    options.refuse(container.label, "sample_dims", *TEXT_OPTIONS)
    path = {"": "X", "raw": "raw/X"}.get(member, member)
    with container.opened() as root:
        node = root.get(path)
        if node is None or path.split("/")[0] not in ("X", *FOLDERS) or not _is_numbers(node):
            raise ValueError(
                f"There is no matrix of numbers {path!r} with a row for each cell in "
                f"{container.label}. Add one of these to its path: {listing(_members(root))}."
            )
        columns = _frame_columns(node)
        paths = [f"{path}/{column}" for column in columns] or [path]
        parts = [open_matrix(container, one, root[one]) for one in paths]
        genes = {"X": "var", "layers": "var", "raw": "raw/var"}.get(path.split("/")[0])
        names = _gene_names(root.get(genes), parts[0]) if genes else columns
    return StoredCells.around(
        *parts,
        label=f"{container.label}/{path}",
        described={
            "row_shape": None if columns else parts[0].schema.row_shape,
            "names": tuple(names) if names else None,
        },
        member=path,
        container=container,
    )


def _gene_names(var: Any, matrix: Source) -> list[str] | None:
    if matrix.width > _MOST_GENES:
        raise ValueError(
            f"There are {matrix.width:,} columns in {matrix.label}, but the limit is "
            f"{_MOST_GENES:,}. Check its metadata; if that is right, store fewer."
        )
    names = _index(var, slice(matrix.width + 1))  # a damaged file may claim any number
    if names is not None and len(names) != matrix.width:
        raise ValueError(
            f"The names in var are not one for each of the {matrix.width} columns of "
            f"{matrix.label}. It is damaged: write it again."
        )
    return names


def _is_numbers(node: Any) -> bool:
    """Whether it is a matrix or a data frame, and holds no codes of categories."""
    if columns := _frame_columns(node):
        return all(hasattr(node[name], "dtype") and _is_numbers(node[name]) for name in columns)
    return is_sparse_group(node) or (hasattr(node, "dtype") and "categories" not in node.attrs)


def _frame_columns(node: Any) -> list[str]:
    return list(map(_text, node.attrs.get("column-order", ())))


def open_matrix(container: Container, path: str, node: Any) -> Source:
    """The dense array, or the group of a sparse matrix, that `node` is."""
    label = f"{container.label}/{path}".removesuffix("/")
    if hasattr(node, "dtype"):
        return replace(container.array(path, False), label=label)
    if _sparse_format(node) != "csr":
        raise ValueError(
            f"Found a csc_matrix in {label}, whose rows cannot be read a block at a time. Store it "
            "as CSR (adata.X = adata.X.tocsr(), then write it), or pass the AnnData in memory."
        )
    if missing := [name for name in ("data", "indices", "indptr") if name not in node]:
        raise ValueError(
            f"The sparse matrix {label} lacks its array {missing[0]!r}. Copy it again."
        )
    n_rows, width = map(int, node.attrs.get("shape", node.attrs.get("h5sparse_shape")))
    values = container.array(f"{path}/data", False)
    return StoredCsr(
        label=label,
        n_rows=n_rows,
        schema=Schema(width, n_entries=values.n_rows),
        values=values,
        positions=container.array(f"{path}/indices", width == 1),
        pointers=container.array(f"{path}/indptr", not values.n_rows),
    )


def rows_of(node: Any, rows: Ints) -> Any:
    """These increasing rows of a stored element. Of a matrix stored by rows, no others are read."""
    import anndata.io

    if hasattr(node, "dtype") and node.dtype.kind in "biuf":
        return node[rows]
    if is_sparse_group(node):
        return anndata.io.sparse_dataset(node)[rows]
    if not hasattr(node, "dtype") and node.attrs.get("encoding-type", "dict") == "dict":
        return {name: rows_of(node[name], rows) for name in node}
    whole = anndata.io.read_elem(node)
    return whole.iloc[rows].copy() if hasattr(whole, "iloc") else whole[rows]


def _members(root: Any) -> list[str]:
    """The paths of the matrices that have a row for each cell."""
    found = [f"{folder}/{name}" for folder in ("layers", "obsm") for name in root.get(folder) or ()]
    return [path for path in ("X", "raw/X", *found) if path in root and _is_numbers(root[path])]


def _index(frame: Any, rows: slice | Ints) -> list[str] | None:
    """The names of these rows of `obs` or `var`."""
    if frame is None:
        return None
    if hasattr(frame, "dtype"):  # records, before version 0.7
        return list(map(_text, frame[rows][frame.dtype.names[0]]))
    index = frame.get(_text(frame.attrs.get("_index", "_index")))
    if index is None or hasattr(index, "dtype"):
        names = None if index is None else index[rows]
    elif "codes" in index:
        names = index["categories"][:][index["codes"][rows]]
    else:
        names = index["values"][rows]  # of a nullable type
    return None if names is None else list(map(_text, np.asarray(names).tolist()))


def _obs_column(obs: Any, node: Any) -> NDArray[Any]:
    """Its values, of which missing ones are masked or None."""
    if hasattr(node, "dtype") and "categories" not in node.attrs:
        return np.asarray(node[:])
    if hasattr(node, "dtype"):  # before version 0.8, which refers to the categories
        codes, categories = node[:], obs[node.attrs["categories"]][:]
    elif "codes" in node:
        codes, categories = node["codes"][:], node["categories"][:]
    else:  # of a nullable type
        values, gaps = np.asarray(node["values"][:]), node["mask"][:]
        return np.ma.masked_array(values, gaps) if gaps.any() else values
    return np.take(
        np.array([*categories.tolist(), None], object), np.asarray(codes)
    )  # the code -1 is for missing


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
