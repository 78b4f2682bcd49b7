"""Columns of a pandas frame whose cells are lists of numbers, as embeddings are kept."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from dcoreset._blocks.block import Ints

if TYPE_CHECKING:
    import pandas as pd

_LISTS = (list, tuple, np.ndarray)


def list_lengths(frame: "pd.DataFrame") -> dict[int, int]:
    """For each column whose first value is a list of numbers, the length of that list."""
    lengths = {}
    for position, dtype in enumerate(frame.dtypes):
        if dtype == np.object_ or "list<" in str(dtype):
            column = frame.iloc[:, position]
            first = next(iter(column[column.notna()].iloc[:1]), None)
            if isinstance(first, _LISTS) and _is_numbers(first):
                lengths[position] = len(first)
    return lengths


def spread_names(
    frame: "pd.DataFrame", lengths: Mapping[int, int]
) -> tuple[tuple[str, ...], list[int]]:
    """A name for each number of a row, and where each of the frame's columns begins among them."""
    names: list[str] = []
    firsts = []
    for position, name in enumerate(map(str, frame.columns)):
        firsts.append(len(names))
        names += (
            [f"{name}[{i}]" for i in range(lengths[position])] if position in lengths else [name]
        )
    return tuple(names), firsts


def spread_lists(
    label: str, frame: "pd.DataFrame", lengths: Mapping[int, int], chosen: Ints | None
) -> "pd.DataFrame":
    """The chosen columns of the frame that has a column for each number of the lists."""
    import pandas

    names, firsts = spread_names(frame, lengths)
    chosen = np.arange(len(names)) if chosen is None else chosen
    owners = np.searchsorted(firsts, chosen, side="right") - 1
    parts = []
    for position in np.unique(owners).tolist():
        part = frame.iloc[:, [position]]
        if position in lengths:
            table = _stacked(label, part.iloc[:, 0], lengths[position])
            own = chosen[owners == position] - firsts[position]
            table = table if len(own) == table.shape[1] else table[:, own]
            part = pandas.DataFrame(table, index=frame.index, copy=False)
        parts.append(part)
    return pandas.concat(parts, axis=1)


def _is_numbers(cell: Any) -> bool:
    values = [value for value in cell if value is not None]
    return bool(values) and all(isinstance(value, Real | np.bool_) for value in values)


def _stacked(label: str, column: "pd.Series", length: int) -> Any:
    """A missing list is a row of missing values."""
    cells, missing = column.to_numpy(), np.full(length, np.nan, np.float32)
    rows = [missing if gap else cell for cell, gap in zip(cells, column.isna(), strict=True)]
    for row, cell in enumerate(rows):
        if not isinstance(cell, _LISTS) or np.shape(cell) != (length,):
            found = f"has {len(cell)} values" if isinstance(cell, _LISTS) else "is no list"
            raise ValueError(
                f"In column {column.name!r} of {label}, row {row} {found}, but the first list has "
                f"{length}. Give every row the same length, or leave the column out with columns=."
            )
    table = np.array(rows)
    return table.astype(np.float64) if table.dtype == np.object_ else table
