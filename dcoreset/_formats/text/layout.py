"""Finding the separator, the header and the kinds of the columns from a file's first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import dropwhile, islice, pairwise

from dcoreset._formats.options import Options
from dcoreset._formats.text.cells import (
    Kind,
    Notation,
    decoded,
    is_missing,
    is_number,
    is_value,
    is_word,
    kind_of,
)
from dcoreset._formats.text.rows import Row, split_rows, stray_quote
from dcoreset._system.notices import warn

Name = str | int  # of a column: its position if the file has no names

_SEPARATORS = (b"\t", b";", b"|", b",")  # on a tie the first wins: text holds it least often
_FIRST_ROWS = 100  # enough to outnumber the lines of a title
_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 10_000  # whichever is less: about 50 ms of work
_YEARS = range(1800, 2200)
HEADER_FIX = (
    "Give header_row= (--header-row): the number of lines above the names, or False (none) if "
    "there are no names."
)


@dataclass(frozen=True)
class Layout:
    """How to parse one file."""

    sep: bytes
    padded: bool  # whether a space follows each separator
    notation: Notation
    preamble: bytes  # all that comes before the first data row
    width: int  # the cells of each row
    places: dict[Name, int]  # of the columns in a row; empty margins have none
    kinds: dict[Name, Kind]
    mean_row: int  # these two in bytes, of the first rows
    longest_row: int

    @property
    def has_names(self) -> bool:
        return isinstance(next(iter(self.places)), str)


def detect_layout(head: bytes, label: str, options: Options, *, is_whole: bool) -> Layout | None:
    """The layout of a file that begins with `head`, or None if the file has no data rows."""
    head += b"\n" * is_whole
    sep = options.sep.encode() if options.sep else _separator(head)
    given = None if isinstance(options.header_row, bool) else options.header_row
    found_rows = (row for row in split_rows(head, sep) if row.n_filled)
    rows = list(islice(found_rows, (given or 0) + _FIRST_ROWS))
    rows += islice(found_rows, min(_SAMPLE_ROWS, _SAMPLE_CELLS // _width(rows)))
    header = None
    if rows and given is not None:
        header = _given_header(rows, given, label)
    elif rows and options.header_row is not False:
        header = _header(rows, label, options.header_row)
    body = [row for row in rows if header is None or row.line > header.line]
    if header is None and options.header_row is None:  # leave out a title
        width = _width(rows)
        body = list(dropwhile(lambda row: len(row.cells) != width, body))
    if not body:
        if is_whole and stray_quote(head, sep) is None:
            return None
        raise ValueError(
            f"Found no whole row in the first {len(head):,} bytes of {label}. Check that it is a "
            "table, and that each quote that opens a cell is closed."
        )

    columns = _columns(body)
    found = [kind_of(column) for column in columns]
    numbers = {cell for i, kind in enumerate(found) if kind is not Kind.TEXT for cell in columns[i]}
    notation = Notation(options.decimal, True) if options.decimal else Notation.detect(numbers, sep)
    for i, column in enumerate(columns):
        whole = (is_missing(cell) or notation.integer(cell) is not None for cell in column)
        if found[i] is Kind.NUMBER and all(whole):
            found[i] = Kind.INTEGER
    places = _places(header, columns, found, label)
    kinds = {name: found[place] for name, place in places.items()}
    if kinds.get("Unnamed: 0") is Kind.INTEGER:  # as pandas and R write them
        kinds["Unnamed: 0"] = Kind.LABEL
    padded = all(cell.startswith(b" ") for row in body for cell in row.cells[1:] if cell)
    start = max((row.end for row in rows if row.line < body[0].line), default=0)
    sizes = [b - a for a, b in pairwise([start, *(row.end for row in body)])]
    mean = sum(sizes) // len(sizes)
    return Layout(
        sep, padded, notation, head[:start], len(columns), places, kinds, mean, max(sizes)
    )


def _separator(head: bytes) -> bytes:
    """The one that gives rows of one width, a line of names of that width, and most numbers."""
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', head):  # Excel's own line
        return declared[1]

    def merit(sep: bytes) -> tuple[bool, bool, float, int]:
        rows = [row for row in islice(split_rows(head, sep), _FIRST_ROWS) if row.n_filled]
        width = _width(rows)
        full = [row.cells[:_FIRST_ROWS] for row in rows if len(row.cells) == width]
        shares = [sum(map(is_number, cells)) / len(cells) for cells in full] or [0]
        return width > 1, shares[0] == 0 < max(shares), sum(shares) / len(shares), len(full)

    merits = {sep: merit(sep) for sep in _SEPARATORS if sep in head}
    best = max(merits, key=merits.__getitem__, default=b",")
    if merits and merits[best][0]:
        return best
    has_cells, _, numeric, _ = merit(b" ")  # one column of texts holds spaces too
    return b" " if has_cells and numeric > 0.5 else b","


def _width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in the later rows, which are past any title."""
    widths = Counter(len(row.cells) for row in rows[len(rows) // 2 :])
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _columns(rows: Sequence[Row]) -> list[tuple[bytes, ...]]:
    width = _width(rows)
    return list(zip(*(row.cells for row in rows if len(row.cells) == width), strict=True))


def _given_header(rows: Sequence[Row], line: int, label: str) -> Row:
    for above, row in zip([None, *rows], rows, strict=False):
        if row.line == line:
            if above and above.n_filled >= row.n_filled and any(map(is_number, row.cells)):
                message = f"header_row={line} takes line {line + 1} of {label}, which holds numbers"
                warn(f"{message}, as the names. It counts from 0.")
            return row
    raise ValueError(
        f"header_row={line} is line {line + 1} of {label}, which is empty. {HEADER_FIX}"
    )


def _header(rows: Sequence[Row], label: str, has_names: object) -> Row | None:
    """The fullest line of words above the numbers. Words below it will be refused as bad cells."""
    width = _width(rows)
    full = [row for row in rows if len(row.cells) == width]
    columns = _columns(full[len(full) // 2 :][:_FIRST_ROWS])
    used = [i for i, column in enumerate(columns) if any(map(bytes.strip, column))]
    numeric = [i for i in used if kind_of(columns[i]) is not Kind.TEXT]

    def in_numeric(row: Row) -> list[bytes]:
        return [row.cells[i].strip() for i in numeric if i < len(row.cells)]

    def is_title(row: Row) -> bool:
        return row.n_filled < min(len(used) // 2 + 1, len(used) - 1)

    data = [row for row in full if any(map(is_value, in_numeric(row)))]
    if not data:
        return max(full, key=lambda row: row.n_filled)
    top = next((row for row in data if not is_title(row)), data[0])
    above = [row for row in rows if row.line < top.line]
    named = [row for row in above if any(map(is_word, in_numeric(row))) and not is_title(row)]
    if named:  # of equals, a comment only if there is no other
        return max(named, key=lambda r: (len(r.cells) == width, r.n_filled, r.cells[0][:1] != b"#"))
    first = in_numeric(top)
    if has_names or 2 * sum(map(is_word, first)) >= len(first):
        return top
    if _are_labels(first, later := [in_numeric(row) for row in data if row.line > top.line]):
        is_sure = len(first) > (2 if _are_fractional(later) else 4)  # few counts may be chance
        if (_is_counting(first) and is_sure) or not top.cells[0]:
            return top
        raise ValueError(f"Line {top.line + 1} of {label} may be names or data. {HEADER_FIX}")
    if ragged := [row for row in above if len(row.cells) != width and is_number(row.cells[0])]:
        raise ValueError(
            f"Line {ragged[0].line + 1} of {label} may be a title or data. {HEADER_FIX}"
        )
    return None


def _is_counting(cells: Sequence[bytes]) -> bool:
    """Whether they are 0, 1, 2 and so on, as pandas calls columns without names."""
    return all(cell == b"%d" % number for number, cell in enumerate(cells))


def _are_fractional(rows: Sequence[Sequence[bytes]]) -> bool:
    return 2 * sum(all(map(bytes.isdigit, cells)) for cells in rows) < len(rows)


def _are_labels(first: Sequence[bytes], later: Sequence[Sequence[bytes]]) -> bool:
    """Whether a row of numbers rises, as years or wavelengths do, and is unlike the later rows."""

    def rising(cells: Sequence[bytes]) -> list[float]:
        plain = [cell for cell in cells if re.fullmatch(rb"\d+([.,]\d+)?", cell)]
        values = [float(cell.replace(b",", b".")) for cell in plain]
        return values if all(a < b for a, b in pairwise(values)) else []

    def traits(cells: Sequence[bytes]) -> tuple[bool, ...]:
        values = rising(cells)
        steps = {round(b - a, 6) for a, b in pairwise(values)}
        n_even = len(values) + counting if len(steps) < 2 else 0  # a count from 0 is likelier
        return (
            bool(values) and all(value in _YEARS for value in values),
            n_even > 1 and all(map(bytes.isdigit, cells)) and fractional,
            n_even > 3,
            len(values) > 9,  # by chance, once in millions
        )

    counting, fractional = _is_counting(first), _are_fractional(later)
    shared = zip(*map(traits, [first, *later]), strict=True)
    return bool(later) and any(own and 2 * sum(rest) < len(rest) for own, *rest in shared)


def _places(
    header: Row | None, columns: Sequence[Sequence[bytes]], kinds: Sequence[Kind], label: str
) -> dict[Name, int]:
    """Each column's place in a row. Margins, which have neither a name nor values, have none."""
    filled = [any(map(bytes.strip, column)) for column in columns]
    if header is None:
        return dict(enumerate(range(len(filled) - (not filled[-1]))))
    names = [decoded(cell, label).strip().strip('"') for cell in header.cells]
    if names[0] == "#" and len(names) > len(columns):  # as NumPy writes it, before a space
        del names[0]
    if len(names) == len(columns) - 1 and (kinds[0] is Kind.TEXT or not filled[-1]):
        names = ["", *names] if filled[-1] else [*names, ""]  # R has no name for its row labels
    if len(names) < len(columns) or any(names[len(columns) :]):
        raise ValueError(
            f"Line {header.line + 1} of {label} has {len(names)} names, but the rows below have "
            f"{len(columns)} cells. Give sep= (--sep), which is ';' for one column with decimal "
            f"commas. Or are the names elsewhere? {HEADER_FIX}"
        )
    places: dict[Name, int] = {}
    for place, given in enumerate(names[: len(columns)]):
        name, repeat = given or f"Unnamed: {place}", 0
        while name in places:
            repeat += 1
            name = f"{given}.{repeat}"
        if given or filled[place]:
            places[name] = place
    return places
