"""A choice of columns by booleans. A mask that has labels is matched by them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._formats.source import Source
from dcoreset._io.errors import listing

if TYPE_CHECKING:
    import xarray as xr


def is_mask(columns: Any) -> bool:
    if hasattr(columns, "data_vars"):  # a Dataset, with a mask for each variable
        return True
    values = list(columns.values()) if isinstance(columns, Mapping) else columns
    if isinstance(values, list) and values and isinstance(values[0], str | int):
        return set(map(type, values)) <= {bool, np.bool_}
    try:
        return np.asarray(values).dtype == np.bool_
    except ValueError:  # lists of unequal length
        return False


def masked_positions(mask: Any, names: Sequence[str] | None, sources: Sequence[Source]) -> Ints:
    """The columns that `mask` keeps. `names` are those of all `sources`, made distinct."""
    if hasattr(mask, "dims"):
        if len(sources) == 1 and hasattr((maps := _position_maps(sources[0]))[0], "dims"):
            return _on_grid(mask, maps, sources[0].label)
        if hasattr(mask, "data_vars") or any(source.grid for source in sources):
            raise ValueError(
                "A mask with coordinates cannot be matched to a tuple, or a Dataset to other data. "
                "Give it to the part that it is about, as in (Table(part, columns=mask), other)."
            )
        mask = mask.to_series() if mask.ndim == 1 else mask
    if isinstance(mask, Mapping) or (hasattr(mask, "iloc") and mask.ndim == 1):
        mask = _in_column_order(mask, names, sources)
    values = np.ma.filled(mask, False).astype(bool)
    if values.ndim > 1 and len(sources) == 1:
        maps = _position_maps(sources[0])
        if all(one.shape[-values.ndim :] == values.shape for one in maps):
            values = np.concatenate([np.broadcast_to(values, one.shape).ravel() for one in maps])
    width = sum(source.width for source in sources)
    if values.shape != (width,):
        raise ValueError(
            f"columns is a mask of shape {values.shape}, but the data has {width} columns. Give "
            "it one value for each, or the shape of a row."
        )
    return np.flatnonzero(values)


def _position_maps(source: Source) -> list[Any]:
    """For each variable of the source, its columns' positions on its own axes."""
    positions: Any = source.unflatten(np.arange(source.width, dtype=np.float64))
    return list(positions.data_vars.values()) if hasattr(positions, "data_vars") else [positions]


def _in_column_order(
    mask: Any, names: Sequence[str] | None, sources: Sequence[Source]
) -> list[bool]:
    """The values of a Series or dict, matched by label unless one side has only positions."""
    labels = tuple(str(label) for label, _ in mask.items())
    values = [bool(value) for _, value in mask.items()]
    numbers = tuple(map(str, range(len(labels))))
    if names is None:
        if set(labels) != set(numbers):
            return values
        names = numbers
    elif labels == sources[0].names or (labels == numbers and set(names).isdisjoint(labels)):
        return values
    keeps = dict(zip(labels, values, strict=True))
    numeric = (i not in source.non_numeric for source in sources for i in range(source.width))
    needed = [name for name, is_numeric in zip(names, numeric, strict=False) if is_numeric]
    if len(keeps) < len(labels):
        fault = "repeats a label"
    elif lacking := [repr(name) for name in needed if name not in keeps]:
        fault = f"has no value for the columns {listing(lacking)}"
    elif unknown := {label for label in labels if keeps[label]}.difference(names):
        fault = f"keeps columns that the data lacks: {listing(map(repr, sorted(unknown)))}"
    else:
        return [keeps.get(name, False) for name in names]
    raise _unmatched(fault)


def _on_grid(mask: "xr.DataArray | xr.Dataset", maps: "Sequence[xr.DataArray]", label: str) -> Ints:
    """A DataArray leaves alone the variables that have none of its dimensions, unless all do."""
    is_about = [not set(mask.dims).isdisjoint(one.dims) for one in maps]
    if hasattr(mask, "data_vars") or not any(is_about):
        is_about = [True] * len(maps)
    kept = [
        _kept(mask, one, label) if masked else one.to_numpy().ravel()
        for one, masked in zip(maps, is_about, strict=True)
    ]
    return np.sort(np.concatenate(kept)).astype(np.int64)


def _kept(mask: "xr.DataArray | xr.Dataset", positions: "xr.DataArray", label: str) -> Any:
    """Of one variable's `positions`, a DataArray, those where an xarray mask is true."""
    import xarray

    if hasattr(mask, "data_vars"):
        if positions.name not in mask.data_vars:
            raise _unmatched(f"has no variable {positions.name!r}")
        mask = mask[positions.name]
    if mask.dtype != np.bool_:
        raise TypeError(f"The mask given as columns holds {mask.dtype} values, not booleans.")
    if extra := set(mask.dims).difference(positions.dims):
        raise ValueError(
            f"The mask given as columns has the dimensions {sorted(map(str, extra))}, which the "
            f"columns of {label} lack: those of {positions.name or 'its array'} are "
            f"{list(positions.dims)}. Give it only those, or give a Dataset of masks."
        )
    shared = {dim: index for dim, index in positions.indexes.items() if dim in mask.indexes}
    moved = {dim: index for dim, index in shared.items() if not index.equals(mask.indexes[dim])}
    try:
        mask, positions = xarray.align(mask.sel(moved), positions, join="exact")
    except (KeyError, ValueError) as error:
        raise _unmatched(f"is not on the grid of {label} ({error})") from None
    spread = mask.broadcast_like(positions).transpose(*positions.dims)
    return positions.to_numpy()[spread.to_numpy()]


def _unmatched(fault: str) -> ValueError:
    return ValueError(
        f"The mask given as columns {fault}. Give it the data's labels, or pass an array to match "
        "it by position."
    )
