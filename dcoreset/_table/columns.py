"""Names of columns, and the user's choice among them."""

import operator
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._formats.source import Source
from dcoreset._io.errors import listing
from dcoreset._table.masks import is_mask, masked_positions


def joint_names(sources: Sequence[Source]) -> tuple[str, ...] | None:
    """Distinct names for the columns of sources side by side, if any source has names.

    An unnamed column is called `x` and its position. A repeated name gets `.1`, `.2` and so on.
    """
    if all(source.names is None for source in sources):
        return None
    first = sources[0].names or ()
    if len(sources) == 1 and len(set(first)) == len(first):
        return first
    given = [name for source in sources for name in source.names or [None] * source.width]
    reserved, names, repeats = set(given), dict[str, None](), dict[str, int]()
    for position, own in enumerate(given):
        name = stem = f"x{position}" if own is None else own
        while name in names or (name != own and name in reserved):
            repeats[stem] = repeats.get(stem, 0) + 1
            name = f"{stem}.{repeats[stem]}"
        names[name] = None
    return tuple(names)


def positions_of(columns: Any, names: Sequence[str] | None, sources: Sequence[Source]) -> Ints:
    """The positions that `columns` stands for, in the order given."""
    if isinstance(columns, set | frozenset):
        raise TypeError(f"columns={columns!r} is a set, which has no order. Pass a list.")
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        columns = [columns]
    elif not hasattr(columns, "__array__") and not isinstance(columns, Mapping):
        columns = list(columns)
    if is_mask(columns):
        positions = masked_positions(columns, names, sources)
    else:
        wanted = np.atleast_1d(columns).tolist() if hasattr(columns, "__array__") else list(columns)
        positions = _listed(wanted, names or (), sources)
    if not len(positions):
        raise ValueError("columns is empty, which leaves no columns. Name some, or pass None.")
    increasing = np.sort(positions)
    if len(repeated := increasing[1:][np.diff(increasing) == 0]):
        column = names[repeated[0]] if names else int(repeated[0])
        raise ValueError(
            f"columns holds column {column!r} more than once. Name each only once, or give a "
            "mask of booleans."
        )
    return positions


def _listed(wanted: Sequence[object], names: Sequence[str], sources: Sequence[Source]) -> Ints:
    """A variable's name stands for all its columns, as does the name or position of a list."""
    has_text = any(isinstance(column, str) for column in wanted)
    by_name = {name: position for position, name in enumerate(names)} if has_text else {}
    groups, lists, width = dict[str, list[range]](), list[range](), 0
    for source in sources:
        for name, span in source.groups.items():
            groups.setdefault(name, []).append(range(width + span.start, width + span.stop))
            lists += groups[name][-1:] if source.by_position else []
        width += source.width
    n_stored = width - sum(len(span) - 1 for span in lists)
    positions: list[int] = []
    for column in wanted:
        if isinstance(column, str) and column in by_name:
            positions.append(by_name[column])
        elif isinstance(column, str) and column in groups:
            positions.extend(chain.from_iterable(groups[column]))
        else:
            positions.extend(_spread(_position(column, names, groups, n_stored), lists))
    return np.array(positions, np.int64)


def _spread(position: int, lists: Sequence[range]) -> Sequence[int]:
    """The columns of what a frame has at a position, given those of its columns of lists."""
    for span in lists:
        if position == span.start:
            return span
        if position > span.start:
            position += len(span) - 1
    return [position]


def _position(column: object, names: Sequence[str], groups: Collection[str], width: int) -> int:
    if isinstance(column, str):
        if not column.removeprefix("-").isdecimal():
            if groups and not names:
                raise ValueError(
                    f"The data has no variable {str(column)!r} with numbers for every row. The "
                    f"variables are {listing(map(repr, groups))}."
                )
            known = f"The columns are {listing(map(repr, names))}."
            unnamed = f"Its columns have no names: give positions from 0 to {width - 1}."
            raise ValueError(
                f"The data has no column {str(column)!r}. {known if names else unnamed}"
            )
        position = int(column)
    elif isinstance(column, bool | np.bool_) or not hasattr(column, "__index__"):
        raise TypeError(
            f"columns holds {column!r}, a {type(column).__name__}. Give names, integer positions, "
            "or a mask of type bool with no missing values."
        )
    else:
        position = operator.index(column)
    if not -width <= position < width:
        hint = f", or the name {str(position)!r} as a string" if str(position) in names else ""
        raise ValueError(
            f"The data has no column at position {position}: it has {width} columns. "
            f"Give positions from 0 to {width - 1}{hint}."
        )
    return position % width
