"""A coreset's whole rows as one file: written all or nothing, and never over a source."""

import os
import re
import tempfile
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from fsspec.utils import glob_translate

from dcoreset._formats.options import Options
from dcoreset._io.discovery import kind_by_name
from dcoreset._io.remote import address_of, without_secrets
from dcoreset._jobs.writers import MARK, WRITERS, require_libraries
from dcoreset._result.coreset import Coreset
from dcoreset._result.saving import OutputExists
from dcoreset._system.extras import is_instance
from dcoreset._system.files import require_writable
from dcoreset._table.detect import open_source

_MARK_WITHIN = 1 << 20  # bytes from either end of a file, where formats keep their metadata
_OTHER_FORMATS = (".xlsx", ".xls", ".ods", ".json", ".jsonl", ".feather", ".arrow", ".npz", ".h5")


def is_export(out: str) -> bool:
    """Whether the name asks for a file of rows, in whatever format, not for a saved coreset."""
    return bool(kind_by_name(out)) or out.lower().endswith(_OTHER_FORMATS)


@dataclass(frozen=True)
class Export:
    """A place that the rows may be written to."""

    target: Path
    suffix: str
    overwrite: bool

    @classmethod
    def open(cls, out: str, inputs: Sequence[str], *, overwrite: bool) -> "Export":
        """Refuse before the work an output that could not or must not be written after it."""
        if "://" in out:
            raise ValueError(
                f"{without_secrets(out)} is a URL. Rows are written to a file system, where that "
                "can be all or nothing: use a local path, and copy the file."
            )
        suffix = next((suffix for suffix in WRITERS if out.lower().endswith(suffix)), None)
        if suffix is None:
            raise ValueError(
                f"Cannot write rows in the format of {out}. End OUT with one of "
                f"{', '.join(WRITERS)}. To save the coreset itself, summarize it to a .zarr."
            )
        require_libraries(suffix)
        export = cls(Path(out).expanduser().resolve(), suffix, overwrite)
        for path in inputs:
            _refuse_if_input(export.target, path)
        export._check_room()
        return export

    def write(self, coreset: Coreset, source: object) -> str:
        """Returns a remark on where the weights are, unless they are called `weight`."""
        rows = coreset.take(source)
        self.target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", ".dcoreset-", self.target.parent) as folder:
            draft = Path(folder, f"rows{self.suffix}")
            WRITERS[self.suffix](rows, coreset, draft)
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            self._check_room()  # a file may have appeared meanwhile
            draft.replace(self.target)
        if self.suffix == ".npy":
            return " (without the weights, which .npy has no place for)"
        names = rows.columns.get_level_values(0) if is_instance(rows, "pandas", "DataFrame") else []
        if len(names) and names[-1] != "weight":
            return f" (the weights are called {names[-1]!r}, as 'weight' is the source's)"
        return ""

    def _check_room(self) -> None:
        target = self.target
        if target.exists() and not target.is_file():
            raise OutputExists(f"{target} exists and is no file, so it is never replaced. Move it.")
        if target.exists() and not self.overwrite:
            raise OutputExists(f"{target} already exists. Pass --overwrite to replace it.")
        require_writable(target, "write")


def _refuse_if_input(target: Path, path: str) -> None:
    if "://" in path and not path.lower().startswith("file:"):
        return
    source = Path(address_of(path).path).resolve()
    matched = re.compile(glob_translate(source.as_posix())).match
    if any(place == source or matched(place.as_posix()) for place in (target, *target.parents)):
        raise OutputExists(
            f"OUT is {target}, which is the input {path} or would become a part of it. "
            "Name an OUT elsewhere, after the sources."
        )
    if target.is_file() and _is_like(target, source):
        raise OutputExists(
            f"OUT is {target}, which holds data like that of {path}, so it is never replaced. If "
            "it is a source too, add an OUT after the sources. If not, delete it yourself."
        )


def _is_like(target: Path, source: Path) -> bool:
    """Whether `target` may be one more source, as after `data/*.csv` with no OUT behind it."""
    if target.suffix != source.suffix:
        return False
    with target.open("rb") as file:
        ends = file.read(_MARK_WITHIN)
        file.seek(max(0, target.stat().st_size - _MARK_WITHIN))
        if MARK.encode() in ends + file.read():
            return False
    return _columns(target) == _columns(source)  # exports without a mark have a column more


def _columns(path: Path) -> set[str] | int | None:
    """Their names, or else their number. None if the file cannot be read without options."""
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, TypeError, OSError):
        source = open_source(str(path), "", Options())
        return set(source.names) if source.names else source.width
    return None
