"""Which point of a grid each column is, in few enough words to be saved with a coreset.

Such columns have no names. Without this, a field whose latitudes run the other way would pass for
the same table.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from dcoreset._io.digest import digest
from dcoreset._system.notices import warn

if TYPE_CHECKING:
    import xarray as xr

_STEPS = 2**22  # coordinates agree if they do in about the digits of a float32


class Layout(TypedDict):
    """The columns of one variable. Dimensions of length 1 do not count."""

    name: str | None
    by_label: bool  # False for a lone array, whose columns the manual says are positions
    rows: list[str]  # the sample dimensions
    dims: list[str]
    labels: dict[str, str]  # a summary of each coordinate; an index goes by its axis number


Grid = list[Layout]


def layout_of(field: "xr.DataArray", sample_dims: Sequence[Hashable], by_label: bool) -> Layout:
    dims = [dim for dim in field.dims if dim not in sample_dims and field.sizes[dim] > 1]
    labels = {
        f"axis {i}": _summary(field[dim]) for i, dim in enumerate(dims) if dim in field.coords
    }
    for name, other in field.coords.items():  # such as the latitudes of a curved grid
        if set(other.dims) <= set(dims) and not set(other.dims) <= set(field.coords):
            labels[str(name)] = _summary(other.transpose(*dims, missing_dims="ignore"))
    name = None if field.name is None else str(field.name)
    return Layout(
        name=name,
        by_label=by_label,
        rows=list(map(str, sample_dims)),
        dims=list(map(str, dims)),
        labels=labels,
    )


def _summary(coordinate: "xr.DataArray") -> str:
    values = coordinate.to_numpy().ravel()
    if values.dtype.kind == "f" and not (np.isfinite(values) & (values == values.round())).all():
        values = np.nan_to_num(values.astype(np.float32))
        exact = np.rint(values / (np.abs(values).max() or 1) * _STEPS).astype(np.int64)
    elif values.dtype.kind in "biuf":
        values = exact = values.astype(np.int64)
    else:
        dated = values.dtype.kind in "mM"
        values = values.astype(f"{values.dtype.kind}8[us]") if dated else values
        exact = np.array(list(map(str, values)))
    return f"from {values[0]!s} to {values[-1]!s} #{digest([exact])[:12]}"


def require_same_grid(known: Grid | None, other: Grid | None, what: str) -> None:
    """Refuse `what`, whose grid is `other`, if its labels show that it has other columns.

    Between lone arrays it is a warning.
    """
    if not (known and other and (difference := _difference(known, other))):
        return
    message = (
        f"{what} is not on the grid of the data that it meets: {difference}. Give it the same "
        "variables, dimensions and coordinates in the same order (xarray's reindex_like and "
        "transpose), or pass plain arrays to pair the columns by position."
    )
    if any(layout["by_label"] for layout in known + other):
        raise ValueError(message)
    warn(f"{message} This time they were paired by position.")


def _difference(known: Grid, other: Grid) -> str | None:
    names, other_names = ([layout["name"] for layout in grid] for grid in (known, other))
    if names != other_names and min(len(known), len(other)) > 1 and all(names + other_names):
        return f"its variables are {other_names}, not {names}"
    if len(known) != len(other):
        return None
    for old, new in zip(known, other, strict=True):
        shared = set(old["dims"]) & set(new["dims"])
        turned = set(old["rows"]) & set(new["dims"]) and set(new["rows"]) & set(old["dims"])
        if turned or any(old["dims"].index(dim) != new["dims"].index(dim) for dim in shared):
            return f"its columns run along {new['dims']}, not {old['dims']}"
        for key in old["labels"] if len(old["dims"]) == len(new["dims"]) else ():
            was = old["labels"][key]
            now = new["labels"].get(key, was)
            if now.rpartition("#")[2] != was.rpartition("#")[2]:
                name = {f"axis {i}": dim for i, dim in enumerate(new["dims"])}.get(key, key)
                return f"its coordinate {name!r} runs {now}, not {was}"
    return None
