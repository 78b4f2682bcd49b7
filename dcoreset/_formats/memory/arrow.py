"""Arrow and polars tables, read through a pandas frame over the same memory."""

import re
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import Any

from dcoreset._blocks.block import Ints
from dcoreset._formats.memory.array import open_array
from dcoreset._formats.memory.frame import PandasFrame, open_frame
from dcoreset._formats.source import Source
from dcoreset._system.extras import require

_NUMBER_TYPE = re.compile(r"(u?int|float)\d*|double|bool(ean)?")  # as either library prints it


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrowTable(PandasFrame):
    table: Any  # pyarrow's or polars'

    def whole_rows(self, rows: Ints) -> object:
        return self.table[rows] if hasattr(self.table, "to_arrow") else self.table.take(rows)


def open_arrow(data: Any, label: str) -> Source:
    """A pyarrow Table or RecordBatch, or a polars DataFrame or Series."""
    is_polars = hasattr(data, "to_arrow")
    if is_polars and hasattr(data, "to_frame"):
        if not data.name and not data.dtype.is_temporal():
            return open_array(data, label)
        data = data.to_frame()
    names = tuple(data.columns if is_polars else data.schema.names)
    if not (find_spec("pandas") and find_spec("pyarrow")) and _is_all_numbers(data):
        return replace(open_array(data, label), names=names)
    pandas = require("pandas", "dataframe", "Reading a table that holds more than numbers")
    arrow = require("pyarrow", "dataframe", "Reading a table that holds more than numbers")
    table = _from_polars(data) if is_polars else data
    for position, column in enumerate(table.schema):  # a dictionary only stores its values once
        kind = getattr(column.type, "value_type", None)
        if arrow.types.is_dictionary(column.type) and _NUMBER_TYPE.fullmatch(str(kind)):
            table = table.set_column(position, column.name, table[position].cast(kind))
    frame = open_frame(table.to_pandas(types_mapper=pandas.ArrowDtype), label)
    return ArrowTable(**vars(frame), table=data)


def _from_polars(frame: Any) -> Any:
    long = [name for name, kind in frame.schema.items() if str(kind).endswith("Int128")]
    return frame.cast(dict.fromkeys(long, float)).to_arrow()  # Arrow has no such integers


def _is_all_numbers(data: Any) -> bool:
    kinds = data.dtypes if hasattr(data, "dtypes") else data.schema.types
    return all(_NUMBER_TYPE.fullmatch(str(kind).lower()) for kind in kinds)
