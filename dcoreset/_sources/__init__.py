"""Whatever the user has, as blocks of rows."""

from dcoreset._sources.parts import open_table
from dcoreset._sources.rows import load_batch, read_rows, table_shape

__all__ = ["load_batch", "open_table", "read_rows", "table_shape"]
