"""NumPy arrays, masked or not, and whatever converts to one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Index, Ints
from dcoreset._blocks.views import array_block
from dcoreset._formats.options import Options, samples_first
from dcoreset._formats.schema import Schema
from dcoreset._formats.source import InMemory
from dcoreset._io.errors import check_array


@dataclass(frozen=True, kw_only=True, eq=False)
class NumpyArray(InMemory):
    array: NDArray[np.generic]

    def cut(self, rows: Index) -> tuple[Callable[[Any], Block], object, int]:
        part = self.array[rows]
        return partial(array_block, chosen=self.chosen), part, part.nbytes

    def whole_rows(self, rows: Ints) -> object:
        return self.array[rows]


def open_array(data: object, label: str, options: Options | None = None) -> NumpyArray:
    options = options or Options()
    try:
        masked = isinstance(data, list) and np.ma.MaskedArray in set(map(type, data))
        array = np.ma.array(data) if masked else np.asanyarray(data)
    except ValueError as error:
        raise ValueError(
            f"Cannot make an array of {label} ({error}). Give every row the same length; "
            "to put tables side by side, pass a tuple instead of a list."
        ) from error
    if options.any_values and isinstance(data, list) and array.dtype.kind in "fU":
        array = np.array(data, object)  # NumPy would make text of NaN, or round a long integer
    check_array(label, array.shape, array.dtype, options.any_values)
    axes = options.sample_axes(label, array.ndim)
    array = samples_first(array, axes)
    shape = array.shape[1:]
    names = _names(data[0]) if isinstance(data, list) and data else ()
    if names and isinstance(data, list) and any(_names(row) != names for row in data):
        raise ValueError(f"The rows of {label} have different labels. Pass them as a DataFrame.")
    schema = Schema(
        math.prod(shape),
        names=names if names and shape == (len(names),) and axes == (0,) else None,
        row_shape=shape,
        value_bytes=8 if np.ma.isMaskedArray(array) else array.itemsize,
    )
    return NumpyArray(label=label, n_rows=len(array), schema=schema, array=array)


def _names(row: Any) -> tuple[str, ...]:
    """Those of a named tuple or a pandas Series, as `itertuples` and `iterrows` give rows."""
    labels = row.index if hasattr(row, "iloc") else getattr(row, "_fields", ())
    if isinstance(row, tuple) and any(label.startswith("_") for label in labels):
        return ()  # "_0" stands in for a name that is no identifier
    return tuple(labels) if all(isinstance(label, str) for label in labels) else ()
