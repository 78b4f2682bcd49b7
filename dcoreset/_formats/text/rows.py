"""Where rows and cells begin and end, by the rules of Arrow's parser.

A quote opens a cell only at the cell's start, and the cell may then hold separators and line
breaks. Arrow parses the bulk; these patterns read the first rows, cut a file and locate faults.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

_NEAR = 2**16  # bytes before a cut that nearly always show whether it is inside quotes
_QUOTED = rb'"(?:[^"]++|"")*+"'
_LINE_END = re.compile(rb"[\r\n]")


@dataclass(frozen=True)
class Row:
    line: int  # of its start, from 0
    end: int  # the byte after its line break
    cells: list[bytes]  # without their quotes

    @property
    def n_filled(self) -> int:
        return sum(1 for cell in self.cells if cell.strip())


def count_lines(text: bytes) -> int:
    return text.count(b"\n") + text.count(b"\r") - text.count(b"\r\n")


def split_rows(text: bytes, sep: bytes, start: int = 0) -> Iterator[Row]:
    """The whole rows of `text`, empty ones too."""
    row = re.compile(_row(sep))
    cell = re.compile(b"(%b)?([^%b]*+)%b" % (_QUOTED, re.escape(sep), re.escape(sep)))
    line = 0
    while found := row.match(text, start):
        body, start = found[0].rstrip(b"\r\n"), found.end()
        if b'"' in body:
            parts = cell.findall(body + sep)
            cells = [quoted[1:-1].replace(b'""', b'"') + rest for quoted, rest in parts]
        else:
            cells = body.split(sep)
        yield Row(line, start, cells)
        line += count_lines(found[0])


def stray_quote(text: bytes, sep: bytes) -> int | None:
    """Where a quote opens a cell that never closes, or closes amid the text of a later line."""
    edge = re.escape(sep) + rb"\r\n"
    closed = rb'"(?:[^"\r\n]++|"")*+"|%b(?= *[%b])' % (_QUOTED, edge)
    end = _skip(rb'[^"]++|(?<=[^%b])"|%b' % (edge, closed), text, 0)
    return end if end < len(text) else None


def last_row_end(text: bytes, sep: bytes, width: int, *, from_row_start: bool) -> int | None:
    """Where the last whole row of `text` ends, or None if no row does.

    Text from the middle of a file may begin inside quotes or outside, so it is read both ways.
    The two readings fall into step at the first ordinary quoted cell. Where they never do, the one
    with fewer rows of a wrong width is taken. The reader checks with `stray_quote` that the text
    before each cut ends outside quotes, so a wrong choice cannot pass unnoticed.
    """
    text = text.removesuffix(b"\r")  # its "\n" may follow
    if b'"' not in text:
        return max(text.rfind(b"\n"), text.rfind(b"\r")) + 1 or None
    row = _row(sep)
    if len(text) > _NEAR:
        ends = [_skip(row, text, start) for start in _first_rows(text, sep, len(text) - _NEAR)]
        if len(ends) == 2 and ends[0] == ends[1]:
            return ends[0]

    def fit(start: int) -> tuple[int, int]:
        fits = [len(one.cells) == width for one in split_rows(text, sep, start) if one.n_filled]
        return -fits.count(False), len(fits)

    starts = [0] if from_row_start else _first_rows(text, sep, 0)
    if not starts:
        return None
    return _skip(row, text, max(starts, key=fit) if len(starts) > 1 else starts[0]) or None


def _first_rows(text: bytes, sep: bytes, start: int) -> list[int]:
    """Where a row begins if the next line break is outside quotes, and where if it is inside."""
    outside = _LINE_END.search(text, start)
    if not outside:
        return []
    inside = re.compile(_QUOTED[1:] + _row(sep)).match(text, outside.end())
    return [found.end() for found in (outside, inside) if found]


def _row(sep: bytes) -> bytes:
    return rb'(?:[^"\r\n]++|(?<=[^%b\r\n])"|%b)*+(?:\r\n?|\n)' % (re.escape(sep), _QUOTED)


def _skip(pattern: bytes, text: bytes, start: int) -> int:
    found = re.compile(b"(?:%b)*+" % pattern).match(text, start)
    assert found is not None, "no repeats are a match too"
    return found.end()
