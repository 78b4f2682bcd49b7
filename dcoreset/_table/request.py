"""Open what the user passed: one source, a tuple of them, or a Table that says how to read it."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._formats.header import Labels
from dcoreset._formats.options import Options
from dcoreset._formats.source import Source
from dcoreset._formats.xarray.rows import weights_by_label
from dcoreset._io.errors import listing
from dcoreset._table.columns import joint_names, positions_of
from dcoreset._table.detect import open_source

_MOST_ROWS = 10**12  # one column of as many is 8 TB
_MOST_COLUMNS = 2**26  # one row of as many is 512 MB


class Request:
    """A source with the user's choices, not yet opened. `Table` is its public form."""

    def __init__(self, source: object, columns: object, options: Options) -> None:
        self._source, self._columns, self._options = source, columns, options


@dataclass(frozen=True)
class Opened:
    """Sources side by side with all their columns, through which positions count on."""

    sources: tuple[Source, ...]
    options: tuple[Options, ...]  # of each source
    chosen: Ints | None = None  # as the user ordered them; None if no choice was made
    left_out: Mapping[int, str] = field(default_factory=dict)  # position: "text", "dates"...

    @property
    def width(self) -> int:
        return sum(source.width for source in self.sources)

    @cached_property
    def names(self) -> tuple[str, ...] | None:
        return joint_names(self.sources)

    @property
    def positions(self) -> Ints | None:
        """The columns to read; None for all."""
        if self.chosen is None and self.left_out:
            return np.delete(np.arange(self.width), list(self.left_out))
        return self.chosen

    def labels(self, positions: Ints | None) -> Labels:
        """What `Coreset.columns` calls these columns."""
        if positions is None:
            return self.names
        numbers = positions.tolist()
        return tuple(map(self.names.__getitem__, numbers) if self.names else numbers)

    def listed_left_out(self) -> str:
        labels = self.names or range(self.width)
        return listing(f"{labels[at]!r} ({kind})" for at, kind in sorted(self.left_out.items()))

    def only(self, positions: Ints | None) -> "Opened":
        """These columns, in place of any earlier choice."""
        return replace(self, chosen=positions, left_out={})

    def choose(self, columns: object) -> "Opened":
        """The same, with the user's argument `columns` applied."""
        if columns is None:
            return self
        positions = positions_of(columns, self.names, self.sources)
        if self.chosen is not None and not np.array_equal(self.chosen, positions):
            raise ValueError(
                "The Table has chosen its columns, and columns= chooses others. Choose them in "
                "one place."
            )
        return self.only(positions)

    def recipe(self) -> dict[str, Any]:
        """JSON values from which `as_summarized` opens the same sources in the same way."""
        parts = [options.recipe() for options in self.options]
        return parts[0] if all(part == parts[0] for part in parts) else {"parts": parts}


def open_request(data: object) -> Opened:
    """Open every source, and read its metadata only."""
    several = len(list(bare_sources(data))) > 1
    labels = (f"part {number} of the data" if several else "the data" for number in count())
    opened = _open(data, Options(), labels)
    if not opened.sources:
        raise ValueError("The data is an empty tuple, so it has no columns. Pass a table.")
    if not opened.width:
        label = opened.sources[0].label
        raise ValueError(f"There are no columns in {label}. Pass at least one column.")
    # Where no column is numeric none is left out, so that the reader refuses them by name.
    return opened.only(None) if len(opened.left_out) == opened.width else opened


def open_weights(weights: object, data: Source) -> Source:
    opened = _open(weights, Options(), ("the weights" for _ in count()))
    if len(opened.sources) == 1 and (aligned := weights_by_label(data, opened.sources[0])):
        return aligned.select(None)
    positions = opened.chosen
    n_columns = opened.width if positions is None else len(positions)
    if n_columns != 1 or len(opened.sources) != 1:
        label = opened.sources[0].label if opened.sources else "the weights"
        raise ValueError(
            f"Found {n_columns} columns in {label}, but weights are one number a row. Pass weights "
            "of shape (n_rows,) or (n_rows, 1), or choose one with Table(weights, columns=)."
        )
    return opened.sources[0].select(None if opened.width == 1 else positions)


def as_summarized(source: object, recipe: Mapping[str, Any], columns: Labels = None) -> Request:
    """`source`, to be read with a coreset's options, but for those that it gives itself."""
    if "parts" not in recipe:
        return Request(source, columns, replace(Options.from_recipe(recipe), drop_empty=False))
    parts = list(_requests(source, Options()))
    if len(parts) != len(recipe["parts"]):
        raise ValueError(
            f"The coreset was made from a tuple of {len(recipe['parts'])} parts, not "
            f"{len(parts)}. Pass the same tuple."
        )
    saved = zip(parts, recipe["parts"], strict=True)
    return Request(tuple(as_summarized(*pair) for pair in saved), columns, Options())


def bare_sources(data: object) -> Iterator[Any]:
    """The sources within tuples and Tables."""
    return (request._source for request in _requests(data, Options()))


def paths_in(data: object) -> Iterator[str]:
    for source in bare_sources(data):
        for item in source[:1] if isinstance(source, list) else [source]:
            if isinstance(item, str | os.PathLike):
                yield os.fspath(item)


def _requests(data: object, options: Options) -> Iterator[Request]:
    if isinstance(data, Request):
        yield from _requests(data._source, data._options.over(options))
    elif isinstance(data, tuple):
        for part in data:
            yield from _requests(part, options)
    else:
        yield Request(data, None, options)


def _open(data: object, options: Options, labels: Iterator[str]) -> Opened:
    if isinstance(data, Request):
        return _open(data._source, data._options.over(options), labels).choose(data._columns)
    if isinstance(data, tuple):
        return _beside([_open(part, options, labels) for part in data])
    source = open_source(data, next(labels), options)
    _check_size(source)
    return Opened((source,), (options,), None, source.non_numeric)


def _beside(parts: Sequence[Opened]) -> Opened:
    has_choice = any(part.chosen is not None for part in parts)
    chosen, left_out, first = [], dict[int, str](), 0
    for part in parts:
        if has_choice:
            positions = part.positions
            chosen.append(first + (np.arange(part.width) if positions is None else positions))
        left_out |= {first + position: kind for position, kind in part.left_out.items()}
        first += part.width
    return Opened(
        tuple(source for part in parts for source in part.sources),
        tuple(options for part in parts for options in part.options),
        np.concatenate(chosen) if has_choice else None,
        left_out,
    )


def _check_size(source: Source) -> None:
    sizes = ("rows", source.n_rows or 0, _MOST_ROWS), ("columns", source.width, _MOST_COLUMNS)
    for what, found, limit in sizes:
        if found > limit:
            raise ValueError(
                f"There are {found:,} {what} in {source.label}, and the limit is {limit:,}. "
                "Check its metadata; if that is right, summarize it in parts."
            )
