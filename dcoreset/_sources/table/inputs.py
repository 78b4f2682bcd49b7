"""The data and its weights as sources of the same rows, checked and with columns chosen."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._sources.dask.collection import with_lengths
from dcoreset._sources.dask.frame import DaskFrame
from dcoreset._sources.errors import listing
from dcoreset._sources.labelled.grid import Grid
from dcoreset._sources.labelled.rows import require_same_sample_dims
from dcoreset._sources.notices import warn
from dcoreset._sources.source import Source, select_among
from dcoreset._sources.table.alignment import check_row_labels
from dcoreset._sources.table.arrangement import Arrangement, Mask
from dcoreset._sources.table.columns import Labels
from dcoreset._sources.table.request import Opened, open_request, open_weights

_LIKE_AN_ID = re.compile(r"(.*[_ .-])?(id|ID|Id)|.*[a-z](Id|ID)")


@dataclass(frozen=True)
class Inputs:
    """Sources side by side, and their weights."""

    opened: Opened
    data: tuple[Source, ...]  # those that hold a chosen column
    weights: Source | None
    positions: Ints | None  # of the table's columns among those of `opened`; None for all
    arrangement: Arrangement = field(default_factory=Arrangement)

    @property
    def columns(self) -> Labels:
        return self.opened.labels(self.positions)

    @property
    def recipe(self) -> dict[str, Any]:
        """How the sources were read. Positions mean little without the width that they are in."""
        by_position = self.positions is not None and self.opened.names is None
        return self.opened.recipe() | ({"width": self.opened.width} if by_position else {})

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.data if self.weights is None else (*self.data, self.weights)

    @property
    def n_columns(self) -> int:
        return self.opened.width if self.positions is None else len(self.positions)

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
        return self.reading(with_lengths([source.counted() for source in self.sources]))

    def reading(self, sources: Sequence[Source]) -> "Inputs":
        """The same with its sources, the weights last, replaced by ones that know more."""
        data = tuple(sources[: len(self.data)])
        weights = None if self.weights is None else sources[-1]
        _check_lengths(data, weights)
        return replace(self, data=data, weights=weights)

    def without(self, empty: Mask) -> "Inputs":
        """The same less those of the table's columns that are marked."""
        numbers = np.arange(self.n_columns)
        positions = numbers if self.positions is None else self.positions
        order = numbers if self.arrangement.order is None else self.arrangement.order
        labels = np.array(self.opened.labels(positions[empty]))
        arrangement = Arrangement(order[~empty], order[empty], labels)
        return replace(self, positions=positions[~empty], arrangement=arrangement)

    def require_rows(self) -> None:
        for source in self.data:
            if source.n_rows == 0:
                raise ValueError(f"There are no rows in {source.label}. Pass at least one row.")


def open_inputs(data: object, weights: object = None, columns: object = None) -> Inputs:
    """Open everything, and raise or warn of whatever its metadata shows to be wrong."""
    if isinstance(weights, tuple) and all(isinstance(weight, Real) for weight in weights):
        weights = list(weights)
    opened = open_request(data).choose(columns)
    inputs = inputs_of(
        opened, None if weights is None else open_weights(weights, opened.sources[0])
    )
    inputs = _with_indexes(inputs)
    warn_of_doubts(inputs)
    return inputs


def inputs_of(opened: Opened, weights: Source | None = None) -> Inputs:
    _check_lengths(opened.sources, weights)
    positions = opened.positions
    if positions is None:
        kept = select_among(opened.sources, None)
        return Inputs(opened, kept, weights, None)
    increasing = np.sort(positions)
    in_order = np.array_equal(positions, increasing)
    order = None if in_order else np.searchsorted(increasing, positions)
    kept = select_among(opened.sources, increasing)
    return Inputs(opened, kept, weights, positions, Arrangement(order))


def _with_indexes(inputs: Inputs) -> Inputs:
    """Fetch the index of each Dask frame that meets one in memory, so that they can be compared."""
    sources = inputs.sources
    if not any(isinstance(one, DaskFrame) for one in sources) or all(
        one.row_index() is None for one in sources
    ):
        return inputs
    return inputs.reading([one.indexed() if isinstance(one, DaskFrame) else one for one in sources])


def warn_of_doubts(inputs: Inputs) -> None:
    """Say what was left out, and which row labels disagree."""
    require_same_sample_dims(inputs.sources)
    check_row_labels(inputs.sources)
    if not inputs.opened.left_out:
        return
    message = (
        f"Left out the columns that are not numbers: {left_out_of(inputs.opened)}. "
        "Choose the others with columns= (--columns) to silence this."
    )
    if ids := [repr(name) for name in inputs.columns or () if _LIKE_AN_ID.fullmatch(str(name))]:
        message += f" Used as numbers, though named like an ID: {listing(ids)}."
    warn(message)


def left_out_of(opened: Opened) -> str:
    """The names and kinds of the columns that were left out for not being numbers."""
    kinds, first = dict[int, str](), 0
    for source in opened.sources:
        kinds |= {first + position: kind for position, kind in source.non_numeric.items()}
        first += source.width
    labels = opened.names or range(opened.width)
    return listing(f"{labels[position]!r} ({kinds[position]})" for position in opened.left_out)


def _check_lengths(data: Sequence[Source], weights: Source | None) -> None:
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
