"""Whatever the user has, as blocks of rows."""

from dcoreset._sources.table.parts import plan_reading
from dcoreset._sources.table.request import as_summarized
from dcoreset._sources.table.rows import load_batch, read_rows, table_shape

__all__ = ["as_summarized", "load_batch", "plan_reading", "read_rows", "table_shape"]
