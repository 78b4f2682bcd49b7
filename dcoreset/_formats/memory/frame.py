"""pandas DataFrames and Series."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Number
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dcoreset._blocks.block import Block, Floats, Held, Ints
from dcoreset._blocks.views import Columns
from dcoreset._formats.memory.lists import list_lengths, spread_lists, spread_names
from dcoreset._formats.source import InMemory
from dcoreset._io.errors import refuse_columns

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, kw_only=True, eq=False)
class PandasFrame(InMemory):
    frame: "pd.DataFrame"  # after `select`, only the chosen columns
    lengths: Mapping[int, int]  # of the lists in each of the frame's columns that holds them

    by_position = True

    def select(self, chosen: Ints | None) -> Self:
        if self.lengths:
            frame = spread_lists(self.label, self.frame, self.lengths, chosen)
        else:
            frame = self.frame if chosen is None else self.frame.iloc[:, chosen]
        check_frame(self.label, frame)
        return replace(self, chosen=chosen, frame=frame)

    def whole_rows(self, rows: Ints) -> object:
        return self.frame.take(rows)

    def row_index(self) -> "pd.Index":
        return self.frame.index

    def block(self) -> Block:
        return frame_block(self.frame)

    def cut(self, start: int, stop: int) -> tuple[Callable[[Any], Block], object, int]:
        rows = self.frame.iloc[start:stop]
        rows.index = range(len(rows))  # the labels need not travel; reset_index copies in pandas 2
        return frame_block, rows, 8 * rows.size


@dataclass(frozen=True)
class _Extension:
    """A column of a nullable, Arrow or sparse type."""

    array: "pd.api.extensions.ExtensionArray"

    def __getitem__(self, index: slice | Ints) -> Floats:
        return np.asarray(self.array[index].to_numpy(dtype=np.float64, na_value=np.nan))


def open_frame(data: "pd.DataFrame | pd.Series", label: str) -> PandasFrame:
    frame = data.to_frame() if data.ndim == 1 else data
    lengths = list_lengths(frame)
    names, left_out, groups = names_of(data), non_numeric(frame), {}
    if lengths:
        names, firsts = spread_names(frame, lengths)
        left_out = {firsts[i]: kind for i, kind in left_out.items() if i not in lengths}
        groups = {
            str(frame.columns[i]): range(firsts[i], firsts[i] + n) for i, n in lengths.items()
        }
    return PandasFrame(
        label=label,
        n_rows=len(frame),
        width=frame.shape[1] if names is None else len(names),
        names=names,
        non_numeric=left_out,
        groups=groups,
        frame=frame,
        lengths=lengths,
    )


def non_numeric(frame: "pd.DataFrame") -> dict[int, str]:
    """The columns of text, categories or dates. Numbers in a form that is not read are none."""
    found = {}
    for position, dtype in enumerate(frame.dtypes):
        if _is_real(dtype) or dtype.kind in "cm":
            continue
        if hasattr(dtype, "categories") and _is_real(dtype.categories.dtype):
            continue
        if dtype == np.object_:
            values = frame.iloc[:, position].dropna()
            if not len(frame) or any(issubclass(kind, Number) for kind in set(map(type, values))):
                continue
        found[position] = str(dtype)
    return found


def names_of(data: "pd.DataFrame | pd.Series") -> tuple[str, ...] | None:
    """The column labels of a pandas object, unless they are just 0, 1, 2 and so on."""
    labels = [data.name] if data.ndim == 1 else data.columns.tolist()
    if labels == [None] or labels == list(range(len(labels))):
        return None
    return tuple(map(str, labels))


def check_frame(label: str, frame: "pd.DataFrame") -> None:
    if all(map(_is_real, set(frame.dtypes))):
        return
    columns = frame.dtypes.items()
    refuse_columns(label, [(str(name), dtype) for name, dtype in columns if not _is_real(dtype)])


def frame_block(frame: "pd.DataFrame") -> Block:
    """A block over the frame's own memory."""
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype):
        # Columns that pandas keeps in one array come out as a view, and others would be copied.
        first = frame.iloc[:1].to_numpy()
        if np.may_share_memory(first, frame.iloc[:1, 0].to_numpy()):
            return Held(frame.to_numpy())
    columns = [
        column.to_numpy() if isinstance(column.dtype, np.dtype) else _Extension(column.array)
        for _, column in frame.items()
    ]
    return Columns(columns, len(frame))


def _is_real(dtype: Any) -> bool:
    return dtype.kind in "biuf" or str(dtype).startswith("decimal")
