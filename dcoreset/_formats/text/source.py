"""A table in text files. Its number of rows is known only once they are read."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, chain
from typing import Any, Self

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._blocks.views import Columns, stack
from dcoreset._formats.dividing import bundled, divided
from dcoreset._formats.options import Options
from dcoreset._formats.plan import Loaded
from dcoreset._formats.schema import Column, Schema
from dcoreset._formats.source import Chunked, Graph, Piece
from dcoreset._formats.text.cells import Kind, Notation, decoded, is_code
from dcoreset._formats.text.layout import HEADER_FIX, Name
from dcoreset._formats.text.parsing import Parser
from dcoreset._formats.text.segments import SEGMENT_BYTES, Segment, TextFile, open_file
from dcoreset._io.discovery import Found
from dcoreset._io.errors import changed, refuse_columns
from dcoreset._io.file import require_columns
from dcoreset._io.keys import add_keys, is_text, key_number
from dcoreset._io.remote import at_once
from dcoreset._system.extras import require
from dcoreset._system.notices import summed

_SEGMENT_CELLS = 1 << 23  # where no size of leaves is given: 64 MiB as float64
_PARSING_COPIES = 4  # the text, Arrow's copy of it, its offsets, and the numbers
_LEFT_OUT = (Kind.TEXT, Kind.CODE, Kind.LABEL)


@dataclass(frozen=True, kw_only=True, eq=False)
class Text(Chunked):
    texts: Sequence[TextFile]
    kinds: dict[Name, Kind]  # of all columns, in order
    wanted: Sequence[Name] = ()  # after `select`
    # `counted` fills these two once, for all the copies that `select` has made.
    segments: list[Segment] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)

    def select(self, chosen: Ints | None, typed: Collection[int] = ()) -> Self:
        names = list(self.kinds)
        wanted = names if chosen is None else [names[position] for position in chosen]
        text = [(str(name), Kind.TEXT.value) for name in wanted if self.kinds[name] is Kind.TEXT]
        refuse_columns(self.label, text)
        for one in self.texts:
            require_columns(one.file, wanted, {*one.layout.places, *one.keys})
        return replace(self, chosen=chosen, typed=typed, wanted=wanted)

    def uncounted(self, leaf_rows: int, graph: Graph, *, alone: bool) -> list[Piece]:
        if not alone:
            return []
        room = min(SEGMENT_BYTES, leaf_rows * self.texts[0].layout.mean_row)
        segments = (segment for one in self.texts for segment in one.segments(leaf_rows))
        leaves = bundled(segments, lambda segment: segment.n_bytes, room)  # small files share one
        return [self._piece(leaf, None) for leaf in leaves]

    def counted(self, results: Sequence[Any] = ()) -> Self:
        if not self.starts:
            max_rows = max(1, _SEGMENT_CELLS // self.width)
            self.segments[:] = [part for one in self.texts for part in one.segments(max_rows)]
            lengths = _run([partial(_count, segment) for segment in self.segments])
            self.starts[:] = accumulate(lengths, initial=0)
        return replace(self, n_rows=self.starts[-1])

    def offsets(self) -> Sequence[int]:
        return self.starts

    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        return self._piece(self.segments[first:last], self.starts[last] - self.starts[first])

    def whole_rows(self, rows: Ints) -> object:
        pandas = require("pandas", "dataframe", "Taking rows from text files")
        counted = self.counted()
        parts = [(counted.segments[i], np.array(own)) for i, own in divided(rows, counted.starts)]
        names = list(dict.fromkeys(name for one in self.texts for name in one.layout.places))
        picked = _run([partial(_pick, *part, names) for part in parts])
        files = [segment.text for segment, _ in parts]
        columns = zip(names, zip(*picked, strict=True), strict=True)
        typed = {name: _typed(cells, files, self.kinds[name]) for name, cells in columns}
        frame = pandas.DataFrame(typed, index=rows)
        add_keys(frame, [one.keys for one in self.texts], [(s.text.keys, len(r)) for s, r in parts])
        return frame

    def identity(self) -> Iterator[object]:
        yield from self.texts

    def _piece(self, segments: Sequence[Segment], n_rows: int | None) -> Piece:
        n_bytes = _PARSING_COPIES * sum(segment.n_bytes for segment in segments)
        return Piece(partial(_read, segments, self.wanted, n_rows), (), n_bytes)


def open_text(found: Found, options: Options) -> Text:
    """Files that follow each other, with their columns matched by name."""
    label, files = f"the text data {found.label}", found.files
    require("pyarrow", "dataframe", "Reading text files")
    options.refuse(label, "sample_dims")
    _check(options)
    first = open_file(files[0], options)
    others = at_once(
        partial(open_file, options=options, like=first.layout if first else None), files[1:]
    )
    opened = [one for one in (first, *others) if one is not None]
    if not opened:
        raise ValueError(f"There are no rows in {label}. Pass at least one row.")
    kinds: dict[Name, Kind] = {}
    for one in opened:
        if one.layout.has_names != opened[0].layout.has_names:
            raise ValueError(
                f"Only one of the files {opened[0].file} and {one.file} has a line of names, so "
                "their columns cannot be matched. Give all files such a line, or none."
            )
        kinds |= {name: kind for name, kind in one.layout.kinds.items() if name not in kinds}
    for key in dict.fromkeys(key for one in opened for key in one.keys):
        has_text = any(is_text(one.keys.get(key)) for one in opened)
        kinds[key] = Kind.TEXT if has_text else kinds.get(key, Kind.NUMBER)
    stored = [
        Column(str(name), "text" if kind in _LEFT_OUT else "number", kind.value)
        for name, kind in kinds.items()
    ]
    return Text(
        label=label,
        n_rows=None,
        schema=Schema.of_frame(stored, named=opened[0].layout.has_names),
        files=[one.file for one in opened],
        texts=opened,
        kinds=kinds,
    )


def _check(options: Options) -> None:
    sep, row = options.sep, options.header_row
    if sep is not None and not (
        isinstance(sep, str) and len(sep.encode()) == 1 and sep not in '"\r\n'
    ):
        raise ValueError(f"sep={sep!r} is no separator. Give one character, such as ';' or '\\t'.")
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"decimal={options.decimal!r} is no decimal mark. Give '.' or ','.")
    if row is not None and not (isinstance(row, int | np.integer) and row >= 0):
        raise ValueError(f"header_row={row!r} is no line. {HEADER_FIX}")
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(
            f"encoding={options.encoding!r} is unknown. Give Python's name, such as 'cp1252'."
        ) from None


def _run(calls: Sequence[Callable[[], object]]) -> Sequence[Any]:
    from dask.base import compute
    from dask.delayed import delayed

    return list(compute(*(delayed(call)() for call in calls)))


def _count(segment: Segment) -> int:
    return len(Parser(segment).cells([0])[0])


def _read(segments: Sequence[Segment], wanted: Sequence[Name], n_rows: int | None) -> Loaded:
    blocks, notices = [], []
    for segment in segments:
        parser, keys = Parser(segment), segment.text.keys
        stored = [name for name in wanted if name not in keys]
        floats, length = parser.numbers(stored)
        columns = dict(zip(stored, floats, strict=True))
        for key in keys.keys() & wanted:
            columns[key] = np.broadcast_to(key_number(keys[key]), length)
        blocks.append(Columns([columns[name] for name in wanted], length))
        notices.append(parser.notices())
    block = stack(blocks)
    if n_rows not in (None, block.shape[0]):
        raise changed(f"the file {segments[0].text.file}")
    return Loaded(block, notices=summed(notices))


def _pick(segment: Segment, rows: Ints, names: Sequence[Name]) -> list[list[bytes]]:
    """The cells of some rows of a segment, by column. They are empty if its file has none."""
    layout, cells = segment.text.layout, {}
    columns = Parser(segment).cells(list(layout.places.values()))
    for name, column in zip(layout.places, columns, strict=True):
        cells[name] = [c.removeprefix(b" " * layout.padded) for c in column.take(rows).to_pylist()]
    return [cells.get(name, [b""] * len(rows)) for name in names]


def _typed(parts: Sequence[list[bytes]], files: Sequence[TextFile], kind: Kind) -> Any:
    """A column for pandas, from its cells in each file: numbers if none is harmed, else text."""
    pairs = list(zip(files, parts, strict=True))
    if kind not in (Kind.TEXT, Kind.CODE) and not any(map(is_code, chain(*parts))):
        numbers = _as_numbers([(one.layout.notation, cells) for one, cells in pairs], kind)
        if numbers is not None:
            return numbers
    return [decoded(cell, f"the file {one.file}") or None for one, cells in pairs for cell in cells]


def _as_numbers(parts: Sequence[tuple[Notation, list[bytes]]], kind: Kind) -> Any:
    import pandas
    import pyarrow

    arrays = [notation.numbers(pyarrow.array(cells), kind)[0] for notation, cells in parts]
    if any(array is None for array in arrays):
        return None
    floats = pyarrow.chunked_array(arrays).to_numpy()
    gaps = np.isnan(floats)
    if kind is Kind.TRUTH:
        return pandas.array(floats, "boolean") if gaps.any() else floats.astype(bool)
    whole = [notation.integer(cell) for notation, cells in parts for cell in cells]
    if kind is Kind.NUMBER or whole.count(None) > gaps.sum():
        return floats
    if (np.abs(floats[~gaps]) >= 2.0**63).any():
        return None  # a long ID, whose digits only text keeps
    return pandas.array(whole, "Int64") if gaps.any() else np.array(whole, np.int64)
