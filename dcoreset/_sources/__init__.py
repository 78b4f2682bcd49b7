"""Whatever the user has, as blocks of rows."""

from dcoreset._sources.table.reading import load_batch, plan_reading, read_rows, table_shape

__all__ = ["load_batch", "plan_reading", "read_rows", "table_shape"]
