"""The data and its weights as sources of the same rows, checked and with columns chosen."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np

from dcoreset._blocks.block import Block, Ints
from dcoreset._blocks.views import Reordered
from dcoreset._formats.dask.collection import with_lengths
from dcoreset._formats.dask.frame import DaskFrame
from dcoreset._formats.header import Header
from dcoreset._formats.source import Source, select_among
from dcoreset._io.errors import listing
from dcoreset._system.notices import warn
from dcoreset._table.empty import EmptyColumns, KnownEmpty, Mask
from dcoreset._table.request import Opened, open_request, open_weights
from dcoreset._table.row_labels import check_row_labels

_LEFTOVER_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0")
_LIKE_AN_ID = re.compile(r"(.*[_ .-])?(id|ID|Id)|.*[a-z](Id|ID)")


@dataclass(frozen=True)
class Arrangement:
    """Takes the columns that are read, which are in the sources' order, to those of the table."""

    order: Ints | None = None
    empty: EmptyColumns | None = None

    def __call__(self, block: Block) -> Block:
        if self.empty is not None:
            self.empty.confirm(block)
        return block if self.order is None else Reordered(block, self.order)


@dataclass(frozen=True)
class Inputs:
    """Sources side by side that are ready to be read, and their weights."""

    opened: Opened
    data: tuple[Source, ...]  # those that hold a chosen column
    weights: Source | None
    positions: Ints | None  # of the table's columns among those of `opened`; None for all
    arrangement: Arrangement

    @cached_property
    def header(self) -> Header:
        opened, recipe = self.opened, self.opened.recipe()
        if self.positions is not None and opened.names is None:
            recipe["width"] = opened.width  # without which the positions would mean little
        if self.arrangement.empty is not None:
            recipe["empty"] = self.arrangement.empty.labels.tolist()
        grid = [layout for source in self.data for layout in source.grid or ()]
        width = opened.width if self.positions is None else len(self.positions)
        return Header(width, opened.labels(self.positions), grid or None, recipe)

    @property
    def sources(self) -> tuple[Source, ...]:
        return self.data if self.weights is None else (*self.data, self.weights)

    @property
    def row_values(self) -> int:
        return sum(source.row_values for source in self.data)

    @property
    def row_bytes(self) -> int:
        if any(source.n_entries is not None for source in self.data):
            return 8 * self.row_values
        return self.header.width * max(source.value_bytes for source in self.data)

    @property
    def n_rows(self) -> int:
        n_rows = self.data[0].n_rows
        assert n_rows is not None, "lengths are computed first"
        return n_rows

    def with_lengths(self) -> "Inputs":
        """The same with every length known, which takes a pass over those that were not."""
        return self.with_sources(with_lengths([source.counted() for source in self.sources]))

    def with_sources(self, sources: Sequence[Source]) -> "Inputs":
        """The same with its sources, the weights last, replaced by ones that know more."""
        data = tuple(sources[: len(self.data)])
        weights = None if self.weights is None else sources[-1]
        _check_lengths(data, weights)
        return replace(self, data=data, weights=weights)

    def without(self, empty: Mask) -> "Inputs":
        """The same less those of the table's columns that are marked."""
        numbers = np.arange(len(empty))
        positions = numbers if self.positions is None else self.positions
        order = numbers if self.arrangement.order is None else self.arrangement.order
        labels = np.array(self.opened.labels(positions[empty]))
        arrangement = Arrangement(order[~empty], EmptyColumns(order[empty], labels))
        return replace(self, positions=positions[~empty], arrangement=arrangement)

    def require_rows(self) -> None:
        for source in self.data:
            if source.n_rows == 0:
                raise ValueError(f"There are no rows in {source.label}. Pass at least one row.")


def open_inputs(data: object, weights: object = None, columns: object = None) -> Inputs:
    """Open everything, and raise or warn of whatever its metadata shows to be wrong."""
    if isinstance(data, KnownEmpty):
        inputs = open_inputs(data.data, weights, columns)
        return inputs.without(np.arange(inputs.header.width)[::-1] < data.n_columns)
    if isinstance(weights, tuple) and all(isinstance(weight, Real) for weight in weights):
        weights = list(weights)
    opened = open_request(data).choose(columns)
    weighing = None if weights is None else open_weights(weights, opened.sources[0])
    inputs = _with_indexes(inputs_of(opened, weighing))
    warn_of_doubts(inputs)
    return inputs


def inputs_of(opened: Opened, weights: Source | None = None) -> Inputs:
    """Each source is told which of its columns to read. It reads them in its own order."""
    _check_lengths(opened.sources, weights)
    positions = increasing = opened.positions
    order = None
    if positions is not None and (np.diff(positions) < 0).any():
        increasing = np.sort(positions)
        order = np.searchsorted(increasing, positions)
    data = select_among(opened.sources, increasing)
    return Inputs(opened, data, weights, positions, Arrangement(order))


def _with_indexes(inputs: Inputs) -> Inputs:
    """Fetch the index of each Dask frame that meets one in memory, so that they can be compared."""
    sources = inputs.sources
    if not any(isinstance(one, DaskFrame) for one in sources) or all(
        one.row_index() is None for one in sources
    ):
        return inputs
    return inputs.with_sources(
        [one.indexed() if isinstance(one, DaskFrame) else one for one in sources]
    )


def warn_of_doubts(inputs: Inputs) -> None:
    """Say which row labels disagree, and which columns were left out or perhaps should be."""
    check_row_labels(inputs.sources)
    opened = inputs.opened
    used = list(map(str, inputs.header.columns or ())) if opened.names else []
    for name in filter(_LEFTOVER_INDEX.fullmatch, used if opened.chosen is None else ()):
        warn(
            f"The column {name!r} looks like a leftover pandas index, but is summarized like the "
            "others. Leave it out with columns= (--columns)."
        )
    if opened.left_out:
        ids = listing(map(repr, filter(_LIKE_AN_ID.fullmatch, used)))
        warn(
            f"Left out the columns that are not numbers: {opened.listed_left_out()}. "
            "Choose the others with columns= (--columns) to silence this."
            + (f" Used as numbers, though named like an ID: {ids}." if ids else "")
        )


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
