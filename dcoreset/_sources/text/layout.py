"""Finding the separator, the header and the kinds of the columns from a file's first rows."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from dcoreset._sources.options import Options
from dcoreset._sources.text.cells import Kind, Notation, decoded, is_integer, is_number, kind_of
from dcoreset._sources.text.rows import Row, split_rows

_SEPARATORS = (b"\t", b";", b"|", b",")  # on a tie the first wins: text holds it least often
_SEPARATOR_ROWS = 100  # enough to outnumber the lines of a title
_SAMPLE_ROWS, _SAMPLE_CELLS = 1000, 20_000  # whichever is less: about 50 ms of work
_YEARS = range(1800, 2200)
_FIX = (
    "Give header_row= (--header-row): the number of lines above the names, or False (none) if "
    "there are no names."
)


@dataclass(frozen=True)
class Layout:
    """How to parse one file."""

    sep: bytes
    notation: Notation
    preamble: bytes  # all that comes before the first data row
    width: int  # the cells of each row
    places: dict[str | int, int]  # of the columns, by name or else position; not of empty margins
    kinds: dict[str | int, Kind]
    row_bytes: tuple[int, int]  # the average and the most, in the first rows


def detect_layout(head: bytes, label: str, options: Options) -> Layout | None:
    """The layout of a file that begins with `head`, or None if that holds no data rows."""
    sep = options.sep.encode() if options.sep else _separator(head)
    given = None if isinstance(options.header_row, bool) else options.header_row
    rows = list(islice(split_rows(head, sep), (given or 0) + _SEPARATOR_ROWS))
    n_more = min(_SAMPLE_ROWS, _SAMPLE_CELLS // max((len(row.cells) for row in rows), default=1))
    rows = list(islice(split_rows(head, sep), len(rows) + n_more))
    rows = [row for row in rows if row.n_filled]
    if not rows:
        return None
    if given is not None:
        header: Row | None = _given_header(rows, given, label)
    else:
        header = None if options.header_row is False else _header(rows, label, options.header_row)
    body = [row for row in rows if header is None or row.line > header.line]
    if header is None and options.header_row is None:
        body = body[next(i for i, row in enumerate(body) if len(row.cells) == _width(rows)) :]
    if not body:
        return None

    columns = _columns(body)
    found = [kind_of(column) for column in columns]
    places = _places(header, columns, found, label)
    kinds = {name: found[place] for name, place in places.items()}
    if "Unnamed: 0" in kinds and kinds["Unnamed: 0"] is Kind.INTEGER:  # as pandas and R write
        kinds["Unnamed: 0"] = Kind.LABEL
    numbers = [cell for i, kind in enumerate(found) if kind is not Kind.TEXT for cell in columns[i]]
    notation = Notation(options.decimal, True) if options.decimal else Notation.detect(numbers, sep)
    start = max((row.end for row in rows if row.line < body[0].line), default=0)
    sizes = [b - a for a, b in pairwise([start, *(row.end for row in body)])]
    row_bytes = sum(sizes) // len(sizes), max(sizes)
    return Layout(sep, notation, head[:start], len(columns), places, kinds, row_bytes)


def _separator(head: bytes) -> bytes:
    """The one that gives rows of one width, a line of names of that width, and most numbers."""
    if declared := re.match(rb'"?sep=(.)"?[\r\n]', head):  # Excel's own line
        return declared[1]

    def merit(sep: bytes) -> tuple[bool, bool, float, int]:
        rows = [row for row in islice(split_rows(head, sep), _SEPARATOR_ROWS) if row.n_filled]
        width = _width(rows)
        full = [row.cells[:_SEPARATOR_ROWS] for row in rows if len(row.cells) == width]
        shares = [sum(map(is_number, cells)) / len(cells) for cells in full] or [0]
        return width > 1, shares[0] == 0 < max(shares), sum(shares) / len(shares), len(full)

    merits = {sep: merit(sep) for sep in _SEPARATORS if sep in head}
    best = max(merits, key=merits.__getitem__, default=b",")
    if merits and merits[best][0]:
        return best
    return b" " if b" " in head and merit(b" ")[0] else b","


def _width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in the later rows, which are past any title."""
    widths = Counter(len(row.cells) for row in rows[len(rows) // 2 :])
    return max(widths, key=lambda width: (widths[width], width), default=1)


def _columns(rows: Sequence[Row]) -> list[tuple[bytes, ...]]:
    width = _width(rows)
    return list(zip(*(row.cells for row in rows if len(row.cells) == width), strict=True))


def _given_header(rows: Sequence[Row], line: int, label: str) -> Row:
    for above, row in pairwise([None, *rows]):
        if row.line == line:
            if above and above.n_filled >= row.n_filled and any(map(is_number, row.cells)):
                message = f"header_row={line} takes line {line + 1} of {label}, which holds numbers"
                warnings.warn(f"{message}, as the names. It counts from 0.", stacklevel=2)
            return row
    raise ValueError(f"header_row={line} is line {line + 1} of {label}, which is empty. {_FIX}")


def _header(rows: Sequence[Row], label: str, has_names: object) -> Row | None:
    """The fullest line above the first number. Lines in between will be refused as bad cells."""
    width = _width(rows)
    full = [row for row in rows if len(row.cells) == width]
    kinds = map(kind_of, _columns(full[len(full) // 2 :]))
    numeric = [i for i, kind in enumerate(kinds) if kind not in (Kind.TEXT, Kind.TRUTH)]
    data = [row for row in full if any(is_number(row.cells[i]) for i in numeric)]
    above = [row for row in rows if not data or row.line < data[0].line]
    named = [row for row in above if 2 * row.n_filled > width or row.n_filled == width - 1 > 0]
    named = [row for row in named if len(row.cells) > 1 or not row.cells[0].startswith(b"#")]
    if named:
        return max(named, key=lambda row: (len(row.cells) == width, row.n_filled))
    if not data or has_names:
        return (data or full)[0]
    first, *later = ([row.cells[i].strip() for i in numeric] for row in data)
    words = [cell for cell in first if re.match(rb"[^-+.\d]", cell) and kind_of([cell]) is Kind.TEXT]
    if 2 * len(words) >= len(first):
        return data[0]
    if _are_labels(first, later):
        counting = [cell for cell in data[0].cells if cell] == [b"%d" % i for i in range(len(first))]
        if (counting and len(first) > 2) or not data[0].cells[0]:  # as pandas names columns
            return data[0]
        raise ValueError(f"Line {data[0].line + 1} of {label} may be names or data. {_FIX}")
    if ragged := [row for row in above if len(row.cells) != width and is_number(row.cells[0])]:
        raise ValueError(f"Line {ragged[0].line + 1} of {label} may be a title or data. {_FIX}")
    return None


def _are_labels(first: Sequence[bytes], later: Sequence[Sequence[bytes]]) -> bool:
    """Whether a row of numbers rises, as years or wavelengths do, and is unlike the later rows."""

    def rising(cells: Sequence[bytes]) -> list[float]:
        plain = [cell for cell in cells if re.fullmatch(rb"\d+([.,]\d+)?", cell)]
        values = [float(cell.replace(b",", b".")) for cell in plain]
        return values if all(a < b for a, b in pairwise(values)) else []

    def traits(cells: Sequence[bytes]) -> tuple[bool, ...]:
        values = rising(cells)
        steps = {round(b - a, 6) for a, b in pairwise(values)}
        return (
            bool(values) and all(value in _YEARS for value in values),
            len(values) > 1 and all(map(is_integer, cells)) and len(steps) == 1 and fractional,
            len(values) > 3 and len(steps) == 1,
            len(values) > 9,  # by chance, once in millions
        )

    fractional = 2 * sum(all(map(is_integer, cells)) for cells in later) < len(later)
    shared = zip(*map(traits, [first, *later]), strict=True)
    return bool(later) and any(own and 2 * sum(rest) < len(rest) for own, *rest in shared)


def _places(
    header: Row | None, columns: Sequence[Sequence[bytes]], kinds: Sequence[Kind], label: str
) -> dict[str | int, int]:
    """Each column's place in a row. Margins, which have neither a name nor values, have none."""
    filled = [any(map(bytes.strip, column)) for column in columns]
    if header is None:
        return dict(enumerate(range(len(filled) - (not filled[-1]))))
    names = [decoded(cell, label).strip().strip('"') for cell in header.cells]
    names[0] = names[0].removeprefix("# ")  # as NumPy writes it
    if len(names) == len(columns) - 1 and (kinds[0] is Kind.TEXT or not filled[-1]):
        names = ["", *names] if filled[-1] else [*names, ""]  # R has no name for its row labels
    if len(names) < len(columns) or any(names[len(columns) :]):
        raise ValueError(
            f"Line {header.line + 1} of {label} has {len(names)} names, but the rows below have "
            f"{len(columns)} cells. Give sep= (--sep), which is ';' for one column with decimal "
            f"commas. Or are the names elsewhere? {_FIX}"
        )
    places: dict[str | int, int] = {}
    for place, given in enumerate(names[: len(columns)]):
        name, repeat = given or f"Unnamed: {place}", 0
        while name in places:
            repeat += 1
            name = f"{given}.{repeat}"
        if given or filled[place]:
            places[name] = place
    return places
