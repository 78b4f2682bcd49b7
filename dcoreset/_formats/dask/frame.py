"""Dask DataFrames and Series."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from collections.abc import Collection as Positions
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import TYPE_CHECKING, Any, Self

from dcoreset._blocks.block import Ints
from dcoreset._blocks.views import stack
from dcoreset._formats.dask.collection import Collection, misdeclared
from dcoreset._formats.dividing import divided
from dcoreset._formats.internals import empty_chunk, graph_name
from dcoreset._formats.memory.frame import frame_block, schema_of
from dcoreset._formats.options import Options
from dcoreset._formats.plan import Graph, Key, Loaded, compute
from dcoreset._formats.schema import FIRST_LISTS, Schema, Wanted, require_readable
from dcoreset._formats.source import Labelling

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class DaskFrame(Collection, Labelling):
    whole: "dd.DataFrame"
    frame: "dd.DataFrame"  # after `select`, only the wanted columns
    wanted: Sequence[Wanted] = ()
    index: "pd.Index | None" = None  # if it was counted with it

    def select(self, chosen: Ints | None, typed: Positions[int] = ()) -> Self:
        wanted, frame = self.schema.wanted(chosen, typed), self.whole
        if len(wanted) < len(frame.columns):
            if not frame.columns.is_unique:
                raise ValueError(
                    f"Some columns of {self.label} have the same name, so Dask cannot choose "
                    "among them. Rename them."
                )
            frame = frame.iloc[:, [one.position for one in wanted]]
        require_readable(self.label, wanted)
        return replace(self, chosen=chosen, typed=typed, frame=frame, wanted=wanted)

    @cached_property
    def lowered(self) -> Any:
        # A full `optimize` would merge partitions by how many columns are read, so that a frame
        # and one of its columns would no longer pair up.
        return self.frame.expr.simplify().lower_completely()

    @cached_property
    def partitions(self) -> Sequence[Key]:
        return list(self.lowered.__dask_keys__())

    @property
    def n_chunks(self) -> int:
        return len(self.partitions)

    def keys(self, chunk: int) -> list[Key]:
        return [self.partitions[chunk]]

    def tasks(self) -> Mapping[Key, object]:
        graph: Mapping[Key, object] = self.lowered.__dask_graph__()
        return graph

    def assemble(self, lengths: Sequence[int | None]) -> Callable[..., Loaded]:
        return partial(_assemble, self.label, self.frame.columns.tolist(), self.wanted, lengths)

    def counting(self, graph: Graph, *, with_index: bool) -> list[Key]:
        count: Callable[[Any], object] = attrgetter("index") if with_index else len
        return self.on_chunks(graph, dict.fromkeys(range(self.n_chunks), count))

    def counted(self, results: Sequence[Any]) -> Self:
        if isinstance(results[0], int):
            return super().counted(results)
        index = results[0].append(list(results[1:]))
        return replace(super().counted(list(map(len, results))), index=index)

    def row_index(self) -> "pd.Index | None":
        return self.index

    def whole_rows(self, rows: Ints) -> object:
        import pandas

        graph: Graph = {}
        calls = {i: methodcaller("take", own) for i, own in divided(rows, self.offsets())}
        keys = replace(self, frame=self.whole).on_chunks(graph, calls)
        return pandas.concat(compute(graph, keys))

    def identity(self) -> Iterator[object]:
        yield graph_name(self.frame)
        yield from super().identity()


def open_dask_frame(data: Any, label: str, options: Options) -> DaskFrame:
    frame = data.to_frame() if data.ndim == 1 else data
    schema = _schema(data, frame, options.asked)
    return DaskFrame(label=label, n_rows=None, schema=schema, starts=None, whole=frame, frame=frame)


def _schema(data: Any, frame: "dd.DataFrame", asked: Sequence[object] | None) -> Schema:
    """Columns of objects or lists are described by the first partition, if they may be read."""
    empty, unclear = empty_chunk(frame), list[int]()

    def note(position: int) -> "pd.Series":
        unclear.append(position)
        return empty.iloc[:, position]

    schema = schema_of(empty_chunk(data), note)
    if asked is not None:
        named = {str(column).partition("[")[0] for column in asked} | set(map(str, asked))
        ways = {at: map(str, (empty.columns[at], at, at - empty.shape[1])) for at in unclear}
        unclear = [at for at in unclear if not named.isdisjoint(ways[at])]
    if not unclear or not empty.columns.is_unique:
        return schema
    first = frame.iloc[:, unclear].partitions[0].map_partitions(_first_rows).compute()
    seen = {position: first.iloc[:, number] for number, position in enumerate(unclear)}
    stored = schema_of(empty_chunk(data), lambda at: seen.get(at, empty.iloc[:, at])).stored or ()
    # A column with no value so far may hold numbers later, so it is not left out.
    stored = [replace(one, optional=False) if one.kind == "number" else one for one in stored]
    return Schema.of_frame(stored, named=schema.names is not None)


def _first_rows(partition: "pd.DataFrame") -> "pd.DataFrame":
    """The rows that hold the first values of each column."""
    present = partition.notna().to_numpy()
    return partition[(present & (present.cumsum(axis=0) <= FIRST_LISTS)).any(axis=1)]


def _assemble(
    label: str,
    columns: list[object],
    wanted: Sequence[Wanted],
    lengths: Sequence[int | None],
    *partitions: "pd.DataFrame",
) -> Loaded:
    for length, partition in zip(lengths, partitions, strict=True):
        if partition.columns.tolist() != columns:
            raise misdeclared(label, f"the columns {partition.columns.tolist()}", columns)
        if length not in (None, len(partition)):
            raise misdeclared(label, f"{len(partition)} rows", length)
    words = f"row {{}} of a partition of {label}".format
    blocks = [frame_block(wanted, words, partition) for partition in partitions]
    return Loaded(stack(blocks), index=partitions[0].index if len(partitions) == 1 else None)
