"""A text file as segments of whole rows, each of which a worker can read by itself.

A segment is named by a range of stored bytes, and holds the rows that end within that range.
Plain files are cut without reading the rest. Gzip and UTF-16 can only be decoded from the start,
so each process remembers its decoder's state at every cut that it has passed.
"""

import codecs
import threading
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from dcoreset._formats.options import Options
from dcoreset._formats.text.layout import Layout, detect_layout
from dcoreset._formats.text.rows import count_lines, last_row_end
from dcoreset._io.file import File
from dcoreset._io.keys import Keys

SEGMENT_BYTES = 32 << 20  # of text; parsing takes about four times as much memory
_LARGEST_SEGMENT = 16 * SEGMENT_BYTES  # later rows may compress far better than the first
_LONGEST_ROW = 1 << 20  # how far back from a cut a row may begin, unless the first are long too
_HEADS = (1 << 17, 1 << 21, 1 << 25)  # bytes read for the layout, until they hold some lines
_HEAD_LINES = 20
_REMEMBERED_FILES = 64  # more than a process has threads
_GZIP, _GZIP_WINDOW = b"\x1f\x8b", 16 + zlib.MAX_WBITS
_NOT_TEXT = (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"PK\x03\x04")


@dataclass(frozen=True)
class TextFile:
    file: File
    layout: Layout
    encoding: str | None  # None for UTF-8, which is parsed as it is
    gzipped: bool
    growth: float  # bytes of text for each stored byte, in the first rows

    @property
    def keys(self) -> Keys:
        """The columns that its folders give, unless it has its own of the same name."""
        return {key: text for key, text in self.file.partition if key not in self.layout.places}

    @property
    def reach(self) -> int:
        return max(_LONGEST_ROW, 4 * self.layout.longest_row)

    @property
    def splittable(self) -> bool:
        """Whether a line break or a quote is the same single byte wherever it stands."""
        name = self.encoding or "utf-8"
        return not self.gzipped and not name.startswith(("utf-16", "utf-32", "iso2022"))

    def segments(self, max_rows: int) -> Iterator["Segment"]:
        """Segments of about `max_rows` rows at most."""
        step = int(min(SEGMENT_BYTES, max_rows * self.layout.mean_row) / self.growth)
        step = max(step, 4 * len(self.layout.preamble) + (1024 if self.gzipped else 8))
        for start in range(0, self.file.size, step):
            yield Segment(self, start, step)


@dataclass(frozen=True)
class Segment:
    text: TextFile
    start: int
    step: int

    @property
    def is_last(self) -> bool:
        return self.start + self.step >= self.text.file.size

    @property
    def n_bytes(self) -> int:
        """Of its text, roughly."""
        return int(min(self.step, self.text.file.size - self.start) * self.text.growth)

    def read(self) -> bytes:
        """Its rows in UTF-8, each with a line break."""
        if self.text.file.address.is_local:
            self.text.file.probe()  # a file that has grown would lose its end unnoticed
        rows = self._read_alone() if self.text.splittable else self._read_in_turn()
        if self.start == 0:
            rows = rows.removeprefix(codecs.BOM_UTF8)[len(self.text.layout.preamble) :]
        return rows if not rows or rows.endswith((b"\n", b"\r")) else rows + b"\n"

    def place(self, line: int) -> str:
        """Names a line of this segment, counted from 0, by reading all that comes before."""
        before = (Segment(self.text, at, self.step) for at in range(0, self.start, self.step))
        line += count_lines(self.text.layout.preamble) + sum(count_lines(s.read()) for s in before)
        return f"Line {line + 1} of the file {self.text.file}"

    def _read_alone(self) -> bytes:
        file = self.text.file
        stop = file.size if self.is_last else self._row_start(self.start + self.step)
        rows = file.read(self._row_start(self.start), stop)
        return _Decoder(file, self.text.encoding, False).decode(rows, final=True)

    def _row_start(self, at: int) -> int:
        """Where the row that holds this byte begins."""
        text, layout, low = self.text, self.text.layout, max(0, at - self.text.reach)
        before = text.file.read(low, at)
        end = last_row_end(before, layout.sep, layout.width, from_row_start=low == 0)
        if end is None and low:
            raise ValueError(
                f"The file {text.file} has a row of over {text.reach:,} bytes near byte "
                f"{at:,}, too long to cut it there. Gzip it, so that it is read from the start."
            )
        return low + (end or 0)

    def _read_in_turn(self) -> bytes:
        text, layout = self.text, self.text.layout
        lock, marks = _marks(text.file, text.encoding, layout.sep, self.step)
        with lock:
            marks.setdefault(0, (_Decoder(text.file, text.encoding, text.gzipped), b""))
            for at in range(min(self.start, max(marks)), self.start + 1, self.step):
                decoder, rest = marks[at][0].copy(), marks[at][1]
                final = at + self.step >= text.file.size
                rows = rest + decoder.decode(text.file.read(at, at + self.step), final=final)
                if final:
                    return rows
                end = last_row_end(rows, layout.sep, layout.width, from_row_start=True) or 0
                marks[at + self.step] = decoder, rows[end:]
        return rows[:end]


@lru_cache(_REMEMBERED_FILES)
def _marks(*_: object) -> tuple[threading.Lock, dict[int, tuple["_Decoder", bytes]]]:
    """At each cut that was passed: the decoder, and the start of the row that was cut."""
    return threading.Lock(), {}


class _Decoder:
    """Turns a file's bytes, in order, into UTF-8."""

    def __init__(self, file: File, encoding: str | None, gzipped: bool) -> None:
        self._file, self._encoding = file, encoding
        self._inflater: Any = zlib.decompressobj(_GZIP_WINDOW) if gzipped else None
        self._letters: Any = encoding and codecs.getincrementaldecoder(encoding)()

    def copy(self) -> "_Decoder":
        other = _Decoder(self._file, self._encoding, False)
        other._inflater = self._inflater and self._inflater.copy()
        if self._letters:
            other._letters.setstate(self._letters.getstate())
        return other

    def decode(self, data: bytes, *, final: bool) -> bytes:
        try:
            data = self._inflate(data, final) if self._inflater else data
            return self._letters.decode(data, final).encode() if self._letters else data
        except zlib.error as error:
            cause = f"{error}). It is truncated or corrupt: write it again."
        except UnicodeError as error:
            cause = f"{error}). Name its encoding with encoding= (--encoding)."
        raise ValueError(f"Cannot read the file {self._file} ({cause}")

    def _inflate(self, data: bytes, final: bool) -> bytes:
        parts, room = [], _LARGEST_SEGMENT
        while data := data.lstrip(b"\0") if self._inflater.eof else data:
            if self._inflater.eof:  # gzip files may be joined end to end, and padded
                self._inflater = zlib.decompressobj(_GZIP_WINDOW)
            parts.append(self._inflater.decompress(data, room))
            data, room = self._inflater.unused_data, room - len(parts[-1])
            if not room:
                raise ValueError(
                    f"A part of the file {self._file} unpacks to over {_LARGEST_SEGMENT >> 20} "
                    "MiB, the limit, as it compresses far better than the start. Unpack the file."
                )
        if final and not self._inflater.eof:
            raise zlib.error("the gzip data breaks off")
        return b"".join(parts)


def open_file(file: File, options: Options, like: Layout | None = None) -> TextFile | None:
    """None if it has no data rows. If it begins as `like` does, it has that layout."""
    for size in _HEADS:
        stored, final = file.read(0, size), size >= file.size
        if stored.startswith(_NOT_TEXT):
            raise ValueError(f"The file {file} is packed, but not by gzip. Unpack it, or gzip it.")
        gzipped = stored.startswith(_GZIP)
        head = _Decoder(file, None, gzipped).decode(stored, final=final)
        encoding = _encoding(head, options.encoding)
        head = _Decoder(file, encoding, False).decode(head, final=final)
        growth = len(head) / max(len(stored), 1)
        head = head.removeprefix(codecs.BOM_UTF8)
        if final or count_lines(head) > _HEAD_LINES + (options.header_row or 0):
            break
    if like is None or not like.preamble or not head.startswith(like.preamble):
        like = detect_layout(head, f"the file {file}", options, is_whole=final)
    return TextFile(file, like, encoding, gzipped, growth) if like else None


def _encoding(head: bytes, given: str | None) -> str | None:
    """What was given, or what a byte-order mark or the zeros of UTF-16 show; None for UTF-8."""
    if given is not None:
        name = codecs.lookup(given).name
        return None if name.startswith("utf-8") or head.startswith(codecs.BOM_UTF8) else name
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        marked = head.startswith("\N{ZERO WIDTH NO-BREAK SPACE}".encode(name))
        start = head[:400].decode(name, "replace")  # of a table, mostly digits and separators
        if marked or (2 * sum(map(str.isascii, start)) > len(start) and "\0" not in start):
            return name
    return None
