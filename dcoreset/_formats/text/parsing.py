"""The rows of a segment as columns, by pyarrow.csv, and the place of whatever it cannot read."""

import re
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from dcoreset._blocks.block import Floats
from dcoreset._formats.text.cells import MISSING, Kind, is_number
from dcoreset._formats.text.layout import HEADER_FIX, Name
from dcoreset._formats.text.rows import count_lines, split_rows, stray_quote
from dcoreset._formats.text.segments import Segment
from dcoreset._system.extras import require
from dcoreset._system.notices import Notice

if TYPE_CHECKING:
    import pyarrow as pa

# Other spellings are right too, but take the slower way through `Notation.numbers`. Arrow holds
# every cell against these, which costs a tenth more if some begin like numbers, as 1.#QNAN does.
_WORDS = [word for word in MISSING if "1" not in word]
_NULLS = [pad + form for w in _WORDS for form in {w, w.lower(), w.upper()} for pad in ("", " ")]
_TOTAL = re.compile(rb'(?i)[\s,;|"]*((grand )?totals?|sum|summe|gesamt|totale|totaal):?"?[\t,;|]')
# Arrow converts a block column by column: twice as fast while the block fits a core's cache.
_BLOCK_BYTES, _BLOCK_ROWS = 1 << 18, 64
_LAST_BYTES = 1 << 16  # of a file, where a row of totals is looked for


class Parser:
    """One segment, read. Rows whose cells are all blank are no data rows, and are left out."""

    def __init__(self, segment: Segment) -> None:
        self._arrow = require("pyarrow", "dataframe", "Reading text files")
        self._segment, self._layout, self._text = segment, segment.text.layout, segment.read()

    def cells(self, places: Sequence[int]) -> "list[pa.ChunkedArray]":
        """These columns as Arrow arrays of bytes."""
        try:
            return self._parse(dict.fromkeys(places, "binary"))
        except self._arrow.ArrowInvalid as error:
            cause = str(error)
        self._check_quotes()
        for row in split_rows(self._text, self._layout.sep):
            if row.n_filled and len(row.cells) != self._layout.width:
                raise ValueError(
                    f"{self._segment.place(row.line)} has {len(row.cells)} cells, but the first "
                    f"rows have {self._layout.width}, separated by {self._layout.sep.decode()!r}. "
                    "Correct or remove that line, or give another sep= (--sep)."
                )
        raise ValueError(f"Cannot read the file {self._segment.text.file} ({cause}). Correct it.")

    def numbers(self, names: Sequence[Name]) -> tuple[list[Floats], int]:
        """These columns, with NaN where a value is missing, and the number of rows."""
        layout = self._layout
        types = {
            layout.places[name]: "bool" if layout.kinds[name] is Kind.TRUTH else "float64"
            for name in names
        }
        margins = sorted(set(range(layout.width)).difference(layout.places.values()))
        types |= dict.fromkeys(margins, "null")
        try:
            columns = self._parse(types or {0: "binary"})
        except self._arrow.ArrowInvalid:
            columns = self.cells(list(types) or [0])
            for i, name in enumerate([*names, *[None] * len(margins)]):
                columns[i] = self._converted(columns[i], list(types)[i], name)
        floats = [column.cast("float64").to_numpy() for column in columns[: len(names)]]
        return floats, len(columns[0])

    def notices(self) -> tuple[Notice, ...]:
        last = self._text[-_LAST_BYTES:].rstrip(b'\r\n\t ,;|"').splitlines()[-1:]
        if not (self._segment.is_last and last and _TOTAL.match(last[0])):
            return ()
        message = (
            "The last row of <count> file(s), first <first>, looks like a row of totals, but was "
            "summarized as data. If it is one, remove it."
        )
        return (Notice(message, first=str(self._segment.text.file)),)

    def _parse(self, types: Mapping[int, str]) -> "list[pa.ChunkedArray]":
        import pyarrow.compute as pc

        columns = self._read_csv(types)
        if b'"' in self._text:
            breaks = np.count_nonzero(np.frombuffer(self._text, np.uint8) == ord("\n"))
            last_line = self._text.rfind(b"\n", 0, -1) + 1
            # With a row for each line, no quote has swallowed one, but the last may be open.
            self._check_quotes(last_line if breaks == len(columns[0]) else 0)
        if not pc.any(self._blank(columns[:1])).as_py() or not pc.any(self._blank(columns)).as_py():
            return columns
        whole = self._read_csv(dict.fromkeys(range(self._layout.width), "binary"))
        filled = pc.invert(self._blank(whole))
        return [column.filter(filled) for column in columns]

    def _blank(self, columns: "Sequence[pa.ChunkedArray]") -> "pa.ChunkedArray":
        """For each row, whether all these cells are blank or missing."""
        import pyarrow.compute as pc

        # In a lone column, "" is how a missing value is told from an empty line.
        spaces = r"^\s*$" if self._layout.width > 1 else r"^\s+$"
        blanks = (
            pc.match_substring_regex(one, spaces) if one.type == "binary" else one.is_null()
            for one in columns
        )
        return reduce(pc.and_, blanks)

    def _read_csv(self, types: Mapping[int, str]) -> "list[pa.ChunkedArray]":
        from pyarrow import csv

        layout, sep = self._layout, self._layout.sep.decode()
        # Arrow fails on a row that is longer than a block, so the second try, for bytes, has one.
        block_size = len(self._text) + 2
        if "binary" not in types.values():
            block_size = min(block_size, max(_BLOCK_BYTES, _BLOCK_ROWS * layout.mean_row))
        table = csv.read_csv(
            self._arrow.BufferReader(self._text or b"\n"),
            csv.ReadOptions(
                use_threads=False,
                block_size=block_size,
                column_names=list(map(str, range(layout.width))),
            ),
            csv.ParseOptions(
                delimiter=sep,
                newlines_in_values=b'"' in self._text,
                invalid_row_handler=lambda row: "error" if row.text.strip(f'{sep} \t"') else "skip",
            ),
            csv.ConvertOptions(
                column_types={str(place): kind for place, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=_NULLS if layout.width > 1 else [w for w in _NULLS if w != " "],
                true_values=["true", "True", "TRUE"],
                false_values=["false", "False", "FALSE"],
                decimal_point=layout.notation.decimal,
            ),
        )
        return list(table.columns)

    def _check_quotes(self, start: int = 0) -> None:
        if (at := stray_quote(self._text[start:], self._layout.sep)) is not None:
            line = count_lines(self._text[: start + at])
            raise ValueError(
                f"{self._segment.place(line)} has a cell that opens with a quote, which does not "
                "close at the end of a cell. Put such a cell in quotes, and double the quotes in "
                f"it. If it is right but over {self._segment.text.reach:,} bytes, gzip the file."
            )

    def _converted(
        self, cells: "pa.ChunkedArray", place: int, name: Name | None
    ) -> "pa.ChunkedArray":
        """A column of bytes as numbers. One without a `name` is a margin, and must be empty."""
        kind = Kind.MARGIN if name is None else self._layout.kinds[name]
        numbers, bad = self._layout.notation.numbers(cells, kind)
        if numbers is not None:
            return numbers
        cell = cells[bad].as_py()
        rows = split_rows(self._text, self._layout.sep)
        line = next(row.line for row in rows if row.cells[place : place + 1] == [cell])
        shown = cell[:60].decode(errors="replace")
        found = f"{self._segment.place(line)} has {shown!r} in column {name or place!r}"
        if name is None:
            raise ValueError(f"{found}, which has no name and is empty in the first rows. Name it.")
        if is_number(cell) and kind is not Kind.TRUTH:
            raise ValueError(
                f"{found}, which is ambiguous: its mark may stand before decimals or between "
                "thousands. Name the file's decimal mark with decimal='.' or decimal=',' "
                "(--decimal), or correct the cell."
            )
        is_at_top = self._segment.start == 0 and bad < 2
        hint = f" Or is the line no data? {HEADER_FIX}" if is_at_top else ""
        raise ValueError(
            f"{found}, a column of {'true or false' if kind is Kind.TRUTH else 'numbers'}. Correct "
            f"or empty the cell, or choose the other columns with columns= (--columns).{hint}"
        )
