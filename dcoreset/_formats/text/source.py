"""A table in text files. Only a survey of all rows tells their number and the columns' types."""

import uuid
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import accumulate
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from dcoreset._blocks.block import Ints
from dcoreset._blocks.records import Records
from dcoreset._blocks.views import stack
from dcoreset._formats.dividing import bundled, divided
from dcoreset._formats.plan import Graph, Loaded, Piece, add_task, compute
from dcoreset._formats.schema import Wanted, block_of, require_readable
from dcoreset._formats.source import Chunked
from dcoreset._formats.text.cells import Kind, Notation
from dcoreset._formats.text.columns import TYPES
from dcoreset._formats.text.layout import Name
from dcoreset._formats.text.parsing import GUESSES, Parser, Types
from dcoreset._formats.text.segments import SEGMENT_BYTES, Segment, TextFile
from dcoreset._io.errors import changed
from dcoreset._io.file import require_columns
from dcoreset._io.keys import key_column, key_types
from dcoreset._system.extras import require
from dcoreset._system.notices import Notice, summed, warn, warn_of

T = TypeVar("T")
Kinds = Mapping[Name, Kind]

_SEGMENT_CELLS = 1 << 23  # where no size of leaves is given: 64 MiB as float64
_PARSING_COPIES = 4  # the text, Arrow's copy of it, its offsets, and the numbers
_PLAIN = pa.int64(), pa.uint64(), pa.float64(), pa.bool_()  # the types that whole rows keep
_AS_TEXT = Kind.TEXT, Kind.CODE


class Survey(NamedTuple):
    segments: list[Segment]
    starts: list[int]  # the first row of each segment, and then the number of rows
    types: Types  # the narrowest that hold every cell of every file
    strays: dict[Name, str]  # where a word stands among a column's numbers


@dataclass(frozen=True, kw_only=True, eq=False)
class Text(Chunked):
    texts: tuple[TextFile, ...]
    kinds: Kinds  # of all columns, in order
    survey: Survey | None = None

    def select(self, chosen: Ints | None, typed: Collection[int] = ()) -> Self:
        wanted, names = self.schema.wanted(chosen, typed), list(self.kinds)
        require_readable(self.label, wanted)
        for one in self.texts:
            present = {*one.layout.places, *one.keys}
            require_columns(one.file, [names[column.position] for column in wanted], present)
        # Keys beside numbers spare the survey: their types are guessed, and checked in each leaf.
        if not all(column.typed for column in wanted):
            return replace(self, chosen=chosen, typed=typed)
        survey = self._surveyed()
        for name in (names[column.position] for column in wanted):
            is_mixed = survey.types[name] == pa.string() and self.kinds[name] not in _AS_TEXT
            if is_mixed and (self.kinds[name] is not Kind.INTEGER or name in survey.strays):
                warn(
                    f"The column {name!r} of {self.label} holds {self.kinds[name]} and other "
                    f"cells, so it is read as text.{survey.strays.get(name, '')} Correct or empty "
                    "those cells, or name the decimal mark with decimal= (--decimal)."
                )
        return replace(self, chosen=chosen, typed=typed, survey=survey)

    def uncounted(self, leaf_rows: int, graph: Graph, *, alone: bool) -> list[Piece]:
        room = min(SEGMENT_BYTES, leaf_rows * self.texts[0].layout.mean_row)
        segments = (segment for one in self.texts for segment in one.segments(leaf_rows))
        leaves = bundled(segments, lambda segment: segment.n_bytes, room)  # small files share one
        return [self._piece(leaf, None) for leaf in leaves] if alone else []

    def counted(self, results: Sequence[Any]) -> Self:
        survey = self._surveyed()
        return replace(self, n_rows=survey.starts[-1], survey=survey)

    def offsets(self) -> Sequence[int]:
        return self._surveyed().starts

    def chunks(self, first: int, last: int, graph: Graph) -> Piece:
        segments, starts, *_ = self._surveyed()
        return self._piece(segments[first:last], starts[last] - starts[first])

    def whole_rows(self, rows: Ints) -> object:
        require("pandas", "dataframe", "Taking rows from text files")
        frame = Records(self.whole_table(rows, as_written=False)).to_pandas()
        return frame.set_axis(list(self.kinds), axis=1).set_axis(rows)

    def whole_table(self, rows: Ints, *, as_written: bool) -> pa.Table:
        """Times stay as they were written, since a type would lose their zones and their form."""
        survey = self._surveyed()
        is_plain = all(one.layout.notation == Notation(".") for one in self.texts)
        kept = () if as_written and is_plain else _PLAIN[:-1] if as_written else _PLAIN
        types = {name: one if one in kept else pa.string() for name, one in survey.types.items()}
        parts = ((survey.segments[i], np.array(own)) for i, own in divided(rows, survey.starts))
        picked = _run([partial(_pick, segment, own, types) for segment, own in parts])
        warn_of(summed(notices for _, notices in picked))
        return pa.concat_tables([table for table, _ in picked])

    def identity(self) -> Iterator[object]:
        yield from self.texts

    def _surveyed(self) -> Survey:
        return self.survey or _survey(self.texts, tuple(self.kinds.items()))

    def _piece(self, segments: Sequence[Segment], n_rows: int | None) -> Piece:
        n_bytes = _PARSING_COPIES * sum(segment.n_bytes for segment in segments)
        return Piece(partial(self._reader, segments, n_rows), (), n_bytes)

    @cached_property
    def _reader(self) -> "_Reader":
        names, keys = list(self.kinds), _key_types(self.texts)
        wanted = {names[one.position]: one for one in self.schema.wanted(self.chosen, self.typed)}
        guessed = {name: GUESSES[self.kinds[name]] for name in wanted} | keys
        types = self.survey.types if self.survey else guessed
        return _Reader(wanted, self.kinds, types, surveyed=self.survey is not None)


@dataclass(frozen=True)
class _Reader:
    """What a worker needs to read leaves."""

    wanted: Mapping[Name, Wanted]
    kinds: Kinds
    types: Types
    surveyed: bool  # or else `types` are guessed

    def __call__(self, segments: Sequence[Segment], n_rows: int | None) -> Loaded:
        blocks, notices = [], []
        for segment in segments:
            parser, keys, own = Parser(segment), segment.text.keys, segment.text.layout.kinds
            stored = [name for name in self.wanted if name not in keys]
            types = {name: self.types[name] for name in stored if self.wanted[name].typed}
            as_numbers = {
                name: self.kinds[name] if own[name] is Kind.EMPTY else own[name]
                for name in stored
                if name not in types
            }
            table = parser.table(as_numbers, types, surveyed=self.surveyed)
            for key in keys.keys() & self.wanted.keys():
                kind = str(self.types[key]) if self.wanted[key].typed else "double"
                table[key] = key_column(keys[key], kind, parser.n_rows)
            columns = [
                table[name] if one.typed else table[name].cast("float64")
                for name, one in self.wanted.items()
            ]
            blocks.append(block_of(columns, list(self.wanted.values())))
            notices.append(parser.notices)
        block = stack(blocks)
        if n_rows not in (None, block.shape[0]):
            raise changed(f"the file {segments[0].text.file}")
        return Loaded(block, notices=summed(notices))


def settled_kinds(texts: tuple[TextFile, ...], kinds: Kinds) -> Kinds:
    """What all rows show these columns to hold."""
    by_type = {one: kind for kind, one in GUESSES.items()} | {pa.string(): Kind.TEXT}
    types = _survey(texts, tuple(kinds.items())).types
    return {n: by_type.get(t, Kind.NUMBER if t in _PLAIN else Kind.TIME) for n, t in types.items()}


@lru_cache(8)  # so that taking the rows after a run needs no second survey
def _survey(texts: tuple[TextFile, ...], columns: tuple[tuple[Name, Kind], ...]) -> Survey:
    max_rows = max(1, _SEGMENT_CELLS // len(columns))
    segments = [segment for one in texts for segment in one.segments(max_rows)]
    unsure = {name: kind for name, kind in columns if kind not in _AS_TEXT}
    results = _run([partial(_look, segment, unsure) for segment in segments])
    fitting = {name: set(TYPES if name in unsure else [pa.string()]) for name, _ in columns}
    for key, one in _key_types(texts).items():
        if key in fitting:
            fitting[key] &= {one, pa.string(), pa.float64() if one == pa.int64() else one}
    strays: dict[Name, str] = {}
    for _, own, own_strays in results:
        strays = own_strays | strays
        for name, fit in own.items():
            fitting[name] &= fit
    types = {
        name: pa.float64() if len(fit) == len(TYPES) else min(fit, key=TYPES.index)
        for name, fit in fitting.items()
    }
    return Survey(segments, [0, *accumulate(n_rows for n_rows, _, _ in results)], types, strays)


def _key_types(texts: Sequence[TextFile]) -> dict[str, pa.DataType]:
    found = key_types([one.keys for one in texts])
    return {key: pa.type_for_alias(alias) for key, alias in found.items()}


def _run(calls: Sequence[Callable[[], T]]) -> list[T]:
    if len(calls) == 1:  # which spares importing Dask
        return [calls[0]()]
    graph: Graph = {}
    name = f"text-{uuid.uuid4().hex}"
    return compute(graph, [add_task(graph, (name, i), call, ()) for i, call in enumerate(calls)])


def _look(
    segment: Segment, kinds: Kinds
) -> tuple[int, dict[Name, frozenset[pa.DataType]], dict[Name, str]]:
    parser, places = Parser(segment), segment.text.layout.places
    fitting = parser.fitting_types({name: kind for name, kind in kinds.items() if name in places})
    return parser.n_rows, fitting, parser.strays


def _pick(segment: Segment, rows: Ints, types: Types) -> tuple[pa.Table, list[Notice]]:
    """Some rows of a segment. Their cells are missing in the columns that its file lacks."""
    parser, keys = Parser(segment), segment.text.keys
    cells, table = parser.cells(segment.text.layout.places), {}
    if rows[-1] >= parser.n_rows:
        raise changed(f"the file {segment.text.file}")
    indices = pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows.astype("i8"))])
    for name, one in types.items():
        if name in cells:
            table[str(name)] = parser.typed(name, cells[name].take(indices), one)
        else:
            table[str(name)] = key_column(keys.get(str(name)), str(one), len(rows))
    return pa.table(table), parser.notices
