"""Whatever the user has, as blocks of rows."""

from dcoreset._sources.parts import plan_reading
from dcoreset._sources.rows import load_batch, read_rows, table_shape

__all__ = ["load_batch", "plan_reading", "read_rows", "table_shape"]
