"""Read some rows of a Parquet file in bounded memory, however large its row groups are.

Arrow decodes a batch of rows at a time, but may hold the whole stored chunk of every column that
it reads. So a large row group is read in bands of columns, one after the other.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING

from dcoreset._formats.dividing import RowNumbers, bundled, divided
from dcoreset._formats.parquet.footer import Footer, leaves
from dcoreset._io.errors import read_or_explain
from dcoreset._io.file import Ranges
from dcoreset._io.keys import Keys

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

BAND_BYTES = 64 << 20  # of the chunks of one band, uncompressed: as much as an ordinary leaf
_BATCH_BYTES = 16 << 20  # enough rows that the cost of a call for each column does not count
_BUFFER_BYTES = 8 << 20  # one request, where a single column is larger than a band


@dataclass(frozen=True)
class Run:
    """Some rows of one file."""

    footer: Footer
    keys: Keys  # from its folders
    origin: int  # the row of the whole table at which the file begins
    rows: RowNumbers


@dataclass(frozen=True)
class _Group:
    """Some rows of one row group."""

    number: int
    origin: int
    length: int
    rows: RowNumbers
    chunks: "dict[str, list[pq.ColumnChunkMetaData]]"  # those that hold each wanted column


def bands(run: Run, names: Sequence[str]) -> "Iterator[tuple[list[str], Iterator[pa.RecordBatch]]]":
    """The names, a few at a time and in order, each band with its Arrow record batches."""
    parsed = run.footer.parsed()
    metadata, columns, groups = parsed.metadata, leaves(parsed), []
    described = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    edges = list(accumulate((group.num_rows for group in described), initial=0))
    for number, rows in divided(run.rows, edges):
        group = described[number]
        chunks = {name: list(map(group.column, columns[name])) for name in names}
        groups.append(_Group(number, run.origin + edges[number], group.num_rows, rows, chunks))

    def size(name: str) -> int:
        return max(_stored_bytes(group.chunks[name]) for group in groups)

    for band in bundled(names, size, BAND_BYTES):
        yield band, _batches(run.footer, metadata, groups, band)


def _batches(
    footer: Footer, metadata: "pq.FileMetaData", groups: list[_Group], band: list[str]
) -> "Iterator[pa.RecordBatch]":
    def chunks(*some: _Group) -> "list[pq.ColumnChunkMetaData]":
        return [chunk for group in some for name in band for chunk in group.chunks[name]]

    for window in bundled(groups, lambda group: _stored_bytes(chunks(group)), BAND_BYTES):
        with _open(footer, metadata, chunks(*window)) as file:
            for group in window:
                own = chunks(group)
                decoded = max(8 * sum(chunk.num_values for chunk in own), _stored_bytes(own), 1)
                height = min(max(1, group.length * _BATCH_BYTES // decoded), group.length)
                batches = file.iter_batches(height, [group.number], band, use_threads=False)
                yield from _wanted_rows(f"the file {footer.file}", group, batches)


def _wanted_rows(
    label: str, group: _Group, batches: "Iterator[pa.RecordBatch]"
) -> "Iterator[pa.RecordBatch]":
    done, stop = 0, int(group.rows[-1]) + 1
    while done < stop:
        read = partial(_next, batches, group.length - done)
        batch = read_or_explain(label, group.origin + done, group.origin + stop, read)
        for _, rows in divided(group.rows, [done, done + len(batch)]):
            yield batch[rows.start : rows.stop] if isinstance(rows, range) else batch.take(rows)
        done += len(batch)


def _next(batches: "Iterator[pa.RecordBatch]", most_rows: int) -> "pa.RecordBatch":
    batch = next(batches, None)
    if batch is None or len(batch) > most_rows:
        raise ValueError("the row group has not as many rows as the footer says")
    return batch


def _stored_bytes(chunks: "Sequence[pq.ColumnChunkMetaData]") -> int:
    return sum(chunk.total_uncompressed_size for chunk in chunks)


def _open(
    footer: Footer, metadata: "pq.FileMetaData", chunks: "Sequence[pq.ColumnChunkMetaData]"
) -> "pq.ParquetFile":
    import pyarrow.parquet as pq

    file, streamed = footer.file, _stored_bytes(chunks) > BAND_BYTES
    source: object = file.address.path
    if not file.address.is_local:
        # Arrow asks for one chunk after the other: fetch them together, where they fit.
        read = file.read if streamed else file.fetched(list(map(_range, chunks)))
        source = Ranges(read, file.size)
    return pq.ParquetFile(
        source,
        metadata=metadata,
        buffer_size=_BUFFER_BYTES if streamed else 0,
        pre_buffer=False,
        page_checksum_verification=True,
    )


def _range(chunk: "pq.ColumnChunkMetaData") -> tuple[int, int]:
    """Where a chunk lies. Some writers give 0 for the dictionary that a chunk does not have."""
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    return start, start + chunk.total_compressed_size
