"""Names of columns, and the user's choice among them."""

import operator
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._sources.errors import listing
from dcoreset._sources.source import Source
from dcoreset._sources.table.masks import is_mask, masked_positions

Labels = tuple[str | int, ...] | None  # the columns' names, else the positions chosen, else None

_ITEM_OF_A_LIST = re.compile(r"(.*)\[\d+\]")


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
    elif not hasattr(columns, "shape"):
        columns = list(columns)
    if is_mask(columns):
        positions = masked_positions(columns, names, sources)
    else:
        wanted = np.asarray(columns).tolist() if hasattr(columns, "shape") else columns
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
    """The name of a variable stands for all its columns, as does that of a column of lists."""
    texts = {column for column in wanted if isinstance(column, str)}
    by_name = {name: position for position, name in enumerate(names)} if texts else {}
    lists: dict[object, list[int]] = {}
    unknown, width = texts.difference(by_name), 0
    for source in sources:
        for name in unknown.intersection(source.groups):
            lists.setdefault(name, []).extend(width + column for column in source.groups[name])
        width += source.width
    variables = [name for source in sources for name in source.groups]
    missing = [text for text in unknown if text not in lists and not text.lstrip("-").isdecimal()]
    if variables and missing and not names:
        raise ValueError(
            f"The data has no variable {missing[0]!r} with numbers for every row. The variables "
            f"are {listing(map(repr, variables))}."
        )
    if unknown:
        for position, name in enumerate(names):
            if (item := _ITEM_OF_A_LIST.fullmatch(name)) and item[1] in unknown:
                lists.setdefault(item[1], []).append(position)
    positions = []
    for column in wanted:
        if isinstance(column, str) and column in lists:
            positions += lists[column]
        else:
            positions.append(_position(column, by_name, names, width))
    return np.array(positions, np.int64)


def _position(column: object, by_name: dict[str, int], names: Sequence[str], width: int) -> int:
    if isinstance(column, str):
        if column in by_name:
            return by_name[column]
        if not column.removeprefix("-").isdecimal():
            known = f"The columns are {listing(map(repr, by_name))}."
            unnamed = f"Its columns have no names: give positions from 0 to {width - 1}."
            raise ValueError(
                f"The data has no column {str(column)!r}. {known if by_name else unnamed}"
            )
        position = int(column)
    elif isinstance(column, bool | np.bool_) or not hasattr(column, "__index__"):
        raise TypeError(
            f"columns holds {column!r}, a {type(column).__name__}. Give names or integer positions."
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
