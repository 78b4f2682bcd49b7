"""Arrow and polars tables."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Self

from dcoreset._blocks.block import Block, Index, Ints
from dcoreset._blocks.records import Records
from dcoreset._formats.memory.array import open_array
from dcoreset._formats.memory.frame import row_words
from dcoreset._formats.options import Options
from dcoreset._formats.schema import (
    Column,
    Schema,
    Wanted,
    block_of,
    first_lengths,
    require_readable,
)
from dcoreset._formats.source import InMemory, Source
from dcoreset._system.extras import require

if TYPE_CHECKING:
    import pyarrow as pa

_POLARS_NUMBER = re.compile(r"(U?Int|Float)\d+|Boolean")


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrowTable(InMemory):
    given: Any  # the user's own object, of pyarrow or polars
    table: "pa.Table"
    wanted: Sequence[Wanted] = ()  # after `select`

    def select(self, chosen: Ints | None, typed: Collection[int] = ()) -> Self:
        wanted = self.schema.wanted(chosen, typed)
        require_readable(self.label, wanted)
        return replace(self, chosen=chosen, typed=typed, wanted=wanted)

    def cut(self, rows: Index) -> tuple[Callable[[Any], Block], object, int]:
        table = self.table.select([one.position for one in self.wanted])
        part = Records(table[rows] if isinstance(rows, slice) else table.take(rows))
        read = partial(_block, self.wanted, partial(row_words, self.label, rows))
        return read, part, part.table.nbytes + 8 * part.shape[0] * self.n_columns

    def whole_rows(self, rows: Ints) -> object:
        if hasattr(self.given, "to_arrow"):
            return self.given[rows]
        if hasattr(self.given, "to_batches"):
            return self.table.take(rows).cast(self.given.schema)
        return self.given.take(rows)


def open_arrow(data: Any, label: str, options: Options) -> ArrowTable:
    """A pyarrow Table or RecordBatch."""
    import pyarrow as pa

    table = pa.table(data)
    for position, field in enumerate(table.schema):
        if field.type == pa.string_view():  # from which Arrow cannot take rows
            table = table.set_column(position, field.name, table[position].cast("large_string"))
    stored = [
        Column.of(field.name, field.type, partial(first_lengths, column))
        for field, column in zip(table.schema, table.columns, strict=True)
    ]
    schema = Schema.of_frame(stored)
    return ArrowTable(label=label, n_rows=len(table), schema=schema, given=data, table=table)


def open_polars(data: Any, label: str, options: Options) -> Source:
    """A polars DataFrame or Series."""
    if hasattr(data, "collect"):
        raise TypeError(f"Found a polars LazyFrame as {label}. Collect it, or pass its files.")
    if hasattr(data, "to_frame"):
        if not (data.name or options.any_values) and _POLARS_NUMBER.fullmatch(str(data.dtype)):
            return open_array(data, label, options)
        data = data.to_frame()
    if not find_spec("pyarrow") and all(map(_POLARS_NUMBER.fullmatch, map(str, data.dtypes))):
        array = open_array(data, label, options)
        return replace(array, schema=replace(array.schema, names=tuple(data.columns)))
    require("pyarrow", "dataframe", "Reading a table that holds more than numbers")
    long = [name for name, kind in data.schema.items() if str(kind).endswith("Int128")]
    table = data.cast(dict.fromkeys(long, float)).to_arrow()  # Arrow has no such integers
    return replace(open_arrow(table, label, options), given=data)


def _block(wanted: Sequence[Wanted], row_words: Callable[[int], str], rows: Records) -> Block:
    return block_of(rows.table.columns, wanted, row_words)
