"""What every kind of input provides, and how stored chunks are shared between leaves."""

import uuid
from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from dcoreset._blocks.block import Block, Floats, Held, Ints
from dcoreset._blocks.matrix import Matrix, concatenate
from dcoreset._blocks.views import Window, stack
from dcoreset._formats.grid import Grid
from dcoreset._formats.plan import Key, Loaded
from dcoreset._io.digest import content
from dcoreset._io.file import Span as Span
from dcoreset._system.extras import require
from dcoreset._system.notices import summed

if TYPE_CHECKING:
    import pandas as pd

Graph = dict[Key, object]

_VALUES_AN_ENTRY = 1.5  # a sparse entry is a float64 and an int32 column number
_LEAST_SPARSE_ROW = 64  # the work on a sparse leaf keeps about this many values for each row


@dataclass(frozen=True)
class Piece:
    """How to read some rows of one source: call `read` with the values of `keys`."""

    read: Callable[..., Loaded]
    keys: tuple[Key, ...] = ()
    n_bytes: int = 0  # peak memory of the call, its arguments included


@dataclass(frozen=True, kw_only=True, eq=False)
class Source(ABC):
    """One opened input, seen as a table."""

    label: str  # what messages call it
    n_rows: int | None
    width: int  # its columns, before any are chosen
    names: tuple[str, ...] | None = None
    row_shape: tuple[int, ...] | None = None  # the axes that its columns were flattened from
    non_numeric: Mapping[int, str] = field(default_factory=dict)  # position: "text", "dates"...
    groups: Mapping[str, range] = field(default_factory=dict)  # the columns of a variable or list
    grid: Grid | None = None  # which points of a grid its unnamed columns are
    n_entries: int | None = None  # the stored values, if it is sparse and they are known
    value_bytes: int = 8  # of a value in the type that it is read as
    chosen: Ints | None = None  # increasing positions; None for all
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # sets its graph keys apart

    by_position: ClassVar[bool] = False  # true of frames, whose index is ignored where rows meet

    @property
    def n_columns(self) -> int:
        return self.width if self.chosen is None else len(self.chosen)

    @property
    def row_values(self) -> int:
        """The float64 values that take as much memory as a row, on average."""
        if self.n_entries is None or not self.n_rows:
            return self.n_columns
        entries = _VALUES_AN_ENTRY * self.n_entries / self.n_rows
        return max(int(entries), min(self.n_columns, _LEAST_SPARSE_ROW))

    def whole_rows(self, rows: Ints) -> object:
        """These increasing rows with all columns and labels, as the source's own kind of object."""
        taken = self.take(rows)
        is_dense = isinstance(taken, np.ndarray)
        return taken.reshape(len(rows), *self._column_axes) if is_dense else taken

    def unflatten(self, values: Floats) -> object:
        """`values`, whose last axis has all `width` columns, on the source's own axes."""
        if self.names is not None and values.ndim <= 2:
            pandas = require("pandas", "dataframe", "Table.unflatten of named columns")
            frame = pandas.DataFrame(np.atleast_2d(values), columns=list(self.names))
            return frame if values.ndim == 2 else frame.iloc[0].rename(None)
        return values.reshape(values.shape[:-1] + self._column_axes)

    @property
    def _column_axes(self) -> tuple[int, ...]:
        return (self.width,) if self.row_shape is None else self.row_shape

    def row_index(self) -> "pd.Index | None":
        """A pandas index of the labels of all rows, if they have any and it costs no pass."""
        return None

    def row_labels(self, rows: Ints) -> list[str] | None:
        """What these rows are called, if that is cheap to tell and more than their numbers."""
        index = self.row_index()
        return None if index is None else label_texts(index[rows], rows)

    def select(self, chosen: Ints | None) -> Self:
        """Keep these columns. Called once, before any reading."""
        return replace(self, chosen=chosen)

    def readers(self) -> Sequence["Source"]:
        """The sources that read its values."""
        return [self]

    def alternatives(self) -> Iterator["Source"]:
        """Other tables with the same `whole_rows`, such as the layers of an AnnData."""
        return iter(())

    def entry_offsets(self) -> Ints | None:
        """If it is sparse, how many stored values come before each row, and then all."""
        return None

    def counted(self) -> Self:
        """The same with `n_rows` known, for a source of files that must be read to tell it."""
        return self

    def uncounted(self, leaf_rows: int) -> list[Piece]:
        """All rows in pieces of about `leaf_rows`, for such a source, to spare it that pass."""
        return []

    def cuts(self, leaf_rows: int) -> Sequence[int] | None:
        """The rows, from 0 to `n_rows`, at which a leaf may end; None for anywhere."""
        return None

    @abstractmethod
    def pieces(self, spans: Sequence[Span], graph: Graph) -> list[Piece]:
        """A piece for each span of rows. What their keys stand for is added to `graph`."""

    @abstractmethod
    def identity(self) -> Iterator[object]:
        """Arrays and plain values that change when the data does."""

    def probes(self) -> list[Callable[[], None]]:
        """Picklable calls that raise where the data cannot be seen."""
        return []

    def take(self, rows: Ints) -> Matrix:
        """These rows as they are stored, at least one, read from no other chunks than theirs."""
        return self._take_groups(np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1), {})

    def _take_groups(self, groups: Sequence[Ints], graph: Graph) -> Matrix:
        spans = [(int(group[0]), int(group[-1]) + 1) for group in groups]
        keys = [(f"take-{self.token}", i) for i in range(len(groups))]
        for key, group, piece in zip(keys, groups, self.pieces(spans, graph), strict=True):
            add_task(graph, key, partial(_take, piece.read, group - group[0]), piece.keys)
        return concatenate(compute(graph, keys))


@dataclass(frozen=True, kw_only=True, eq=False)
class InMemory(Source):
    """A source that this process holds. Each leaf's rows travel as an entry of the graph."""

    @abstractmethod
    def block(self) -> Block:
        """All rows."""

    @abstractmethod
    def cut(self, start: int, stop: int) -> tuple[Callable[[Any], Block], object, int]:
        """A function and a value that together give these rows, and the value's bytes."""

    def pieces(self, spans: Sequence[Span], graph: Graph) -> list[Piece]:
        pieces = []
        for start, stop in spans:
            to_block, value, n_bytes = self.cut(start, stop)
            key = add_data(graph, (f"rows-{self.token}", start), value)
            pieces.append(Piece(partial(_wrap, to_block), (key,), n_bytes))
        return pieces

    def take(self, rows: Ints) -> Matrix:
        return self.block().stored(rows)

    def identity(self) -> Iterator[object]:
        return content(self.block())


@dataclass(frozen=True, kw_only=True, eq=False)
class Chunked(Source):
    """A source whose row chunks can only be had whole."""

    @abstractmethod
    def offsets(self) -> Sequence[int]:
        """The first row of every chunk, and then `n_rows`."""

    @abstractmethod
    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        """Row chunks `first` up to, but without, `last`."""

    def cuts(self, leaf_rows: int) -> Sequence[int]:
        return self.offsets()

    def pieces(self, spans: Sequence[Span], graph: Graph) -> list[Piece]:
        offsets = self.offsets()
        pieces = []
        for start, stop in spans:
            found = []
            while start < stop:
                first = bisect_right(offsets, start) - 1
                origin, end = offsets[first], offsets[first + 1]
                if origin == start and end <= stop:
                    end = offsets[bisect_right(offsets, stop) - 1]
                    found.append(self.chunks(first, bisect_left(offsets, end), graph))
                else:
                    found.append(self._share(first, start - origin, min(stop, end) - origin, graph))
                start = end
            pieces.append(found[0] if len(found) == 1 else read_together(_stack, found))
        return pieces

    def _share(self, chunk: int, start: int, stop: int, graph: Graph) -> Piece:
        """Some rows of a chunk that other leaves need too, and that one task reads for all."""
        whole = self.chunks(chunk, chunk + 1, graph)
        key = (f"chunk-{self.token}", chunk)
        if key not in graph:
            add_task(graph, key, whole.read, whole.keys)
        if self.n_columns > 1:
            return Piece(partial(_window, start, stop), (key,), whole.n_bytes)
        # Weights often come as one long chunk: send each worker only the rows that it needs.
        rows_key = (f"rows-{self.token}", chunk, start)
        add_task(graph, rows_key, partial(_copy_window, start, stop), (key,))
        return Piece(partial(_window, 0, stop - start), (rows_key,), whole.n_bytes)

    def by_chunk(self, rows: Ints) -> list[Ints]:
        """Increasing row numbers, split into those of each chunk."""
        chunks = np.searchsorted(self.offsets(), rows, side="right")
        return np.split(rows, np.flatnonzero(np.diff(chunks)) + 1)

    def take(self, rows: Ints) -> Matrix:
        return self._take_groups(self.by_chunk(rows), {})


def label_texts(index: "pd.Index", rows: Ints) -> list[str] | None:
    """The pandas index of these rows as text, unless it holds only their numbers."""
    if np.array_equal(index, rows):
        return None
    return [str(label) for label in index.to_flat_index().astype(str)]


def select_among(sources: Sequence[Source], chosen: Ints | None) -> tuple[Source, ...]:
    """Keep these columns of sources that stand side by side, and drop those left with none."""
    kept, first = [], 0
    for source in sources:
        last = first + source.width
        own = None if chosen is None else chosen[(chosen >= first) & (chosen < last)] - first
        if count := source.width if own is None else len(own):
            kept.append(source.select(None if count == source.width else own))
        first = last
    return tuple(kept)


def read_together(join: Callable[[list[Loaded]], Loaded], pieces: Sequence[Piece]) -> Piece:
    """The piece that reads all of `pieces` and passes the results to `join`."""
    reads = tuple((piece.read, len(piece.keys)) for piece in pieces)
    keys = tuple(key for piece in pieces for key in piece.keys)
    return Piece(partial(_read_all, join, reads), keys, sum(piece.n_bytes for piece in pieces))


def add_data(graph: Graph, key: Key, value: object) -> Key:
    from dask.task_spec import DataNode

    graph[key] = DataNode(key, value)
    return key


def add_task(graph: Graph, key: Key, function: Callable[..., object], keys: Sequence[Key]) -> None:
    from dask.task_spec import Task, TaskRef

    graph[key] = Task(key, function, *map(TaskRef, keys))


def compute(graph: Graph, keys: Sequence[Key], *, here: bool = False) -> list[Any]:
    """The values of `keys`, from the current client or the configured scheduler, unless `here`."""
    import dask.base
    import dask.local
    import dask.threaded

    get = dask.local.get_sync if here else dask.base.get_scheduler() or dask.threaded.get
    return list(get(graph, list(keys)))


def _read_all(
    join: Callable[[list[Loaded]], Loaded],
    reads: Sequence[tuple[Callable[..., Loaded], int]],
    *values: object,
) -> Loaded:
    loaded, used = [], 0
    for read, n_values in reads:
        loaded.append(read(*values[used : used + n_values]))
        used += n_values
    return join(loaded)


def _stack(loaded: list[Loaded]) -> Loaded:
    notices = summed(item.notices for item in loaded)
    return Loaded(stack([item.block for item in loaded]), notices=notices)


def _wrap(to_block: Callable[[Any], Block], value: object) -> Loaded:
    return Loaded(to_block(value))


def _window(start: int, stop: int, chunk: Loaded) -> Loaded:
    # Of the leaves that share a chunk, only the first counts it.
    notices = chunk.notices if start == 0 else ()
    return Loaded(Window(chunk.block, start, stop), notices=notices)


def _copy_window(start: int, stop: int, chunk: Loaded) -> Loaded:
    window = _window(start, stop, chunk)
    return replace(window, block=Held(window.block.stored(slice(None)).copy()))


def _take(read: Callable[..., Loaded], rows: Ints, *values: object) -> Matrix:
    return read(*values).block.stored(rows)
