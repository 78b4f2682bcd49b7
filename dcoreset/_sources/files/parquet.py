"""Parquet files, and folders of them."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import numpy as np

from dcoreset._blocks.block import Block, Floats, Ints
from dcoreset._blocks.views import Columns, stack
from dcoreset._sources.digest import file_version, remote_version
from dcoreset._sources.errors import changed, listing, read_or_explain, refuse_columns, unseen
from dcoreset._sources.plan import Loaded
from dcoreset._sources.source import Chunked, Graph, Piece
from dcoreset._system.extras import require

SUFFIXES = (".parquet", ".parq", ".pq")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_PROBED_FILES = 8  # enough to show that a worker sees the folder; each costs a request


@dataclass(frozen=True)
class File:
    """What one file's footer and folders say."""

    path: str
    lengths: tuple[int, ...]  # of its row groups
    columns: tuple[str, ...]  # without a stored pandas index
    not_numeric: dict[str, str]  # the types of such columns
    partition: dict[str, str]  # from folders named key=value


@dataclass(frozen=True)
class Run:
    """Row groups that follow each other in one file."""

    path: str
    groups: range
    start: int  # the row of the whole table at which they begin
    n_rows: int
    constants: dict[str, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Parquet(Chunked):
    files: Sequence[File]
    wanted: tuple[str, ...] = ()  # after `select`

    def select(self, chosen: Ints | None) -> Self:
        names = self.names or ()
        wanted = names if chosen is None else tuple(names[position] for position in chosen)
        for file in self.files:
            kinds = file.not_numeric
            refuse_columns(
                f"the file {file.path}", [(name, kinds[name]) for name in wanted if name in kinds]
            )
            if missing := set(wanted).difference(file.columns, file.partition):
                raise ValueError(
                    f"The file {file.path} lacks the columns {listing(map(repr, sorted(missing)))}"
                    ", which others in its folder have. Move it away, or choose the columns that "
                    "all files share with columns=."
                )
        return replace(self, chosen=chosen, wanted=wanted)

    @cached_property
    def _groups(self) -> list[tuple[int, int]]:
        """The file and the number within it of each row group."""
        return [(i, j) for i, file in enumerate(self.files) for j in range(len(file.lengths))]

    def offsets(self) -> Sequence[int]:
        return self._offsets

    @cached_property
    def _offsets(self) -> list[int]:
        return list(accumulate((n for file in self.files for n in file.lengths), initial=0))

    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        runs, start = [], self._offsets[first]
        for number, members in groupby(self._groups[first:last], key=lambda group: group[0]):
            file, groups = self.files[number], [group for _, group in members]
            n_rows = sum(file.lengths[group] for group in groups)
            constants = {
                key: np.nan if value == _HIVE_NULL else float(value)
                for key, value in file.partition.items()
                if key in self.wanted
            }
            if n_rows:
                span = range(groups[0], groups[-1] + 1)
                runs.append(Run(file.path, span, start, n_rows, constants))
            start += n_rows
        n_values = (start - self._offsets[first]) * self.n_columns
        return Piece(partial(_read, runs, self.wanted), (), 2 * 8 * n_values)  # encoded and not

    def identity(self) -> Iterator[object]:
        for file in self.files:
            if "://" in file.path:
                import fsspec

                system, path = fsspec.url_to_fs(file.path)
                yield file.path, remote_version(system.info(path))
            else:
                yield file_version(file.path)

    def probes(self) -> list[Callable[[], None]]:
        step = -(-len(self.files) // _PROBED_FILES)
        return [partial(_probe, [file.path for file in self.files[::step]])]


@dataclass(frozen=True)
class _Arrow:
    """A column that NumPy cannot view: it has nulls, bits or decimals."""

    array: Any

    def __getitem__(self, index: slice | Ints) -> Floats:
        values = self.array[index] if isinstance(index, slice) else self.array.take(index)
        if str(values.type).startswith("decimal"):
            values = values.cast("string")  # the direct cast does not give the nearest float
        return np.asarray(values.cast("float64", safe=False).to_numpy(zero_copy_only=False))


def is_part(name: str) -> bool:
    """Whether a file or folder may hold rows, unlike `_SUCCESS`, `_temporary` or `.crc` files."""
    return not name.startswith(("_", ".")) or "=" in name


def open_parquet(base: str, paths: Sequence[str]) -> Parquet:
    """The files beneath `base`, in natural order: `part.2` comes before `part.10`."""
    files = [_open_file(base, path) for path in paths]
    n_rows = sum(sum(file.lengths) for file in files)
    files = [file for file in files if sum(file.lengths)] or files  # empty ones may lack types
    stored = dict.fromkeys(name for file in files for name in file.columns)
    names = tuple(stored | dict.fromkeys(key for file in files for key in file.partition))
    label = f"the Parquet data {base}"
    return Parquet(label=label, n_rows=n_rows, width=len(names), names=names, files=files)


def _natural(path: str) -> tuple[list[str | int], str]:
    runs = re.split(r"(\d+)", path)
    return [int(run) if i % 2 else run for i, run in enumerate(runs)], path


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "dataframe", "Reading Parquet")
    if "://" in path:
        import fsspec

        system, name = fsspec.url_to_fs(path)
        with system.open(name, "rb") as handle:
            yield parquet.ParquetFile(handle, page_checksum_verification=True)
    else:
        with parquet.ParquetFile(path, page_checksum_verification=True) as file:
            yield file


def _open_file(base: str, path: str) -> File:
    types = require("pyarrow", "dataframe", "Reading Parquet").types
    try:
        with _opened(path) as file:
            schema, metadata = file.schema_arrow, file.metadata
    except ValueError as error:
        raise ValueError(
            f"Cannot read the file {path} ({error}). It is truncated, corrupt or not Parquet: "
            "write it again, or move it away."
        ) from error
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = [field for field in schema if field.name not in index]
    columns = tuple(field.name for field in fields)
    if len(set(columns)) < len(columns):
        raise ValueError(f"The file {path} has columns of the same name. Rename them.")
    tests = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null)
    not_numeric = {
        field.name: str(field.type)
        for field in fields
        if not any(test(field.type) for test in tests)
    }
    folders = (name.partition("=") for name in path.removeprefix(base).split("/")[:-1])
    partition = {key: unquote(value) for key, sign, value in folders if sign and key not in columns}
    for key, value in partition.items():
        if value != _HIVE_NULL and not _NUMBER.fullmatch(value):
            not_numeric[key] = f"text from a folder's name, {value!r}"
    lengths = tuple(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))
    return File(path, lengths, columns, not_numeric, partition)


def _probe(paths: Sequence[str]) -> None:
    require("pyarrow", "dataframe", "Reading Parquet")
    for path in paths:
        if "://" in path:
            import fsspec

            system, name = fsspec.url_to_fs(path)
            found = system.isfile(name)
        else:
            found = Path(path).is_file()
        if not found:
            raise unseen(f"the file {path}")


def _read(runs: Sequence[Run], wanted: Sequence[str]) -> Loaded:
    _probe([run.path for run in runs])
    blocks = []
    for run in runs:
        label = f"the file {run.path}"
        read = partial(_read_run, run, wanted)
        found = read_or_explain(label, run.start, run.start + run.n_rows, read)
        if sum(block.shape[0] for block in found) != run.n_rows:
            raise changed(label)
        blocks += found
    return Loaded(stack(blocks))


def _read_run(run: Run, wanted: Sequence[str]) -> list[Block]:
    stored = [name for name in wanted if name not in run.constants]
    with _opened(run.path) as file:
        table = file.read_row_groups(run.groups, stored, use_threads=False)
    batches: list[Any] = table.to_batches() if stored else [range(run.n_rows)]
    blocks: list[Block] = []
    for batch in batches:
        columns = [
            np.broadcast_to(run.constants[name], len(batch))
            if name in run.constants
            else _column(batch[name])
            for name in wanted
        ]
        blocks.append(Columns(columns, len(batch)))
    return blocks


def _column(array: Any) -> Any:
    viewable = str(array.type).startswith(("int", "uint", "float", "double", "halffloat"))
    return array.to_numpy() if viewable and not array.null_count else _Arrow(array)
