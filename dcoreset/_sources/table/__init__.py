"""A source, with how to read it."""

from typing import Any

from dcoreset._sources.options import Options


class Table:
    """Says how to read a source. It goes wherever data goes."""

    def __init__(self, source: object, columns: Any = None, **options: Any) -> None:
        self._source, self._columns, self._options = source, columns, Options(**options)
