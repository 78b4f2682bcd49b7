"""Rows of Parquet files as pandas gives them: with every stored column, and the index."""

import json
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from dcoreset._blocks.block import Ints
from dcoreset._formats.parquet.batches import Run, bands
from dcoreset._formats.parquet.footer import Layout
from dcoreset._io.file import read_each
from dcoreset._system.extras import require

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


def stored_index(layouts: Sequence[Layout]) -> list[str]:
    """The columns that hold the index, if they are the same in all files."""
    names = [[level for level in one.index if isinstance(level, str)] for one in layouts]
    return names[0] if all(other == names[0] for other in names) else []


def index_at(layouts: Sequence[Layout], rows: Ints) -> "pd.Index":
    """The labels of rows where no column holds them: positions, or ranges that pandas noted."""
    pandas = require("pandas", "dataframe", "Taking rows from Parquet")
    ranges = []
    for layout in layouts:
        noted = layout.index[0] if layout.index and isinstance(layout.index[0], dict) else {}
        ranges.append(range(noted.get("start", 0), noted.get("stop", 0), noted.get("step", 1)))
        if len(ranges[-1]) != sum(layout.lengths):
            return pandas.Index(rows)
    if any((b.start, b.step) != (a[-1] + a.step, a.step) for a, b in pairwise(ranges)):
        return pandas.Index(rows)
    return pandas.Index(ranges[0].start + ranges[0].step * rows, name=noted.get("name"))


def read_frame(
    runs: Sequence[Run], columns: Sequence[Iterable[str]], index: Sequence[str]
) -> "pd.DataFrame":
    """The rows of the runs, each with its own `columns`, under the stored `index`."""
    pandas = require("pandas", "dataframe", "Taking rows from Parquet")
    import pyarrow as pa

    items = [(run, [*names, *index]) for run, names in zip(runs, columns, strict=True)]
    tables = read_each(lambda item: _table(*item, index), items, [run.footer.file for run in runs])
    try:
        return _to_pandas(pa.concat_tables(tables, promote_options="permissive"))
    except (pa.ArrowInvalid, pa.ArrowTypeError):  # such as IDs that are text in only some files
        return pandas.concat(map(_to_pandas, tables))


def _table(run: Run, names: Sequence[str], index: Sequence[str]) -> "pa.Table":
    import pyarrow as pa

    columns, noted = dict[str, Any](), None
    for band, batches in bands(run, names):
        table = pa.Table.from_batches(list(batches))
        columns |= {name: table[name] for name in band}
        noted = table.schema.pandas_metadata
    run.footer.file.probe()
    metadata = noted and {"pandas": json.dumps({**noted, "index_columns": index})}
    return pa.table(columns, metadata=metadata)


def _to_pandas(table: "pa.Table") -> "pd.DataFrame":
    import pandas as pd
    import pyarrow as pa

    frame = table.to_pandas()
    for name in set(table.column_names).intersection(frame.columns):
        column = table[name]
        if pa.types.is_integer(column.type) and frame[name].dtype.kind == "f":
            # Beside a missing one, long IDs would become floats and lose their last digits.
            kind = "UInt64" if column.type == pa.uint64() else "Int64"
            frame[name] = pd.array(column.to_pylist(), dtype=kind)
    return frame
