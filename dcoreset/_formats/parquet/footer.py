"""What the footer and the folders of one Parquet file say about its rows and columns."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Literal

from dcoreset._io.errors import changed
from dcoreset._io.file import File
from dcoreset._io.keys import Keys, is_text, key_value
from dcoreset._io.remote import at_once
from dcoreset._system.extras import require

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

_END = 8  # a file ends with the length of its footer, and "PAR1"
_LONGEST_LIST = 1 << 22  # each place is a column with a name, and these take 300 MB
_LARGEST_SENT = 16 << 10  # compressed; a worker fetches a larger footer itself, and keeps it


@dataclass(frozen=True)
class Footer:
    """A file with what a worker needs to read it. It travels with every task."""

    file: File
    size: int
    checksum: int
    packed: bytes  # the footer itself, where that saves a request

    def parsed(self) -> "pq.ParquetFile":
        """Arrow's `ParquetFile` of the footer alone."""
        if self.packed:
            return _parse(zlib.decompress(self.packed))
        return _fetch(self) if self.file.address.is_local else _fetch_once(self)


@dataclass(frozen=True)
class Column:
    """What a column holds. A "label" is left out by default, and "unreadable" values refused."""

    kind: Literal["number", "list", "label", "unreadable", "null"]
    type_name: str
    length: int | None = None  # of each list, if the footer tells
    value_bytes: int = 8  # as it is read, at most; integers beside a missing one become floats


@dataclass(frozen=True)
class Layout:
    """The rows and columns of one file."""

    footer: Footer
    lengths: tuple[int, ...]  # of its row groups
    stored: Mapping[str, Column]  # without a pandas index
    keys: Keys  # from its folders, unless it stores a column of that name
    index: Sequence[Any]  # as pandas describes it: the names of columns, or one range

    def column(self, name: str) -> Column | None:
        if name not in self.keys:
            return self.stored.get(name)
        if is_text(text := self.keys[name]):
            return Column("label", f"text from a folder's name, {text!r}")
        return Column("null" if text is None else "number", "a folder's name")


def read_layouts(files: Sequence[File]) -> list[Layout]:
    """One request a file, if their footers are about as long as the first one's."""
    require("pyarrow.parquet", "dataframe", "Reading Parquet")
    first = _read_layout(files[0], _END)
    guess = first.footer.size * 17 // 16
    return [first, *at_once(lambda file: _read_layout(file, guess), files[1:])]


def leaves(parsed: "pq.ParquetFile") -> dict[str, list[int]]:
    """The numbers of the stored columns behind each field; a record has several."""
    found: dict[str, list[int]] = {}
    for number, path in enumerate(parsed.reader.column_paths):
        found.setdefault(path[0], []).append(number)
    return found


def _read_layout(file: File, guess: int) -> Layout:
    tail = file.read(file.size - guess, file.size)
    size = int.from_bytes(tail[-_END:-4], "little") + _END
    try:
        if not tail.endswith(b"PAR1") or size > file.size:
            raise ValueError("it does not end with a Parquet footer")
        tail = (file.read(file.size - size, file.size - len(tail)) + tail)[-size:]
        parsed = _parse(tail)
        metadata, schema = parsed.metadata, parsed.schema_arrow
        lengths = tuple(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups))
        if min(lengths, default=0) < 0:
            raise ValueError("a row group has a negative length")
    except (ValueError, OSError, NotImplementedError) as error:
        raise ValueError(
            f"Cannot read the file {file} ({error}). It is truncated, corrupt or not Parquet: "
            "write it again, or move it away."
        ) from error
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [level for level in index if isinstance(level, dict) or level in schema.names]
    if len(set(schema.names)) < len(schema):
        raise ValueError(f"The file {file} has columns of the same name. Rename them.")
    keys, numbers = dict(file.partition), leaves(parsed)
    stored = {
        field.name: _describe(field.type, _chunks(metadata, numbers[field.name]), keys, field.name)
        for field in schema
        if field.name not in index
    }
    packed = b"" if file.address.is_local else zlib.compress(tail)
    footer = Footer(file, size, zlib.crc32(tail), packed if len(packed) < _LARGEST_SENT else b"")
    keys = {key: value for key, value in keys.items() if key not in schema.names}
    return Layout(footer, lengths, stored, keys, index)


def _describe(
    kind: "pa.DataType",
    chunks: "Iterator[tuple[int, pq.ColumnChunkMetaData]]",
    keys: Keys,
    name: str,
) -> Column:
    import pyarrow as pa

    if _is_number(kind):
        if name in keys and not all(_holds_only(chunk, keys[name]) for _, chunk in chunks):
            return Column("unreadable", f"other values than its folder's name, {keys[name]!r}")
        return Column("number", str(kind), None, _value_bytes(kind))
    outer = getattr(kind, "storage_type", kind)  # such as a tensor
    is_list = isinstance(outer, pa.ListType | pa.LargeListType | pa.FixedSizeListType)
    if is_list and _is_number(outer.value_type):
        length = getattr(outer, "list_size", None) or _length(chunks)
        if length and length > _LONGEST_LIST:
            return Column(
                "unreadable", f"lists of {length:,} values; the limit is {_LONGEST_LIST:,}"
            )
        return Column("list", str(kind), length, _value_bytes(outer.value_type))
    if pa.types.is_null(kind):
        return Column("null", str(kind))
    return Column("unreadable" if pa.types.is_duration(kind) else "label", str(kind))


def _is_number(kind: "pa.DataType") -> bool:
    from pyarrow import types

    tests = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    return any(test(kind) for test in tests)


def _value_bytes(kind: "pa.DataType") -> int:
    return {"halffloat": 2, "float": 4}.get(str(kind), 8)


def _chunks(
    metadata: "pq.FileMetaData", numbers: Sequence[int]
) -> "Iterator[tuple[int, pq.ColumnChunkMetaData]]":
    """The rows and the description of a column in each row group that has rows."""
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        if group.num_rows:
            yield group.num_rows, group.column(numbers[0])


def _holds_only(chunk: "pq.ColumnChunkMetaData", text: str | None) -> bool:
    statistics, value = chunk.statistics, key_value(text)
    if statistics is None or not statistics.has_min_max:
        return True
    if value is None or isinstance(value, str):
        return False
    # A float32 is written in a folder's name with fewer digits than it has as a float64.
    ends = (float(statistics.min), float(statistics.max))
    return all(abs(end - value) <= 1e-7 * abs(value) * isinstance(value, float) for end in ends)


def _length(chunks: "Iterator[tuple[int, pq.ColumnChunkMetaData]]") -> int | None:
    """The values for each row, if that is one whole number and no list is missing or empty."""
    means = set()
    for n_rows, chunk in chunks:
        if chunk.statistics is None or chunk.statistics.null_count != 0:
            return None
        means.add(chunk.num_values / n_rows)
    return int(min(means)) if len(means) == 1 and min(means).is_integer() else None


def _parse(tail: bytes) -> "pq.ParquetFile":
    import pyarrow as pa
    import pyarrow.parquet as pq

    return pq.ParquetFile(pa.BufferReader(tail))


def _fetch(footer: Footer) -> "pq.ParquetFile":
    tail = footer.file.read(footer.file.size - footer.size, footer.file.size)
    if zlib.crc32(tail) != footer.checksum:
        raise changed(f"the file {footer.file}")
    return _parse(tail)


_fetch_once = lru_cache(maxsize=4)(_fetch)  # neighbouring leaves are mostly in the same file
