"""What Dask arrays and DataFrames share: one graph, and chunks whose length may be unknown."""

import sys
import uuid
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate, islice
from typing import TYPE_CHECKING, Any, Self

from dcoreset._blocks.block import Ints
from dcoreset._blocks.matrix import Matrix
from dcoreset._formats.internals import needed_tasks
from dcoreset._formats.plan import Key, Loaded
from dcoreset._formats.source import Chunked, Graph, Piece, Source, add_task, compute
from dcoreset._io.remote import patiently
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
    def tasks(self) -> Any:
        """The graph, not yet fused."""

    @abstractmethod
    def assemble(self, lengths: Sequence[int | None]) -> Callable[..., Loaded]:
        """What joins the values of the keys of row chunks that have these lengths."""

    @cached_property
    def row_bytes(self) -> int:
        return self.value_bytes * self.n_columns

    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        filled = [chunk for chunk in range(first, last) if self.length(chunk) != 0]
        lengths = [self.length(chunk) for chunk in filled]
        keys = tuple(key for chunk in filled for key in self.keys(chunk))
        read = self.assemble(lengths)
        if self._needed and filled:
            shares = self._n_filled[first], self._n_filled[last], self._n_filled[-1]
            read = partial(_checked, read, [needed.share(*shares) for needed in self._needed])
        return Piece(read, keys, sum(filter(None, lengths)) * self.row_bytes)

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

    def of_lengths(self, lengths: Iterable[int]) -> Self:
        starts = list(accumulate(lengths, initial=0))
        return replace(self, starts=starts, n_rows=starts[-1])

    def take(self, rows: Ints) -> Matrix:
        return self._take_groups(self.by_chunk(rows), collection_graph([self]))

    def identity(self) -> Iterator[object]:
        """The stores that it reads, whose data may change while its name does not."""
        for location in self.stores:
            yield from location.identity()

    def probes(self) -> list[Callable[[], None]]:
        return [location.probe for location in self.stores if not location.in_memory]

    @cached_property
    def stores(self) -> "list[Location]":
        """The locations of the Zarr arrays that it reads."""
        if "zarr" not in sys.modules:
            return []
        from dcoreset._formats.zarr.in_graph import find_locations

        return find_locations(self.tasks())


def collection_graph(sources: Sequence[Source]) -> Graph:
    """The tasks behind all Dask sources.

    They are optimized together: one at a time, a task that two of them need would be fused into
    both, and so run twice.
    """
    collections = [
        one for source in sources for one in source.readers() if isinstance(one, Collection)
    ]
    if not collections:
        return {}
    from dask.blockwise import optimize_blockwise
    from dask.highlevelgraph import HighLevelGraph
    from dask.task_spec import Task
    from dask.utils import ensure_dict

    keys = [key for one in collections for key in one.all_keys()]
    graphs = [source.tasks() for source in collections]
    layered = [graph for graph in graphs if isinstance(graph, HighLevelGraph)]
    plain = [graph for graph in graphs if not isinstance(graph, HighLevelGraph)]
    tasks = {key: task for graph in plain for key, task in graph.items()}
    # Fusing task by task is slow, and fails on a DataFrame's `from_delayed`.
    # A DataFrame's tasks may need any layer, so with those none is fused.
    merged = HighLevelGraph.merge(*layered)
    if not tasks:
        merged = optimize_blockwise(merged, keys=keys)
    graph = needed_tasks(tasks | ensure_dict(merged), keys)
    if any(location.is_remote for one in collections for location in one.stores):
        for key, task in graph.items():
            if isinstance(task, Task):
                needs = list(task.dependencies)
                add_task(graph, key, partial(_patiently, task, needs), needs)
    return graph


def _patiently(task: Callable[..., object], keys: Sequence[Key], *values: object) -> object:
    """Run a task, and again after a failure of its store that may pass."""
    return patiently(partial(task, dict(zip(keys, values, strict=True))))


def with_lengths(sources: Sequence[Source]) -> list[Source]:
    """The sources, with the chunk lengths that were unknown computed in one pass."""
    unknown = [one for one in sources if isinstance(one, Collection) and one.n_rows is None]
    if not unknown:
        return list(sources)
    calls = [(_length, one.keys(chunk)[0]) for one in unknown for chunk in range(one.n_chunks)]
    lengths = iter(call_on_chunks(unknown, calls))
    counted: dict[Source, Source] = {
        source: source.of_lengths(islice(lengths, source.n_chunks)) for source in unknown
    }
    return [counted.get(source, source) for source in sources]


def call_on_chunks(
    sources: Sequence[Source], calls: Sequence[tuple[Callable[[Any], object], Key]]
) -> list[Any]:
    """What each function gives for the chunk with its key, all in one pass."""
    graph, name = collection_graph(sources), f"call-{uuid.uuid4().hex}"
    for number, (function, key) in enumerate(calls):
        add_task(graph, (name, number), function, [key])
    return compute(graph, [(name, number) for number in range(len(calls))])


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
