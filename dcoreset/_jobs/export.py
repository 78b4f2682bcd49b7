"""A coreset's whole rows as one file: written all or nothing, and never over a source."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

from fsspec.utils import glob_translate

from dcoreset._formats.options import Options
from dcoreset._formats.source import Source, count_rows
from dcoreset._io.discovery import kind_by_name
from dcoreset._io.remote import Address
from dcoreset._jobs.flat import Chosen
from dcoreset._jobs.writers import MARK, WRITERS, require_libraries
from dcoreset._result import places
from dcoreset._result.coreset import Coreset
from dcoreset._result.places import OutputExists
from dcoreset._table.detect import open_source
from dcoreset._table.taking import find_rows

_MARK_WITHIN = 1 << 20  # bytes from either end of a file, where formats keep their metadata
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".json", ".jsonl", ".feather", ".arrow", ".npz", ".h5")


def is_export(out: Address) -> bool:
    """Whether the name asks for a file of rows, in whatever format, not for a saved coreset."""
    return bool(kind_by_name(out.name)) or out.name.lower().endswith(_OTHER_FORMATS)


@dataclass(frozen=True)
class Export:
    """A place that the rows may be written to."""

    target: Address
    suffix: str
    overwrite: bool
    sample_size: int | None  # given for a sample, whose rows are written without weights

    @classmethod
    def open(
        cls,
        target: Address,
        inputs: Sequence[Address],
        *,
        overwrite: bool,
        sample_size: int | None = None,
    ) -> "Export":
        """Refuse before the work an output that could not or must not be written after it."""
        suffix = next((suffix for suffix in WRITERS if target.name.lower().endswith(suffix)), None)
        if suffix is None:
            raise ValueError(
                f"Cannot write rows in the format of {target}. End OUT with one of "
                f"{', '.join(WRITERS)}. To save the coreset itself, summarize it to a .zarr."
            )
        require_libraries(suffix)
        places.refuse_web(target)
        export = cls(target, suffix, overwrite, sample_size)
        for source in inputs:
            refuse_if_input(target, source)
            export._refuse_if_like(source)
        export._check_room()
        places.require_writable(target, "write", is_folder=False)
        return export

    def write(self, coreset: Coreset, data: object) -> str:
        """Returns a remark on where the weights are, unless they are called `weight`."""
        wanted = coreset.indices, coreset._rows.points, coreset._forest.n_rows, coreset._header
        whole: Any
        ((source, whole),) = find_rows(data, *wanted).items()
        if hasattr(whole, "iloc"):
            import pyarrow as pa

            if list(whole.index) == list(coreset.indices) and not whole.index.name:
                whole = whole.reset_index(drop=True)
            mixed = [n for n, c in whole.items() if len(set(map(type, c.dropna()))) > 1]
            whole = pa.Table.from_pandas(whole.astype(dict.fromkeys(mixed, str)))
        rows = Chosen(whole, source, coreset, weighted=self.sample_size is None)
        with places.writing_file(self.target) as draft:
            WRITERS[self.suffix](rows, draft)
            self._check_room()  # a file may have appeared meanwhile
        return "".join(rows.remarks)

    def _check_room(self) -> None:
        target = self.target
        if not places.file_at(target):
            if places.members(target) is not None:
                raise OutputExists(f"{target} is a folder, so it is never replaced. Move it.")
        elif not self.overwrite:
            raise OutputExists(f"{target} already exists. Pass --overwrite to replace it.")

    def _refuse_if_like(self, source: Address) -> None:
        """OUT may be one more source, as after `data/*.csv` with no OUT behind it."""
        file, other = places.file_at(self.target), places.file_at(source)
        if not (file and other and PurePath(str(file)).suffix == PurePath(str(other)).suffix):
            return
        ends = file.read(0, _MARK_WITHIN) + file.read(file.size - _MARK_WITHIN, file.size)
        if MARK.encode() in ends:
            return
        table = _opened(self.target)
        if _columns(table) != _columns(_opened(source)):  # as where text has a column of weights
            return
        # A sample as text has neither mark nor weights. It is small, and not one of a series.
        in_series = re.sub(r"\d+", "", self.target.name) == re.sub(r"\d+", "", source.name)
        n = self.sample_size if self.suffix.startswith((".csv", ".tsv")) and not in_series else 0
        if (
            n
            and table
            and (2 * file.size < other.size or (count_rows([table])[0].n_rows or 0) <= n)
        ):
            return
        raise OutputExists(
            f"OUT is {file}, which holds data like that of {source}, so it is never replaced. If "
            "it is a source too, add an OUT after the sources. If not, delete it yourself."
        )


def refuse_if_input(target: Address, source: Address) -> None:
    matched = re.compile(glob_translate(source.path)).match
    is_within = any(
        at.path == source.path or matched(at.path) for at in (target, *target.parents())
    )
    if is_within and target.filesystem().protocol == source.filesystem().protocol:
        raise OutputExists(
            f"OUT is {target}, which is the input {source} or would become a part of it. "
            "Name an OUT elsewhere, after the sources."
        )


def _opened(place: Address) -> Source | None:
    """None if the file cannot be read without options."""
    options = Options(storage_options=place.storage_options)
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, TypeError, OSError):
        return open_source(place.url + place.query or place.path, "", options)
    return None


def _columns(table: Source | None) -> object:
    return table and (set(table.names) if table.names else table.width)
