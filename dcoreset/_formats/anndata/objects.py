"""AnnData objects: in memory, lazy or backed by a file, and views of them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._formats.anndata.h5ad import open_h5ad, opened
from dcoreset._formats.anndata.store import StoredCells, rows_of
from dcoreset._formats.internals import viewed
from dcoreset._formats.memory.sliced import open_sliced
from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._formats.xarray.wrapper import Labelled
from dcoreset._io.digest import digest
from dcoreset._io.discovery import find_files
from dcoreset._io.file import File
from dcoreset._io.remote import address_of

if TYPE_CHECKING:
    import h5py
    import pandas as pd
    from anndata import AnnData

Opener = Callable[[Any, str, Options], Source]  # of any input


@dataclass(frozen=True, kw_only=True, eq=False)
class Cells(Labelled):
    adata: "AnnData"
    open_matrix: Opener

    def row_index(self) -> "pd.Index":
        return self.adata.obs_names

    def row_labels(self, rows: Ints) -> list[str] | None:
        names = list(map(str, self.adata.obs_names[rows]))
        return None if names == list(map(str, rows)) else names

    def along_rows(self, name: str) -> object | None:
        column: pd.Series | None = self.adata.obs.get(name)
        return column

    def whole_rows(self, rows: Ints) -> "AnnData":
        whole, cells, genes = viewed(self.adata)  # a backed view allows no view of itself
        return whole[np.arange(whole.n_obs)[cells][rows]].to_memory()[:, genes].copy()

    def alternatives(self) -> Iterator[Source]:
        adata = self.adata
        others = [(layer, adata.var_names) for layer in adata.layers.values()]
        others += [(entry, None) for entry in adata.obsm.values()]
        others += [] if adata.raw is None else [(adata.raw.X, adata.raw.var_names)]
        for matrix, names in others:
            with suppress(ValueError, TypeError):  # what cannot be read was not summarized
                part = self.open_matrix(matrix, self.label, Options())
                yield _cells(adata, part, names, self.open_matrix)


def open_anndata(adata: "AnnData", label: str, options: Options, open_matrix: Opener) -> Source:
    options.refuse(label, "sample_dims")
    if not hasattr(adata, "obs"):  # its `raw`, which has genes but no cells of its own
        raw, genes = open_matrix(adata.X, label, options), tuple(map(str, adata.var_names))
        return replace(raw, schema=replace(raw.schema, names=genes))
    if adata.isbacked:
        matrix = viewed(adata)[0].X
        stored = open_backed(getattr(matrix, "group", matrix), options)
        part = _view_of(stored, adata) if adata.is_view else stored
    elif (matrix := adata.X) is None:
        raise ValueError(
            f"The AnnData given as {label} has no matrix X. Pass one of its layers "
            f"{list(adata.layers)} or of its obsm {list(adata.obsm)}."
        )
    else:
        part = open_matrix(matrix, label, Options())
    return _cells(adata, part, adata.var_names, open_matrix)


def _cells(adata: "AnnData", part: Source, names: "pd.Index | None", open_matrix: Opener) -> Cells:
    names = part.names if names is None else tuple(map(str, names))
    return Cells.around(part, described={"names": names}, adata=adata, open_matrix=open_matrix)


def open_backed(node: "h5py.HLObject", options: Options) -> StoredCells:
    """An open h5py file, group or array of AnnData."""
    node.file.flush()
    return open_h5ad(find_files([address_of(node.file.filename)]), options, node.name.strip("/"))


@dataclass(frozen=True)
class _View:
    """Some cells and genes of the X in a file, in any order."""

    file: File
    cells: Ints
    genes: Any
    shape: tuple[int, int]

    def __getitem__(self, index: tuple[slice]) -> Any:
        rows, order = np.unique(self.cells[index], return_inverse=True)
        with opened(self.file) as root:
            return rows_of(root["X"], rows)[order][:, self.genes]


def _view_of(stored: StoredCells, view: "AnnData") -> Source:
    whole, cells, genes = viewed(view)
    cells = np.arange(whole.n_obs)[cells]
    reader = open_sliced(_View(stored.files[0], cells, genes, view.shape), stored.label, Options())
    # Whole rows are read before genes are chosen, so those set the size of a leaf.
    offsets = stored.parts[0].entry_offsets()
    n_entries = len(cells) * whole.n_vars if offsets is None else int(np.diff(offsets)[cells].sum())
    is_whole = offsets is None and view.n_vars == whole.n_vars
    return Labelled.around(
        reader,
        described={"n_entries": None if is_whole else n_entries},
        files=stored.files,
        member=digest([cells, np.arange(whole.n_vars)[genes]]),
    )
