"""NumPy arrays, masked or not, and whatever converts to one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, Ints
from dcoreset._blocks.views import array_block
from dcoreset._sources.digest import content
from dcoreset._sources.errors import check_array
from dcoreset._sources.options import Options, samples_first
from dcoreset._sources.source import InMemory


@dataclass(frozen=True, kw_only=True, eq=False)
class NumpyArray(InMemory):
    array: NDArray[np.generic]

    def block(self) -> Block:
        return array_block(self.array, self.chosen)

    def cut(self, start: int, stop: int) -> tuple[Callable[[Any], Block], object, int]:
        rows = self.array[start:stop]
        return partial(array_block, chosen=self.chosen), rows, rows.nbytes

    def whole_rows(self, rows: Ints) -> object:
        return self.array[rows]

    def identity(self) -> Iterator[object]:
        return content(self.block())


def open_array(data: object, label: str, options: Options | None = None) -> NumpyArray:
    try:
        masked = isinstance(data, list) and np.ma.MaskedArray in set(map(type, data))
        array = np.ma.array(data) if masked else np.asanyarray(data)
    except ValueError as error:
        raise ValueError(
            f"Cannot make an array of {label} ({error}). Give every row the same length; "
            "to put tables side by side, pass a tuple instead of a list."
        ) from error
    check_array(label, array.shape, array.dtype)
    if options is not None:
        array = samples_first(array, options.sample_axes(label, array.ndim))
    shape = array.shape[1:]
    source = NumpyArray(
        label=label, n_rows=len(array), width=math.prod(shape), row_shape=shape, array=array
    )
    if not (isinstance(data, list) and data and shape == (len(names := _names(data[0])),)):
        return source
    if any(_names(row) != names for row in data):
        raise ValueError(f"The rows of {label} have different labels. Pass them as a DataFrame.")
    return replace(source, names=names or None)


def _names(row: Any) -> tuple[str, ...]:
    """Those of a named tuple or a pandas Series, as `itertuples` and `iterrows` give rows."""
    labels = row.index if hasattr(row, "iloc") else getattr(row, "_fields", ())
    return tuple(labels) if all(isinstance(label, str) for label in labels) else ()
