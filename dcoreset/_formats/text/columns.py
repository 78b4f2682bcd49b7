"""A column of bytes as Arrow values of the narrowest type that harms none of its cells.

Arrow imports pandas as soon as it meets a Python value, which takes as long as reading a large
file. So its functions get only Arrow's own arrays here.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import accumulate

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dcoreset._blocks.block import Ints
from dcoreset._formats.text.cells import ABSENT, CODE, DURATIONS, TRUTH, Notation, decoded
from dcoreset._system.notices import Notice

# In each family, a later type may hold the values of an earlier one. Text holds them all.
_NUMBERS = pa.int64(), pa.uint64(), pa.float64()
_TIMES = pa.date32(), pa.timestamp("us"), pa.timestamp("ns")
_ZONED = pa.timestamp("us", "UTC"), pa.timestamp("ns", "UTC")
_FAMILIES = _NUMBERS, _TIMES, _ZONED, (pa.bool_(),), (pa.duration("ns"),), (pa.string(),)
TYPES = tuple(one for family in _FAMILIES for one in family)
_LONG = re.compile(rb"^-?\d{16,}$")  # an integer that a float may round
_SECONDS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}
_NO_CELL = pa.nulls(1, pa.binary())[0]


def array_of(cells: Sequence[bytes]) -> pa.Array:
    offsets = np.array([0, *accumulate(map(len, cells))], np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(cells))]
    return pa.Array.from_buffers(pa.binary(), len(cells), buffers)


def holds(text: bytes, pattern: bytes) -> bool:
    """As `re.search`, but many times quicker, and other threads can run meanwhile."""
    return bool(pc.match_substring_regex(array_of([text]), pattern)[0].as_py())


def matching(cells: pa.ChunkedArray, pattern: re.Pattern[bytes]) -> pa.ChunkedArray:
    return pc.match_substring_regex(cells, pattern.pattern)


def first_among(cells: pa.ChunkedArray, pattern: re.Pattern[bytes], like: bool) -> bytes | None:
    """The first cell that is `like` the pattern, or else unlike it. Nulls are neither."""
    marks = matching(cells, pattern)
    found = cells.filter(marks if like else pc.invert(marks))
    return found[0].as_py() if len(found) else None


def present(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """With null for each missing value."""
    return pc.if_else(matching(cells, ABSENT), _NO_CELL, cells)


def truths(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.match_substring(cells, "true", ignore_case=True)


def first_code(cells: pa.ChunkedArray) -> bytes | None:
    return first_among(cells.filter(pc.less(cells, array_of([b"1"])[0])), CODE, True)


def plain_numbers(cells: pa.ChunkedArray, notation: Notation) -> pa.ChunkedArray | None:
    """Present cells as strings that Arrow can cast, or None unless they are all numbers."""
    with suppress(pa.ArrowInvalid):
        if notation.decimal == "." and _first_cast(cells.cast("string"), [pa.float64()]):
            return pc.ascii_ltrim(cells.cast("string"), "+")
    if first_among(cells, notation.pattern, False):
        return None
    cells = pc.replace_substring(cells, "−", "-")
    cells = pc.replace_substring_regex(cells, rf"[^-{notation.decimal}\w]", "")
    return pc.replace_substring(cells, ",", ".").cast("string")


def narrowest(cells: pa.ChunkedArray, notation: Notation) -> pa.ChunkedArray | None:
    """The values of present cells, or None if only text holds them all."""
    if cells.null_count == len(cells):
        return pa.chunked_array([pa.nulls(len(cells))])
    first = cells.drop_null()[0].as_py()
    if TRUTH.match(first):
        return None if first_among(cells, TRUTH, False) else truths(cells)
    if notation.pattern.match(first):
        if first_code(cells) or (numbers := plain_numbers(cells, notation)) is None:
            return None
        return _first_cast(numbers, _NUMBERS[:2] if first_among(numbers, _LONG, True) else _NUMBERS)
    for pattern in DURATIONS:
        if pattern.match(first):
            return _durations(cells, pattern)
    with suppress(pa.ArrowInvalid):
        texts = pc.ascii_trim_whitespace(cells.cast("string"))
        zoned = pc.replace_substring(texts, " UTC", "Z") if b"UTC" in first else texts
        return _first_cast(zoned, _TIMES + _ZONED)
    return None


def fitting_types(values: pa.ChunkedArray | None) -> frozenset[pa.DataType]:
    """All that hold what `narrowest` gave. Those of a whole file are what its parts share."""
    if values is not None and values.null_count == len(values):
        return frozenset(TYPES)
    found = {pa.string()}
    for family in _FAMILIES:
        if values is not None and values.type in family:
            wider = family[family.index(values.type) :]
            found |= {one for one in wider if _first_cast(values, [one]) is not None}
    if values is not None and values.type in _NUMBERS[:2]:  # as `_LONG` does, in any segment
        ends = pc.min_max(values).as_py().values()
        found -= {pa.float64()} if max(map(abs, ends)) >= 10**15 else set()
    return frozenset(found)


def texts(cells: pa.ChunkedArray, label: str) -> tuple[pa.ChunkedArray, list[Notice]]:
    """As they were written. Only an empty cell is missing, since NA may be Namibia."""
    cells = pc.if_else(pc.binary_length(cells).cast("bool"), cells, _NO_CELL)
    with suppress(pa.ArrowInvalid):
        return cells.cast("string"), []
    distinct = cells.drop_null().unique()
    words, notices = decoded(distinct.to_pylist(), label)
    encoded = array_of([word.encode() for word in words]).cast("string")
    return encoded.take(pc.index_in(cells, distinct)), notices


def _first_cast(values: pa.ChunkedArray, types: Sequence[pa.DataType]) -> pa.ChunkedArray | None:
    for one in types:
        with suppress(pa.ArrowInvalid):
            for size in 100, 10_000:  # a cast that fails is slow, and goes on to the end
                values[:size].cast(one)
            return values.cast(one)
    return None


def _durations(cells: pa.ChunkedArray, pattern: re.Pattern[bytes]) -> pa.ChunkedArray | None:
    if first_among(cells, pattern, False) or first_among(cells, re.compile(rb"\d"), False):
        return None
    found = pc.extract_regex(cells, pattern.pattern)
    parts = {name: pc.struct_field(found, name).cast("string") for name in pattern.groupindex}
    parts["fraction"] = pc.utf8_rpad(parts["fraction"], 9, "0")

    def number(name: str) -> Ints:
        return np.asarray(pc.utf8_lpad(parts[name], 1, "0").cast("int64").fill_null(0))

    def signed(name: str, values: Ints) -> Ints:
        is_negative = name in parts and pc.equal(parts[name], "-").fill_null(False)
        return np.where(is_negative, -values, values)

    days, hours, minutes, seconds = (number(name) * n * 10**9 for name, n in _SECONDS.items())
    clock = hours + minutes + seconds + number("fraction")
    total = signed("sign", days + signed("clock_sign", clock))
    return pa.chunked_array([pa.array(total, pa.duration("ns"), np.asarray(cells.is_null()))])
