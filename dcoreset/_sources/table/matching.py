"""Find the columns of a coreset in other data: by name if both have names, else by position."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dcoreset._sources.errors import listing
from dcoreset._sources.notices import warn
from dcoreset._sources.table.columns import Labels
from dcoreset._sources.table.request import Opened


def match_columns(
    opened: Opened, columns: Labels, n_columns: int, recipe: Mapping[str, Any], *, is_source: bool
) -> Opened:
    """`opened` with a coreset's `n_columns` chosen, in the coreset's order.

    With `is_source`, unnamed columns are known to be in the order of the table that was summarized,
    and not already in that of the coreset.
    """
    if columns and opened.names and (found := _by_name(opened, columns)):
        return found
    if columns and isinstance(columns[0], int):
        positions = np.array(columns, np.int64)
        is_source = is_source or opened.chosen is not None
        width = recipe.get("width", opened.width if is_source else n_columns)
        if opened.width == width > positions.max() and (is_source or width > n_columns):
            return opened.only(positions)
    count = opened.width if opened.positions is None else len(opened.positions)
    if count != n_columns:
        chosen = f", chosen from {recipe['width']}" if "width" in recipe else ""
        raise ValueError(
            f"There are {count} columns in {opened.sources[0].label}, but the coreset has "
            f"{n_columns}{chosen}. Pass the same columns, or choose them with Table(columns=)."
        )
    if opened.chosen is None and _is_shuffled(columns or opened.names or ()):
        warn(
            f"The columns {listing(map(str, columns or opened.names or ()))} meet unnamed columns, "
            "and are matched by position, not by these labels. To be sure of the order, choose "
            "them with Table(columns=)."
        )
    return opened


def _by_name(opened: Opened, columns: Sequence[str | int]) -> Opened | None:
    """None where the coreset has only positions, and they are not the names of the data."""
    if opened.names == columns:
        return opened.only(None)
    places = {name: position for position, name in enumerate(opened.names or ())}
    missing = [repr(column) for column in columns if str(column) not in places]
    if not missing:
        return opened.only(np.array([places[str(column)] for column in columns], np.int64))
    if isinstance(columns[0], int):
        return None
    raise ValueError(
        f"The coreset's columns {listing(missing)} are not in {opened.sources[0].label}, which has "
        f"{listing(map(repr, places))}. Rename them, or pass an array to match them by position."
    )


def _is_shuffled(labels: Sequence[str | int]) -> bool:
    """Whether these are the labels that unnamed columns have, 0, 1, 2..., in another order."""
    texts, numbers = list(map(str, labels)), list(map(str, range(len(labels))))
    return texts != numbers and set(texts) == set(numbers)
