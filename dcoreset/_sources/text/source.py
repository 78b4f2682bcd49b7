"""A table in text files. Its number of rows is known only once they are read."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, chain
from typing import Any, Self

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._blocks.views import Columns, stack
from dcoreset._sources.errors import changed, listing, refuse_columns
from dcoreset._sources.files.file import File, probes_of
from dcoreset._sources.notices import summed
from dcoreset._sources.options import Options
from dcoreset._sources.plan import Loaded
from dcoreset._sources.remote import at_once
from dcoreset._sources.source import Chunked, Graph, Piece, add_task, compute
from dcoreset._sources.text.cells import Kind, Notation, decoded, is_code, kind_of
from dcoreset._sources.text.layout import HEADER_FIX, Name
from dcoreset._sources.text.parsing import Parser
from dcoreset._sources.text.segments import SEGMENT_BYTES, Segment, TextFile, open_file
from dcoreset._system.extras import require

_SEGMENT_CELLS = 1 << 23  # where no size of leaves is given: 64 MiB as float64
_PARSING_COPIES = 4  # the text, Arrow's copy of it, its offsets, and the numbers
_LEFT_OUT = (Kind.TEXT, Kind.CODE, Kind.LABEL)
_FOLDER_NOTATION = Notation(".", grouped=False)


@dataclass(frozen=True, kw_only=True, eq=False)
class Text(Chunked):
    files: Sequence[TextFile]
    kinds: dict[Name, Kind]  # of all columns, in order
    wanted: Sequence[Name] = ()  # after `select`
    # `counted` fills these two once, for all the copies that `select` has made.
    segments: list[Segment] = field(default_factory=list)
    starts: list[int] = field(default_factory=list)

    def select(self, chosen: Ints | None) -> Self:
        names = list(self.kinds)
        wanted = names if chosen is None else [names[position] for position in chosen]
        text = [(str(name), Kind.TEXT.value) for name in wanted if self.kinds[name] is Kind.TEXT]
        refuse_columns(self.label, text)
        for one in self.files:
            if missing := set(wanted).difference(one.layout.places, _keys(one)):
                raise ValueError(
                    f"The file {one.file} lacks the columns {listing(sorted(map(repr, missing)))}, "
                    "which other files have. Move it away, or choose the columns that all files "
                    "share with columns= (--columns)."
                )
        return replace(self, chosen=chosen, wanted=wanted)

    def uncounted(self, leaf_rows: int) -> list[Piece]:
        room = min(SEGMENT_BYTES, leaf_rows * self.files[0].layout.mean_row)
        groups: list[list[Segment]] = []
        used = room
        for segment in (segment for one in self.files for segment in one.segments(leaf_rows)):
            if used + segment.n_bytes > room or not groups:  # small files share a leaf
                groups.append([])
                used = 0
            groups[-1].append(segment)
            used += segment.n_bytes
        return [self._piece(group, None) for group in groups]

    def counted(self) -> Self:
        if not self.starts:
            max_rows = max(1, _SEGMENT_CELLS // self.width)
            self.segments[:] = [part for one in self.files for part in one.segments(max_rows)]
            lengths = _run([partial(_count, segment) for segment in self.segments])
            self.starts[:] = accumulate(lengths, initial=0)
        return replace(self, n_rows=self.starts[-1])

    def offsets(self) -> Sequence[int]:
        return self.starts

    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        return self._piece(self.segments[first:last], self.starts[last] - self.starts[first])

    def whole_rows(self, rows: Ints) -> object:
        pandas = require("pandas", "dataframe", "Taking rows from text files")
        counted, names = self.counted(), list(self.kinds)
        numbers = np.searchsorted(counted.starts, rows, side="right") - 1
        segments = {i: counted.segments[i] for i in numbers.tolist()}
        picked = _run(
            [
                partial(_pick, one, rows[numbers == i] - counted.starts[i], names)
                for i, one in segments.items()
            ]
        )
        files = [segment.text for segment in segments.values()]
        columns = {
            name: _typed([part[i] for part in picked], files, name, self.kinds[name])
            for i, name in enumerate(names)
        }
        return pandas.DataFrame(columns, index=rows)

    def identity(self) -> Iterator[object]:
        yield from self.files

    def probes(self) -> list[Callable[[], None]]:
        return probes_of([one.file for one in self.files])

    def _piece(self, segments: Sequence[Segment], n_rows: int | None) -> Piece:
        n_bytes = _PARSING_COPIES * sum(segment.n_bytes for segment in segments)
        return Piece(partial(_read, segments, self.wanted, n_rows), (), n_bytes)


def open_text(label: str, files: Sequence[File], options: Options) -> Text:
    """Files that follow each other, with their columns matched by name."""
    label = f"the text data {label}"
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
    for key in dict.fromkeys(key for one in opened for key in _keys(one) if key not in kinds):
        kind = kind_of([_keys(one).get(key, b"") for one in opened])
        kinds[key] = Kind.INTEGER if kind is Kind.NUMBER else kind  # read as floats if need be
    return Text(
        label=label,
        n_rows=None,
        width=len(kinds),
        names=tuple(map(str, kinds)) if opened[0].layout.has_names else None,
        non_numeric={i: kind.value for i, kind in enumerate(kinds.values()) if kind in _LEFT_OUT},
        files=opened,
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


def _keys(one: TextFile) -> dict[Name, bytes]:
    """The columns that folders named key=value give, as cells."""
    keys = {key: value for key, value in one.file.partition if key not in one.layout.places}
    return {
        key: value.encode().replace(b"__HIVE_DEFAULT_PARTITION__", b"")
        for key, value in keys.items()
    }


def _run(calls: Sequence[Callable[[], object]]) -> list[Any]:
    graph: Graph = {}
    name = f"text-{uuid.uuid4().hex}"
    for number, call in enumerate(calls):
        add_task(graph, (name, number), call, ())
    return compute(graph, list(graph))


def _count(segment: Segment) -> int:
    return len(Parser(segment).cells([0])[0])


def _read(segments: Sequence[Segment], wanted: Sequence[Name], n_rows: int | None) -> Loaded:
    blocks, notices = [], []
    for segment in segments:
        parser, keys = Parser(segment), _keys(segment.text)
        stored = [name for name in wanted if name not in keys]
        floats, length = parser.numbers(stored)
        columns = dict(zip(stored, floats, strict=True))
        for key in keys.keys() & wanted:
            columns[key] = np.broadcast_to(_key_value(segment.text, key), length)
        blocks.append(Columns([columns[name] for name in wanted], length))
        notices.append(parser.notices())
    block = stack(blocks)
    if n_rows not in (None, block.shape[0]):
        raise changed(f"the file {segments[0].text.file}")
    return Loaded(block, notices=summed(notices))


def _key_value(one: TextFile, key: Name) -> float:
    import pyarrow

    cell = _keys(one)[key]
    numbers, _ = _FOLDER_NOTATION.numbers(pyarrow.array([cell]), kind_of([cell]))
    if numbers is None:
        refuse_columns(f"the file {one.file}", [(str(key), "text from a folder's name")])
    return float(numbers.to_numpy(zero_copy_only=False)[0])


def _pick(segment: Segment, rows: Ints, names: Sequence[Name]) -> list[list[bytes]]:
    """The cells of some rows of a segment, by column. They are empty if its file has none."""
    layout = segment.text.layout
    cells = {key: [cell] * len(rows) for key, cell in _keys(segment.text).items()}
    columns = Parser(segment).cells(list(layout.places.values()))
    for name, column in zip(layout.places, columns, strict=True):
        cells[name] = [c.removeprefix(b" " * layout.padded) for c in column.take(rows).to_pylist()]
    return [cells.get(name, [b""] * len(rows)) for name in names]


def _typed(parts: Sequence[list[bytes]], files: Sequence[TextFile], name: Name, kind: Kind) -> Any:
    """A column for pandas, from its cells in each file: numbers if none is harmed, else text."""
    notations = [_FOLDER_NOTATION if name in _keys(one) else one.layout.notation for one in files]
    if kind not in (Kind.TEXT, Kind.CODE) and not any(map(is_code, chain(*parts))):
        numbers = _as_numbers(list(zip(notations, parts, strict=True)), kind)
        if numbers is not None:
            return numbers
    labels = (f"the file {one.file}" for one in files)
    pairs = zip(labels, parts, strict=True)
    return [decoded(cell, label) or None for label, part in pairs for cell in part]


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
