"""A choice of columns by booleans. A mask that has labels is matched by them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._sources.errors import listing
from dcoreset._sources.source import Source
from dcoreset._sources.table.arrangement import Mask


def is_mask(columns: Any) -> bool:
    if isinstance(columns, list) and columns and isinstance(columns[0], str | int):
        return set(map(type, columns)) <= {bool, np.bool_}
    try:
        return np.asarray(columns).dtype == np.bool_
    except ValueError:  # lists of unequal length
        return False


def masked_positions(mask: Any, names: Sequence[str] | None, sources: Sequence[Source]) -> Ints:
    """The columns that `mask` keeps. `names` are those of all `sources`, made distinct."""
    if (
        hasattr(mask, "dims")
        and len(sources) == 1
        and hasattr(layout := _layout(sources[0]), "dims")
    ):
        return _on_grid(mask, layout, sources[0].label)
    if hasattr(mask, "dims") and any(source.grid for source in sources):
        raise ValueError(
            "A mask with coordinates cannot be matched to a tuple. Give it to the part that it is "
            "about, as in (Table(part, columns=mask), other)."
        )
    if hasattr(mask, "dims") and mask.ndim == 1:
        mask = mask.to_series()
    values = np.ma.filled(mask if np.ma.isMaskedArray(mask) else np.asarray(mask), False)
    width = sum(source.width for source in sources)
    if hasattr(mask, "iloc") and mask.ndim == 1:
        values = _in_order(tuple(map(str, mask.index.tolist())), values, names, sources)
    if values.ndim > 1 and len(sources) == 1:
        maps = _maps(_layout(sources[0]))
        if all(one.shape[-values.ndim :] == values.shape for one in maps):
            values = np.concatenate([np.broadcast_to(values, one.shape).ravel() for one in maps])
    if values.shape != (width,):
        raise ValueError(
            f"columns is a mask of shape {values.shape}, but the data has {width} columns. Give "
            "it one value for each, or the shape of a row."
        )
    return np.flatnonzero(values)


def _layout(source: Source) -> Any:
    """Each column's position, on the source's own axes."""
    return source.unflatten(np.arange(source.width, dtype=np.float64))


def _maps(layout: Any) -> list[Any]:
    return list(layout.data_vars.values()) if hasattr(layout, "data_vars") else [layout]


def _in_order(
    labels: tuple[str, ...], values: Mask, names: Sequence[str] | None, sources: Sequence[Source]
) -> Mask:
    """The values of a Series in the columns' order, unless one side has only positions."""
    numbers = tuple(map(str, range(len(labels))))
    if names is None:
        return _by_name(labels, values, numbers, []) if set(labels) == set(numbers) else values
    if labels == sources[0].names or (labels == numbers and set(names).isdisjoint(labels)):
        return values
    return _by_name(labels, values, names, sources)


def _by_name(
    labels: Sequence[str], values: Mask, names: Sequence[str], sources: Sequence[Source]
) -> Mask:
    """The mask may be silent on columns that are not numbers, and on no others."""
    keeps = dict(zip(labels, values.tolist(), strict=True))
    if len(keeps) < len(labels):
        raise ValueError(
            "The mask given as columns repeats a label, so it cannot be matched by label. "
            "Pass mask.to_numpy() to match it by position."
        )
    numeric = (i not in source.non_numeric for source in sources for i in range(source.width))
    lacking = [
        name for name, used in zip(names, numeric, strict=False) if used and name not in keeps
    ]
    known = set(names)
    unknown = [label for label, keep in keeps.items() if keep and label not in known]
    if lacking or unknown:
        fault = "has no value for the columns" if lacking else "keeps columns that the data lacks:"
        raise ValueError(
            f"The mask given as columns {fault} {listing(map(repr, lacking or unknown))}. "
            "Give it the data's labels, or pass mask.to_numpy() to match it by position."
        )
    return np.array([keeps.get(name, False) for name in names])


def _on_grid(mask: Any, layout: Any, label: str) -> Ints:
    """`layout` is a DataArray or Dataset that holds each column's position at its coordinates."""
    import xarray

    if extra := set(mask.dims).difference(layout.dims):
        raise ValueError(
            f"The mask given as columns has the dimensions {sorted(map(str, extra))}, which the "
            f"columns of {label} lack: theirs are {list(layout.dims)}. Give it only those."
        )
    shared = [dim for dim in mask.dims if dim in mask.indexes and dim in layout.indexes]
    moved = {d: layout.indexes[d] for d in shared if not mask.indexes[d].equals(layout.indexes[d])}
    try:
        mask, layout = xarray.align(mask.sel(moved), layout, join="exact")
    except (KeyError, ValueError) as error:
        raise ValueError(
            f"The mask given as columns is not on the grid of {label} ({error}). Give it the "
            "data's coordinates, or pass mask.to_numpy() to match it by position."
        ) from None
    kept = []
    for variable in _maps(layout):
        if not set(mask.dims) <= set(variable.dims):
            if set(mask.dims).isdisjoint(variable.dims):  # the mask is not about this variable
                kept.append(variable.to_numpy().ravel())
                continue
            raise ValueError(
                f"The variable {variable.name!r} has only some of the dimensions {mask.dims} of "
                "the mask given as columns. Leave it out, or pass it as a part of a tuple."
            )
        spread = mask.broadcast_like(variable).transpose(*variable.dims)
        kept.append(variable.to_numpy()[spread.to_numpy()])
    return np.sort(np.concatenate(kept)).astype(np.int64)
