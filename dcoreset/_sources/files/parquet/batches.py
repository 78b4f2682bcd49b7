"""Read some rows of a Parquet file in bounded memory, however large its row groups are.

Arrow decodes a batch of rows at a time, but may hold the whole stored chunk of every column that
it reads. So a large row group is read in bands of columns, one after the other.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, TypeVar

import numpy as np

from dcoreset._blocks.block import Ints
from dcoreset._sources.errors import read_or_explain
from dcoreset._sources.files.file import Ranges
from dcoreset._sources.files.parquet.footer import Footer, leaves

T = TypeVar("T")

BAND_BYTES = 64 << 20  # of the chunks of one band, uncompressed: as much as an ordinary leaf
_BATCH_BYTES = 16 << 20  # enough rows that the cost of a call for each column does not count
_BUFFER_BYTES = 8 << 20  # one request, where a single column is larger than a band


@dataclass(frozen=True)
class Run:
    """Rows `start` to `stop` of one file, or only `rows` of these."""

    footer: Footer
    origin: int  # the row of the whole table at which the file begins
    start: int
    stop: int
    rows: Ints | None = None

    @property
    def n_rows(self) -> int:
        return self.stop - self.start if self.rows is None else len(self.rows)


Batch = tuple[Ints, Any]  # the rows' numbers in the whole table, and an Arrow record batch


@dataclass(frozen=True)
class _Group:
    """One row group of a file."""

    number: int
    span: range  # its rows in the file
    chunks: dict[str, list[Any]]  # Arrow's descriptions of those that hold each wanted column


def bands(run: Run, names: Sequence[str]) -> Iterator[tuple[list[str], Iterator[Batch]]]:
    """The names, a few at a time and in order, each band with its batches."""
    metadata = run.footer.metadata()
    groups = _groups(run, metadata, names)

    def size(name: str) -> int:
        return max(_stored_bytes(group.chunks[name]) for group in groups)

    for band in _gathered(names, size):
        yield band, _batches(run, metadata, groups, band)


def _groups(run: Run, metadata: Any, names: Sequence[str]) -> list[_Group]:
    described = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
    edges = list(accumulate((group.num_rows for group in described), initial=0))
    wanted: Sequence[int] = range(bisect_right(edges, run.start) - 1, bisect_left(edges, run.stop))
    if run.rows is not None:
        wanted = (np.unique(np.searchsorted(edges, run.rows, side="right")) - 1).tolist()
    columns = leaves(metadata)
    return [
        _Group(
            number,
            range(edges[number], edges[number + 1]),
            {name: list(map(described[number].column, columns[name])) for name in names},
        )
        for number in wanted
        if described[number].num_rows
    ]


def _batches(run: Run, metadata: Any, groups: Sequence[_Group], band: list[str]) -> Iterator[Batch]:
    def chunks(*some: _Group) -> list[Any]:
        return [chunk for group in some for name in band for chunk in group.chunks[name]]

    for window in _gathered(groups, lambda group: _stored_bytes(chunks(group))):
        with _open(run.footer, metadata, chunks(*window)) as file:
            for group in window:
                n_rows, own = len(group.span), chunks(group)
                decoded = max(8 * sum(chunk.num_values for chunk in own), _stored_bytes(own), 1)
                height = min(max(1, n_rows * _BATCH_BYTES // decoded), n_rows)
                batches = file.iter_batches(height, [group.number], band, use_threads=False)
                yield from _wanted_rows(run, group.span, batches)


def _wanted_rows(run: Run, span: range, batches: Iterator[Any]) -> Iterator[Batch]:
    label, row, stop = f"the file {run.footer.file}", span.start, min(span.stop, run.stop)
    while row < stop:
        first, read = row, partial(_next, batches, span.stop - row)
        batch = read_or_explain(label, run.origin + row, run.origin + stop, read)
        row += len(batch)
        if run.rows is None:
            rows = np.arange(max(first, run.start), min(row, stop))
            batch = batch.slice(max(run.start - first, 0), len(rows))
        else:
            rows = run.rows[slice(*np.searchsorted(run.rows, [first, row]))]
            batch = batch.take(rows - first)
        if len(rows):
            yield run.origin + rows, batch


def _next(batches: Iterator[Any], most_rows: int) -> Any:
    batch = next(batches, None)
    if batch is None or len(batch) > most_rows:
        raise ValueError("the row group has not as many rows as the footer says")
    return batch


def _gathered(items: Sequence[T], size: Callable[[T], int]) -> Iterator[list[T]]:
    """The items in order, as many at a time as fit in `BAND_BYTES`, and at least one."""
    found: list[T] = []
    total = 0
    for item in items:
        if found and total + size(item) > BAND_BYTES:
            yield found
            found, total = [], 0
        found.append(item)
        total += size(item)
    if found:
        yield found


def _stored_bytes(chunks: Sequence[Any]) -> int:
    return sum(chunk.total_uncompressed_size for chunk in chunks)


def _open(footer: Footer, metadata: Any, chunks: Sequence[Any]) -> Any:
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


def _range(chunk: Any) -> tuple[int, int]:
    """Where a chunk lies. Some writers give 0 for the dictionary that a chunk does not have."""
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    return start, start + chunk.total_compressed_size
