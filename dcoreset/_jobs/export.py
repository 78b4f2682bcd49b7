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

from dcoreset._jobs.writers import MARK, WRITERS, require_libraries
from dcoreset._result.coreset import Coreset
from dcoreset._result.saving import OutputExists
from dcoreset._sources.detect import open_source
from dcoreset._sources.options import Options
from dcoreset._sources.remote import address_of, without_secrets
from dcoreset._sources.source import Source

_MARK_WITHIN = 1 << 20  # bytes from either end of a file, where formats keep their metadata


def is_export(out: str) -> bool:
    """Whether the name asks for a file of rows, not for a saved coreset."""
    return Path(out).suffix.lower() in WRITERS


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
        if not is_export(out):
            raise ValueError(f"OUT is {out}. End it with one of {', '.join(WRITERS)}.")
        export = cls(Path(out).expanduser().resolve(), Path(out).suffix.lower(), overwrite)
        require_libraries(export.suffix)
        for path in inputs:
            _refuse_if_input(export.target, path)
        export._check_room()
        return export

    @property
    def caveat(self) -> str:
        return " (without the weights, which .npy has no place for)" * (self.suffix == ".npy")

    def write(self, coreset: Coreset, source: object) -> None:
        rows = coreset.take(source)
        self.target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".partial", ".dcoreset-", self.target.parent) as folder:
            draft = Path(folder, f"rows{self.suffix}")
            WRITERS[self.suffix](rows, coreset, draft)
            with draft.open("r+b") as file:
                os.fsync(file.fileno())
            self._check_room()  # a file may have appeared meanwhile
            draft.replace(self.target)

    def _check_room(self) -> None:
        target = self.target
        if target.exists() and not target.is_file():
            raise OutputExists(f"{target} exists and is no file, so it is never replaced. Move it.")
        if target.exists() and not self.overwrite:
            raise OutputExists(f"{target} already exists. Pass --overwrite to replace it.")
        parent = next(folder for folder in target.parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise ValueError(f"Cannot write {target}: {parent} is not a folder that you may write.")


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
    with target.open("rb") as file:
        ends = file.read(_MARK_WITHIN)
        file.seek(max(0, target.stat().st_size - _MARK_WITHIN))
        if MARK.encode() in ends + file.read():
            return False
    old, new = _opened(target), _opened(source)
    if old is None:  # two tables may well need the same options
        return new is None and target.suffix == source.suffix and b"\n" in ends.strip()
    last = (old.names or [""])[-1]
    if re.fullmatch("weight_*", last) and last not in ((new and new.names) or ()):
        return False  # an earlier export in a format that has no place for the mark
    if new is None:
        return target.suffix == source.suffix
    if old.names and new.names:
        return not set(old.names).isdisjoint(new.names)
    return old.width == new.width


def _opened(path: Path) -> Source | None:
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, TypeError, OSError):
        return open_source(str(path), "", Options())
    return None
