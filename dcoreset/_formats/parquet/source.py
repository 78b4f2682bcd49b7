"""Parquet files as one table. Their columns are matched by name, and a list is many columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from typing import TYPE_CHECKING, Self

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.views import stack
from dcoreset._formats.dividing import RowNumbers, divided
from dcoreset._formats.options import TEXT_OPTIONS, Options
from dcoreset._formats.parquet import frames
from dcoreset._formats.parquet.batches import BAND_BYTES, Run
from dcoreset._formats.parquet.footer import Column, Layout, read_layouts
from dcoreset._formats.parquet.numbers import HELD_BYTES, Wanted, read_block, usual_length
from dcoreset._formats.plan import Loaded
from dcoreset._formats.source import Chunked, Graph, Piece, label_texts
from dcoreset._io.discovery import Found
from dcoreset._io.errors import refuse_columns
from dcoreset._io.file import probes_of, read_each, require_columns
from dcoreset._io.keys import add_keys

if TYPE_CHECKING:
    import pandas as pd

# A leaf keeps some 50 bytes for each row, so a longer row group is cut, although each piece then
# has to decode the rows before it. An index of more rows is not read whole to match labels.
_MOST_ROWS = 1 << 22


@dataclass(frozen=True, kw_only=True, eq=False)
class Parquet(Chunked):
    layouts: Sequence[Layout]
    fields: Mapping[str, int | None]  # every column, with its length if it holds lists
    wanted: Sequence[Wanted] = ()  # after `select`

    by_position = True

    def select(self, chosen: Ints | None) -> Self:
        fields = list(self.fields.items())
        edges = list(accumulate((length or 1 for _, length in fields), initial=0))
        wanted = [
            Wanted(*fields[number], None if len(places) == fields[number][1] else np.array(places))
            for number, places in divided(range(self.width) if chosen is None else chosen, edges)
        ]
        columns = (column for layout in self.layouts for column in _checked(layout, wanted))
        value_bytes = max((column.value_bytes for column in columns), default=8)
        return replace(self, chosen=chosen, wanted=wanted, value_bytes=value_bytes)

    @cached_property
    def _origins(self) -> list[int]:
        """The first row of every file, and then `n_rows`."""
        return list(accumulate((sum(layout.lengths) for layout in self.layouts), initial=0))

    @cached_property
    def _offsets(self) -> list[int]:
        groups = (n_rows for layout in self.layouts for n_rows in layout.lengths)
        pieces = (min(n - done, _MOST_ROWS) for n in groups for done in range(0, n, _MOST_ROWS))
        return list(accumulate(pieces, initial=0))

    def offsets(self) -> Sequence[int]:
        return self._offsets

    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        rows, is_one_group = range(self._offsets[first], self._offsets[last]), last - first == 1
        decoded = self.value_bytes * len(rows) * self.n_columns
        held = min(decoded, HELD_BYTES) if is_one_group else decoded
        n_bytes = held + min(decoded, 3 * BAND_BYTES)  # Arrow holds a band in up to three forms
        return Piece(partial(_read, self._runs(rows), self.wanted, is_one_group), (), n_bytes)

    def _runs(self, rows: RowNumbers) -> list[Run]:
        return [
            Run(self.layouts[i].footer, self.layouts[i].keys, self._origins[i], own)
            for i, own in divided(rows, self._origins)
        ]

    def take(self, rows: Ints) -> Floats:
        return _read(self._runs(rows), self.wanted, may_spool=False).block.tile(0, len(rows))

    def whole_rows(self, rows: Ints) -> "pd.DataFrame":
        runs, index = self._runs(rows), frames.stored_index(self.layouts)
        stored = [self.layouts[number].stored for number, _ in divided(rows, self._origins)]
        frame = frames.read_frame(runs, stored, index)
        if not index:
            frame.index = frames.index_at(self.layouts, rows)
        add_keys(frame, [one.keys for one in self.layouts], [(r.keys, len(r.rows)) for r in runs])
        return frame

    def row_index(self) -> "pd.Index | None":
        n_rows = self._origins[-1]
        return self._labels(np.arange(n_rows)) if 0 < n_rows <= _MOST_ROWS else None

    def row_labels(self, rows: Ints) -> list[str] | None:
        labels = self._labels(rows) if len(rows) else None
        return None if labels is None else label_texts(labels, rows)

    def _labels(self, rows: Ints) -> "pd.Index | None":
        """The index at these rows, unless it would have to be downloaded."""
        if not any(layout.index for layout in self.layouts):
            return None
        if not (index := frames.stored_index(self.layouts)):
            return frames.index_at(self.layouts, rows)
        if not all(layout.footer.file.address.is_local for layout in self.layouts):
            return None
        runs = self._runs(rows)
        return frames.read_frame(runs, [()] * len(runs), index).index

    def identity(self) -> Iterator[object]:
        return ((layout.footer.file, layout.footer.checksum) for layout in self.layouts)

    def probes(self) -> list[Callable[[], None]]:
        return probes_of([layout.footer.file for layout in self.layouts])


def open_parquet(found: Found, options: Options) -> Parquet:
    label = f"the Parquet data {found.label}"
    if options.sample_dims not in ((0,), ("0",)):
        options.refuse(label, "sample_dims")
    options.refuse(label, *TEXT_OPTIONS)
    layouts = read_layouts(found.files)
    layouts = [one for one in layouts if sum(one.lengths)] or layouts  # empty ones may lack types
    stored = dict.fromkeys(name for layout in layouts for name in layout.stored)
    fields: dict[str, int | None] = {}
    names, non_numeric, groups = list[str](), {}, {}
    for name in stored | dict.fromkeys(key for layout in layouts for key in layout.keys):
        columns = [column for layout in layouts if (column := layout.column(name))]
        length = fields[name] = _list_length(layouts, name)
        if kind := _label_kind(columns, is_key=name not in stored):
            non_numeric[len(names)] = kind
        if length is not None:
            groups[name] = range(len(names), len(names) + length)
        names += [name] if length is None else [f"{name}[{place}]" for place in range(length)]
    return Parquet(
        label=label,
        n_rows=sum(sum(layout.lengths) for layout in layouts),
        width=len(names),
        names=tuple(names),
        non_numeric=non_numeric,
        groups=groups,
        layouts=layouts,
        fields=fields,
    )


def _list_length(layouts: Sequence[Layout], name: str) -> int | None:
    """The length that the lists of a column should have, by the first file that has any."""
    for layout in layouts:
        column, n_rows = layout.stored.get(name), sum(layout.lengths)
        if column is None or column.kind != "list" or not n_rows:
            continue
        if length := column.length or usual_length(Run(layout.footer, {}, 0, range(n_rows)), name):
            return length
    return None


def _label_kind(columns: Sequence[Column], *, is_key: bool) -> str | None:
    """What to call a column that is left out by default. Numbers in any file keep it in."""
    labels = [column.type_name for column in columns if column.kind == "label"]
    only_labels = all(column.kind in ("label", "null") for column in columns)
    return labels[0] if labels and (only_labels or is_key) else None


def _checked(layout: Layout, wanted: Sequence[Wanted]) -> list[Column]:
    """The wanted columns of one file, which must have them all, as numbers."""
    file, refused = layout.footer.file, []
    columns = {one.name: column for one in wanted if (column := layout.column(one.name))}
    require_columns(file, [one.name for one in wanted], columns)
    for one in wanted:
        column = columns[one.name]
        if column.kind == "number" and one.length:
            refused.append((one.name, f"{column.type_name}, but lists in other files"))
        elif column.kind not in ("null", "list" if one.length else "number"):
            refused.append((one.name, column.type_name))
    refuse_columns(f"the file {file}", refused)
    return list(columns.values())


def _read(runs: Sequence[Run], wanted: Sequence[Wanted], may_spool: bool) -> Loaded:
    read = partial(read_block, wanted=wanted, may_spool=may_spool)
    return Loaded(stack(read_each(read, runs, [run.footer.file for run in runs])))
