"""Dask DataFrames and Series."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import TYPE_CHECKING, Any, Self

from dcoreset._blocks.block import Ints
from dcoreset._blocks.views import stack
from dcoreset._formats.dask.collection import Collection, call_on_chunks, misdeclared
from dcoreset._formats.dividing import divided
from dcoreset._formats.internals import empty_chunk, graph_name
from dcoreset._formats.memory.frame import check_frame, frame_block, names_of, non_numeric
from dcoreset._formats.plan import Key, Loaded

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class DaskFrame(Collection):
    frame: "dd.DataFrame"  # after `select`, only the chosen columns
    index: "pd.Index | None" = None  # after `indexed`

    by_position = True

    def select(self, chosen: Ints | None) -> Self:
        if chosen is not None and not self.frame.columns.is_unique:
            raise ValueError(
                f"Some columns of {self.label} have the same name, so Dask cannot choose among "
                "them. Rename them."
            )
        frame = self.frame if chosen is None else self.frame.iloc[:, chosen.tolist()]
        check_frame(self.label, empty_chunk(frame))
        return replace(self, chosen=chosen, frame=frame)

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

    def tasks(self) -> Any:
        return self.lowered.__dask_graph__()

    def assemble(self, lengths: Sequence[int | None]) -> Callable[..., Loaded]:
        return partial(_assemble, self.label, self.frame.columns.tolist(), lengths)

    def indexed(self) -> Self:
        """The same with its index, from the pass that would otherwise only count its rows."""
        indexes = call_on_chunks([self], [(attrgetter("index"), key) for key in self.partitions])
        return replace(self.of_lengths(map(len, indexes)), index=indexes[0].append(indexes[1:]))

    def row_index(self) -> "pd.Index | None":
        return self.index

    def whole_rows(self, rows: Ints) -> object:
        import pandas

        parts = divided(rows, self.offsets())
        calls = [(methodcaller("take", own), self.partitions[number]) for number, own in parts]
        return pandas.concat(call_on_chunks([self], calls))

    def identity(self) -> Iterator[object]:
        yield graph_name(self.frame)
        yield from super().identity()


def open_dask_frame(data: Any, label: str) -> DaskFrame:
    frame = data.to_frame() if data.ndim == 1 else data
    names, width = names_of(empty_chunk(data)), len(frame.columns)
    return DaskFrame(
        label=label,
        n_rows=None,
        width=width,
        names=names,
        non_numeric=non_numeric(empty_chunk(frame)),
        starts=None,
        frame=frame,
    )


def _assemble(
    label: str, columns: list[object], lengths: Sequence[int | None], *partitions: "pd.DataFrame"
) -> Loaded:
    for length, partition in zip(lengths, partitions, strict=True):
        if partition.columns.tolist() != columns:
            raise misdeclared(label, f"the columns {partition.columns.tolist()}", columns)
        if length not in (None, len(partition)):
            raise misdeclared(label, f"{len(partition)} rows", length)
        if len(partition):
            check_frame(label, partition)
    index = partitions[0].index if len(partitions) == 1 else None
    return Loaded(stack([frame_block(partition) for partition in partitions]), index=index)
