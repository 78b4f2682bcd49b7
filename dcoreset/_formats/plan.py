"""What the tree needs to know of an input: how to read it, a leaf at a time."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from dcoreset._blocks.block import Block, Floats, Ints
from dcoreset._formats.header import Header, Labels
from dcoreset._system.notices import Notice

if TYPE_CHECKING:
    from dask.typing import Key as Key
else:
    Key = Hashable  # a table in memory is read without importing Dask


@dataclass(frozen=True)
class Loaded:
    """The rows of one leaf, as read."""

    block: Block
    weights: Floats | None = None  # one a row, missing as NaN; their values are not yet checked
    notices: tuple[Notice, ...] = ()
    index: object = None  # the labels of its rows, where only reading tells them


@dataclass(frozen=True)
class Part:
    """How to read one leaf: the task calls `read` with the values of `keys`."""

    read: Callable[..., Loaded]  # picklable
    keys: tuple[Key, ...] = ()  # in the table's graph
    n_rows: int | None = None  # None where only reading tells


@dataclass(frozen=True)
class Plan:
    """An opened input with its weights, cut into parts that follow each other in row order."""

    parts: Sequence[Part]
    graph: Mapping[Key, object]  # the tasks and data behind the parts' keys
    header: Header
    row_bytes: int  # of a row as it is read, on average
    read_bytes: int  # peak memory of reading the largest part; 0 if unknown
    fingerprint: Callable[[], str]  # changes when the data does, as far as can be told
    probes: Sequence[Callable[[], None]] = ()  # picklable; raise where the data cannot be seen
    row_labels: Callable[[Ints], list[str] | None] = lambda rows: None

    @property
    def n_columns(self) -> int:
        return self.header.width

    @property
    def columns(self) -> Labels:
        return self.header.columns

    @property
    def n_rows(self) -> int | None:
        lengths = [part.n_rows for part in self.parts if part.n_rows is not None]
        return sum(lengths) if len(lengths) == len(self.parts) else None
