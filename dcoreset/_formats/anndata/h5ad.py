"""AnnData's HDF5 files. Each read opens the file and closes it, so that none stays locked."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from dcoreset._formats.anndata.store import (
    Container,
    StoredCells,
    is_anndata,
    open_stored_cells,
)
from dcoreset._formats.memory.sliced import open_hdf5, open_sliced
from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._io.discovery import Found
from dcoreset._io.file import File
from dcoreset._system.extras import require

if TYPE_CHECKING:
    import h5py


def open_h5ad(found: Found, options: Options, member: str = "") -> StoredCells:
    file, *others = found.files
    if others:
        raise ValueError(
            f"Found {len(found.files)} AnnData files in {found.label}. Join them with "
            "anndata.experimental.concat_on_disk, or summarize each and merge the coresets."
        )
    container = Container(str(file), partial(opened, file), partial(_open_array, file))
    return replace(open_stored_cells(container, member, options), files=[file])


def holds_anndata(file: File) -> bool:
    """For an HDF5 file whose name does not tell. NetCDF-4 files are HDF5 too."""
    try:
        with opened(file) as root:
            return is_anndata(root)
    except (ImportError, ValueError):
        return False


@contextmanager
def opened(file: File) -> "Iterator[h5py.File]":
    require("h5py", "hdf5", f"Reading {file}")
    with ExitStack() as stack:
        stream = stack.enter_context(file.open())  # raises if the file is gone or has changed
        target = file.address.path if file.address.is_local else stream
        try:
            root = open_hdf5(target)
        except OSError as error:
            raise ValueError(
                f"Cannot read the file {file} as HDF5 ({error}). Check that it was copied whole."
            ) from None
        yield stack.enter_context(root)


@dataclass(frozen=True)
class _Array:
    """An array in a file, which can be sent to a worker."""

    file: File
    path: str
    shape: tuple[int, ...]
    dtype: Any
    chunks: tuple[int, ...] | None

    def __getitem__(self, index: Any) -> Any:
        with opened(self.file) as root:
            return root[self.path][index]


def _open_array(file: File, path: str, may_be_blank: bool) -> Source:
    with opened(file) as root:
        node = root[path]
        array = _Array(file, path, node.shape, node.dtype, node.chunks)
    return open_sliced(array, f"{file}/{path}", Options())
