"""Read some rows of a Parquet file in bounded memory, however large its row groups are.

Arrow decodes a batch of rows at a time, but may hold the whole stored chunk of every column that
it reads. So a large row group is read in bands of columns, one after the other.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING

from dcoreset._formats.dividing import RowNumbers, bundled, divided
from dcoreset._formats.options import Limits
from dcoreset._formats.parquet.footer import Footer, leaves
from dcoreset._io.errors import read_or_explain
from dcoreset._io.file import Ranges
from dcoreset._io.keys import Keys

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

    Chunks = Sequence[pq.ColumnChunkMetaData]

_TEXT = "string", "large_string"


@dataclass(frozen=True)
class Run:
    """Some rows of one file."""

    footer: Footer
    keys: Keys  # from its folders
    origin: int  # the row of the whole table at which the file begins
    rows: RowNumbers
    limits: Limits


@dataclass(frozen=True)
class _Group:
    """Some rows of one row group."""

    number: int
    origin: int
    length: int
    rows: RowNumbers
    chunks: "Mapping[str, Chunks]"  # those that hold each wanted column


def read_table(run: Run, names: Sequence[str], *, coded: bool = False) -> "pa.Table":
    """These columns. With `coded`, text that is stored as a dictionary stays one."""
    import pyarrow as pa

    columns: dict[str, pa.ChunkedArray] = {}
    metadata = None
    for band, batches in bands(run, names, coded=coded):
        table = pa.Table.from_batches(list(batches))
        columns |= {name: table[name] for name in band}
        metadata = table.schema.metadata
    return pa.table(columns, metadata=metadata)


def bands(
    run: Run, names: Sequence[str], *, coded: bool = False
) -> "Iterator[tuple[list[str], Iterator[pa.RecordBatch]]]":
    """The names, a few at a time and in order, each band with its Arrow record batches."""
    parsed = run.footer.parsed()
    metadata, columns, groups = parsed.metadata, leaves(parsed), []
    texts = {f.name for f in parsed.schema_arrow if str(f.type) in _TEXT} if coded else set()
    described = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    edges = list(accumulate((group.num_rows for group in described), initial=0))
    for number, rows in divided(run.rows, edges):
        group = described[number]
        chunks = {name: list(map(group.column, columns[name])) for name in names}
        groups.append(_Group(number, run.origin + edges[number], group.num_rows, rows, chunks))

    def size(name: str) -> int:
        return max(_stored_bytes(group.chunks[name]) for group in groups)

    def is_coded(name: str) -> bool:
        """Plain text takes four bytes for each length, so what takes less is coded."""
        chunks = [chunk for group in groups for chunk in group.chunks[name]]
        return _stored_bytes(chunks) < 4 * sum(chunk.num_values for chunk in chunks)

    for band in bundled(names, size, run.limits.band_bytes):
        dictionaries = [name for name in band if name in texts and is_coded(name)]
        yield band, _batches(run, partial(_open, run, metadata, dictionaries), groups, band)


def _batches(
    run: Run, open_for: "Callable[[Chunks], pq.ParquetFile]", groups: list[_Group], band: list[str]
) -> "Iterator[pa.RecordBatch]":
    def chunks(*some: _Group) -> "Chunks":
        return [chunk for group in some for name in band for chunk in group.chunks[name]]

    for window in bundled(groups, lambda one: _stored_bytes(chunks(one)), run.limits.band_bytes):
        with open_for(chunks(*window)) as file:
            for group in window:
                own = chunks(group)
                decoded = max(8 * sum(chunk.num_values for chunk in own), _stored_bytes(own), 1)
                height = min(max(1, group.length * run.limits.batch_bytes // decoded), group.length)
                batches = file.iter_batches(height, [group.number], band, use_threads=False)
                yield from _wanted_rows(f"the file {run.footer.file}", group, batches)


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


def _stored_bytes(chunks: "Chunks") -> int:
    return sum(chunk.total_uncompressed_size for chunk in chunks)


def _open(
    run: Run, metadata: "pq.FileMetaData", dictionaries: list[str], chunks: "Chunks"
) -> "pq.ParquetFile":
    import pyarrow.parquet as pq

    file, streamed = run.footer.file, _stored_bytes(chunks) > run.limits.band_bytes
    source: object = file.address.path
    if not file.address.is_local:
        # Arrow asks for one chunk after the other: fetch them together, where they fit.
        read = file.read if streamed else file.fetched(list(map(_range, chunks)))
        source = Ranges(read, file.size)
    return pq.ParquetFile(
        source,
        metadata=metadata,
        read_dictionary=dictionaries,
        buffer_size=run.limits.buffer_bytes if streamed else 0,
        pre_buffer=False,
        page_checksum_verification=True,
    )


def _range(chunk: "pq.ColumnChunkMetaData") -> tuple[int, int]:
    """Where a chunk lies. Some writers give 0 for the dictionary that a chunk does not have."""
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    return start, start + chunk.total_compressed_size
