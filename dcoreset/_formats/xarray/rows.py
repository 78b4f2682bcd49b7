"""Where the rows of two xarray sources meet: weights, and the parts of a tuple."""

from collections.abc import Sequence
from itertools import permutations

from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._formats.xarray.data import Gridded, open_xarray


def weights_by_label(data: Source, weights: Source) -> Source | None:
    """Weights along some or all sample dimensions, such as cos(latitude), as one for each row.

    None if they are of another kind, and so go by position.
    """
    if not (isinstance(data, Gridded) and isinstance(weights, Gridded)) or weights.fields[1:]:
        return None
    import xarray as xr

    field, sizes = weights.fields[0], {dim: data.data.sizes[dim] for dim in data.sample_dims}
    if not set(field.dims) <= set(sizes):
        return None
    for dim in field.dims:
        ours, theirs = data.data.indexes.get(dim), field.indexes.get(dim)
        if ours is None or theirs is None or ours.equals(theirs):
            continue
        if theirs.is_unique and ((at := theirs.get_indexer(ours)) >= 0).all():
            field = field.isel({dim: at})
        elif data.by_label:
            raise ValueError(
                f"The coordinate {dim!r} of {weights.label} does not hold each label of "
                f"{data.label} once. Give the weights the data's coordinates, or none."
            )
        else:
            return None
    if any(size != sizes[dim] for dim, size in field.sizes.items()):
        return None
    spread = xr.DataArray(field.variable.set_dims(sizes))
    return open_xarray(spread, weights.label, Options(sample_dims=tuple(range(len(sizes)))))


def require_same_sample_dims(sources: Sequence[Source]) -> None:
    """Refuse a transposed part, which has the right number of rows if the grid is square."""
    for one, other in permutations([part for part in sources if isinstance(part, Gridded)], 2):
        ours, theirs = one.sample_dims, other.sample_dims
        if ours != theirs and set(ours) <= {dim for field in other.fields for dim in field.dims}:
            if all(str(dim).startswith("dim_") for dim in ours):  # xarray made these names up
                continue
            raise ValueError(
                f"The rows of {one.label} run along {ours}, and those of {other.label} along "
                f"{theirs}. Transpose one, or name the rows with Table(..., sample_dims=)."
            )
