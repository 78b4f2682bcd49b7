"""The data and its weights as sources of the same rows, checked and with columns chosen."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._sources.dask.collection import with_lengths
from dcoreset._sources.detect import open_source
from dcoreset._sources.labelled.grid import Grid
from dcoreset._sources.options import Options
from dcoreset._sources.source import Source
from dcoreset._sources.table import Table
from dcoreset._sources.table.columns import joint_names, positions_of


@dataclass(frozen=True)
class Inputs:
    """Sources side by side, and their weights."""

    data: tuple[Source, ...]
    weights: Source | None
    order: Ints | None  # takes the sources' columns to the order that the user asked for
    columns: tuple[str | int, ...] | None

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.data if self.weights is None else (*self.data, self.weights)

    @property
    def n_columns(self) -> int:
        return sum(source.n_columns for source in self.data)

    @property
    def row_values(self) -> int:
        return sum(source.row_values for source in self.data)

    @property
    def grid(self) -> Grid | None:
        return [layout for source in self.data for layout in source.grid or ()] or None

    @property
    def n_rows(self) -> int:
        n_rows = self.data[0].n_rows
        assert n_rows is not None, "lengths are computed first"
        return n_rows

    def with_lengths(self) -> "Inputs":
        """The same with every length known, which takes a pass over those that were not."""
        sources = with_lengths([source.counted() for source in self.sources])
        data = tuple(sources[: len(self.data)])
        weights = None if self.weights is None else sources[-1]
        _check_lengths(data, weights)
        return replace(self, data=data, weights=weights)

    def require_rows(self) -> None:
        for source in self.data:
            if source.n_rows == 0:
                raise ValueError(f"There are no rows in {source.label}. Pass at least one row.")


def open_inputs(data: object, weights: object = None, columns: object = None) -> Inputs:
    """Open everything, and raise whatever its metadata shows to be wrong."""
    options = Options()
    if isinstance(data, Table):
        options, columns = data._options, data._columns or columns
        data = data._source
    parts = list(_flatten(data))
    if not parts:
        raise ValueError("The data is an empty tuple, so it has no columns. Pass a table.")
    sources = tuple(
        open_source(part, "the data" if len(parts) == 1 else f"part {number} of the data", options)
        for number, part in enumerate(parts)
    )
    width = sum(source.width for source in sources)
    if width == 0:
        raise ValueError(f"There are no columns in {sources[0].label}. Pass at least one column.")
    weight_source = None if weights is None else _open_weights(weights)
    _check_lengths(sources, weight_source)

    names = joint_names(sources)
    if columns is None and any(source.non_numeric for source in sources):
        numeric = [i not in one.non_numeric for one in sources for i in range(one.width)]
        columns = np.flatnonzero(numeric) if any(numeric) else None
        if columns is not None and names is not None:
            left = [repr(name) for name, kept in zip(names, numeric, strict=True) if not kept]
            warnings.warn(f"Left out the columns that are not numbers: {left}.", stacklevel=2)
    if columns is None:
        kept = tuple(source.select(None) for source in sources if source.width)
        return Inputs(kept, weight_source, None, names)
    positions = positions_of(columns, names, width)
    increasing = np.sort(positions)
    order = None if positions == increasing.tolist() else np.searchsorted(increasing, positions)
    labels = tuple(names[position] if names else position for position in positions)
    return Inputs(tuple(_select(sources, increasing)), weight_source, order, labels)


def _flatten(data: object) -> Iterator[object]:
    if isinstance(data, tuple):
        for part in data:
            yield from _flatten(part)
    else:
        yield data


def _select(sources: tuple[Source, ...], positions: Ints) -> Iterator[Source]:
    first = 0
    for source in sources:
        chosen = positions[(positions >= first) & (positions < first + source.width)] - first
        if len(chosen):
            yield source.select(None if len(chosen) == source.width else chosen)
        first += source.width


def _open_weights(weights: object) -> Source:
    if isinstance(weights, tuple) and all(isinstance(weight, Real) for weight in weights):
        weights = list(weights)
    source = open_source(weights, "the weights", Options())
    if source.width != 1:
        raise ValueError(
            f"Found {source.width} columns in {source.label}, but weights are one number a row. "
            "Pass weights of shape (n_rows,) or (n_rows, 1)."
        )
    return source.select(None)


def _check_lengths(data: tuple[Source, ...], weights: Source | None) -> None:
    known = [source for source in data if source.n_rows is not None]
    for source in known[1:]:
        if source.n_rows != known[0].n_rows:
            raise ValueError(
                f"There are {known[0].n_rows} rows in {known[0].label} but {source.n_rows} in "
                f"{source.label}. The parts of a tuple stand side by side: give them the same rows."
            )
    if known and weights is not None and weights.n_rows not in (None, known[0].n_rows):
        raise ValueError(
            f"There are {weights.n_rows} weights for the {known[0].n_rows} rows of "
            f"{known[0].label}. Pass one weight for each row."
        )
