"""Find the columns of a coreset in other data: by name if both have names, else by position."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dcoreset._formats.header import Header, warn_if_shuffled
from dcoreset._io.errors import listing
from dcoreset._table.opened import Opened


def match_columns(opened: Opened, header: Header, *, is_source: bool) -> Opened:
    """`opened` with the columns of a coreset's header chosen, in the coreset's order.

    With `is_source`, unnamed columns are known to be in the order of the table that was summarized,
    and not already in that of the coreset.
    """
    columns, recipe = header.columns, header.recipe
    if columns and opened.names and (found := _by_name(opened, columns)):
        return found
    if found := _by_variable(opened, header):
        return found
    if columns and isinstance(columns[0], int):
        positions = np.array(columns, np.int64)
        is_source = is_source or opened.chosen is not None
        width = recipe.get("width", opened.width if is_source else header.width)
        if opened.width == width > positions.max() and (is_source or width > header.width):
            return opened.only(positions)
    count = opened.width if opened.positions is None else len(opened.positions)
    if count != header.width:
        chosen = f", chosen from {recipe['width']}" if "width" in recipe else ""
        labels = " and ".join(source.label for source in opened.sources)
        raise ValueError(
            f"There are {count} columns in {labels}, but the coreset has {header.width}{chosen}. "
            "Pass the same columns, or choose them with Table(columns=)."
        )
    if opened.chosen is None:
        warn_if_shuffled(columns or opened.names)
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


def _by_variable(opened: Opened, header: Header) -> Opened | None:
    """For a Dataset with more variables, or with another order, which Zarr does not keep."""
    source, names = opened.sources[0], [layout["name"] or "" for layout in header.grid or ()]
    layouts = {layout["name"]: layout for layout in source.schema.grid or ()}
    if opened.sources[1:] or opened.chosen is not None or not names or names == list(layouts):
        return None
    if len(set(names) & layouts.keys() & source.schema.spans.keys()) < len(names):
        return None
    positions = np.concatenate([source.schema.spans[name] for name in names])
    if len(positions) != header.recipe.get("width", header.width):
        return None
    source = replace(source, schema=replace(source.schema, grid=[layouts[name] for name in names]))
    chosen = positions[np.array(header.columns)] if header.columns else positions
    return replace(opened, sources=(source,)).only(chosen)
