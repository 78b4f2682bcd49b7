"""What Dask arrays and DataFrames share: one graph, and chunks whose length may be unknown."""

import sys
import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any, Self

from dcoreset._formats.plan import Borrowed, Graph, Key, Loaded, Piece, add_task
from dcoreset._formats.source import Chunked, Home
from dcoreset._system.notices import Notice, summed

if TYPE_CHECKING:
    from dcoreset._formats.zarr.in_graph import Needed
    from dcoreset._formats.zarr.location import Location


@dataclass(frozen=True, kw_only=True, eq=False)
class Collection(Chunked):
    """A source whose chunks are the results of tasks."""

    starts: Sequence[int] | None  # the offsets, if known

    @property
    @abstractmethod
    def n_chunks(self) -> int:
        """How many row chunks there are."""

    @abstractmethod
    def keys(self, chunk: int) -> list[Key]:
        """The keys that hold the chosen columns of a row chunk, left to right."""

    @abstractmethod
    def tasks(self) -> Mapping[Key, object]:
        """The graph, not yet fused."""

    @abstractmethod
    def assemble(self, lengths: Sequence[int | None]) -> Callable[..., Loaded]:
        """What joins the values of the keys of row chunks that have these lengths."""

    @property
    def home(self) -> Home:
        return "tasks"

    @cached_property
    def row_bytes(self) -> int:
        return self.schema.value_bytes * self.n_columns

    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        self.lend(graph)
        filled = [chunk for chunk in range(first, last) if self.length(chunk) != 0]
        lengths = [self.length(chunk) for chunk in filled]
        keys = tuple(key for chunk in filled for key in self.keys(chunk))
        read = self.assemble(lengths)
        if self._needed and filled:
            shares = self._n_filled[first], self._n_filled[last], self._n_filled[-1]
            read = partial(_checked, read, [needed.share(*shares) for needed in self._needed])
        return Piece(read, keys, sum(filter(None, lengths)) * self.row_bytes)

    def lend(self, graph: Graph) -> None:
        """Let the tasks of `graph` use its keys."""
        if (key := f"tasks-{self.token}") not in graph:
            is_remote = any(location.is_remote for location in self.stores)
            graph[key] = Borrowed(self.tasks(), self.all_keys(), is_remote)

    def all_keys(self) -> list[Key]:
        filled = (chunk for chunk in range(self.n_chunks) if self.length(chunk) != 0)
        return [key for chunk in filled for key in self.keys(chunk)]

    @cached_property
    def _n_filled(self) -> list[int]:
        """How many chunks that may have rows come before each."""
        return list(accumulate((self.length(i) != 0 for i in range(self.n_chunks)), initial=0))

    @cached_property
    def _needed(self) -> "list[Needed]":
        """The chunks of Zarr arrays that it reads. Each leaf makes sure of a share of them."""
        if not self.stores:
            return []
        from dcoreset._formats.zarr.in_graph import find_needed

        return find_needed(self.tasks(), self.all_keys())

    def offsets(self) -> Sequence[int]:
        assert self.starts is not None, "lengths are computed first"
        return self.starts

    def length(self, chunk: int) -> int | None:
        return None if self.starts is None else self.starts[chunk + 1] - self.starts[chunk]

    def uncounted(self, leaf_rows: int, graph: Graph, *, alone: bool) -> list[Piece]:
        return [self.chunks(chunk, chunk + 1, graph) for chunk in range(self.n_chunks)]

    def counting(self, graph: Graph, *, with_index: bool) -> list[Key]:
        return self.on_chunks(graph, dict.fromkeys(range(self.n_chunks), _length))

    def counted(self, results: Sequence[Any]) -> Self:
        starts = list(accumulate(results, initial=0))
        return replace(self, starts=starts, n_rows=starts[-1])

    def on_chunks(self, graph: Graph, calls: Mapping[int, Callable[[Any], object]]) -> list[Key]:
        """Add a task for each function, which is given the row chunk with its number."""
        self.lend(graph)
        name = f"call-{uuid.uuid4().hex}"
        return [add_task(graph, (name, i), call, self.keys(i)[:1]) for i, call in calls.items()]

    def identity(self) -> Iterator[object]:
        """The stores that it reads, whose data may change while its name does not."""
        for location in self.stores:
            yield from location.identity()

    def probes(self) -> list[Callable[[], None]]:
        return [location.probe for location in self.stores if not location.in_memory]

    def watch(self) -> list[Callable[[], None]]:
        return [check for location in self.stores for check in location.watch()]

    @cached_property
    def stores(self) -> "list[Location]":
        """The locations of the Zarr arrays that it reads."""
        if "zarr" not in sys.modules:
            return []
        from dcoreset._formats.zarr.in_graph import find_locations

        return find_locations(self.tasks())


def misdeclared(label: str, found: object, declared: object) -> ValueError:
    return ValueError(
        f"A chunk of {label} has {found}, but its metadata declares {declared}. Correct the "
        "chunks= or meta= given to map_blocks, map_partitions or from_delayed."
    )


def _checked(
    read: Callable[..., Loaded], checks: Sequence[Callable[[], Sequence[Notice]]], *chunks: object
) -> Loaded:
    loaded = read(*chunks)
    return replace(loaded, notices=summed([loaded.notices, *(check() for check in checks)]))


def _length(chunk: Any) -> int:
    return int(chunk.shape[0])
