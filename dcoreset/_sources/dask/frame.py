"""Dask DataFrames and Series."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from dcoreset._blocks.block import Ints
from dcoreset._blocks.views import stack
from dcoreset._sources.dask.collection import Collection, misdeclared
from dcoreset._sources.internals import empty_chunk, graph_name
from dcoreset._sources.memory.frame import check_frame, frame_block, names_of
from dcoreset._sources.plan import Key, Loaded


@dataclass(frozen=True, kw_only=True, eq=False)
class DaskFrame(Collection):
    frame: Any
    lowered: Any = None  # after `select`, the expression that gives the chosen columns
    partitions: Sequence[Key] = ()  # its keys

    def select(self, chosen: Ints | None) -> Self:
        if chosen is not None and not self.frame.columns.is_unique:
            raise ValueError(
                f"Some columns of {self.label} have the same name, so Dask cannot choose among "
                "them. Rename them."
            )
        frame = self.frame if chosen is None else self.frame.iloc[:, chosen.tolist()]
        check_frame(self.label, empty_chunk(frame))
        # A full `optimize` would merge partitions by how many columns are read, so that a frame
        # and one of its columns would no longer pair up.
        lowered = frame.expr.simplify().lower_completely()
        keys = lowered.__dask_keys__()
        return replace(self, chosen=chosen, frame=frame, lowered=lowered, partitions=keys)

    @property
    def n_chunks(self) -> int:
        return len(self.partitions)

    def keys(self, chunk: int) -> list[Key]:
        return [self.partitions[chunk]]

    def tasks(self) -> Any:
        return self.lowered.__dask_graph__()

    def assemble(self, lengths: Sequence[int | None]) -> Callable[..., Loaded]:
        return partial(_assemble, self.label, self.frame.columns.tolist(), lengths)

    def identity(self) -> Iterator[object]:
        yield graph_name(self.frame)
        yield from super().identity()


def open_dask_frame(data: Any, label: str) -> DaskFrame:
    frame = data.to_frame() if data.ndim == 1 else data
    names, width = names_of(empty_chunk(data)), len(frame.columns)
    return DaskFrame(label=label, n_rows=None, width=width, names=names, starts=None, frame=frame)


def _assemble(
    label: str, columns: list[object], lengths: Sequence[int | None], *partitions: Any
) -> Loaded:
    for length, partition in zip(lengths, partitions, strict=True):
        if partition.columns.tolist() != columns:
            raise misdeclared(label, f"the columns {partition.columns.tolist()}", columns)
        if length not in (None, len(partition)):
            raise misdeclared(label, f"{len(partition)} rows", length)
        if len(partition):
            check_frame(label, partition)
    return Loaded(stack([frame_block(partition) for partition in partitions]))
