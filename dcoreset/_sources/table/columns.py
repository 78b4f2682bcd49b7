"""Names of columns, and the user's choice among them."""

import operator
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from dcoreset._sources.errors import listing
from dcoreset._sources.source import Source


def joint_names(sources: Sequence[Source]) -> tuple[str, ...] | None:
    """Distinct names for the columns of sources side by side, if any source has names.

    An unnamed column is called `x` and its position. A repeated name gets `.1`, `.2` and so on.
    """
    if all(source.names is None for source in sources):
        return None
    given = [name for source in sources for name in source.names or [None] * source.width]
    reserved, names = set(given), dict[str, None]()
    for position, own in enumerate(given):
        name = stem = f"x{position}" if own is None else own
        repeat = 0
        while name in names or (name != own and name in reserved):
            repeat += 1
            name = f"{stem}.{repeat}"
        names[name] = None
    return tuple(names)


def positions_of(columns: object, names: Sequence[str] | None, width: int) -> list[int]:
    """The positions that `columns` stands for, in the order given."""
    if isinstance(columns, set | frozenset):
        raise TypeError(f"columns={columns!r} is a set, which has no order. Pass a list.")
    one = isinstance(columns, str)
    wanted = list(columns) if isinstance(columns, Iterable) and not one else [columns]
    if not wanted:
        raise ValueError("columns is empty, which leaves no columns. Name some, or pass None.")
    by_name = {name: position for position, name in enumerate(names or ())}
    positions = [_position(column, by_name, width) for column in wanted]
    position, count = Counter(positions).most_common(1)[0]
    if count > 1:
        column = names[position] if names else position
        raise ValueError(f"columns holds column {column!r} more than once. Name each only once.")
    return positions


def _position(column: object, by_name: dict[str, int], width: int) -> int:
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
        hint = f", or the name {str(position)!r} as a string" if str(position) in by_name else ""
        raise ValueError(
            f"The data has no column at position {position}: it has {width} columns. "
            f"Give positions from 0 to {width - 1}{hint}."
        )
    return position % width
