"""Cut the inputs into the leaves of the tree."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from dcoreset._blocks.views import beside
from dcoreset._formats.dask.collection import Collection, collection_graph
from dcoreset._formats.plan import Loaded, Part, Plan
from dcoreset._formats.source import Graph, Span, read_together
from dcoreset._io.digest import digest
from dcoreset._system.notices import Notice, summed
from dcoreset._table.inputs import Arrangement, Inputs
from dcoreset._table.row_labels import is_reordered, reordered_rows

# The limits of one run. As float64, that many values are 70 TB, and make that many default leaves.
_MOST_VALUES, _MOST_LEAVES = 2**43, 2**20


def plan_inputs(inputs: Inputs, leaf_rows: Callable[[int], int]) -> Plan:
    """`leaf_rows` gives the most rows of a leaf from the values in a row.

    Leaves end where chunks of the widest source do, so a longer chunk makes a longer leaf.
    """
    graph: Graph = {}
    lengths: Sequence[int | None]
    is_lone = len(inputs.sources) == 1 and inputs.data[0].n_rows is None
    if is_lone and (own := inputs.data[0].uncounted(leaf_rows(inputs.row_values))):
        lengths, pieces = [None] * len(own), [own]
    elif paired := _paired(inputs):
        lengths = [None] * paired[0].n_chunks
        pieces = [[one.chunks(i, i + 1, graph) for i in range(one.n_chunks)] for one in paired]
    else:
        inputs = inputs.with_lengths()
        inputs.require_rows()
        spans = list(_spans(inputs, max(1, leaf_rows(inputs.row_values))))
        lengths = [stop - start for start, stop in spans]
        pieces = [source.pieces(spans, graph) for source in inputs.sources]
    graph.update(collection_graph(inputs.sources))

    labels = tuple(source.label for source in inputs.sources)
    join = partial(_join, labels, len(inputs.data), inputs.arrangement)
    alone = len(pieces) == 1 and inputs.arrangement.order is None
    leaves = pieces[0] if alone else [read_together(join, row) for row in zip(*pieces, strict=True)]
    weight_bytes = 0 if inputs.weights is None else 8 * max(n or 0 for n in lengths)
    return Plan(
        parts=[Part(leaf.read, leaf.keys, n) for leaf, n in zip(leaves, lengths, strict=True)],
        graph=graph,
        header=inputs.header,
        row_bytes=inputs.row_bytes,
        read_bytes=max(leaf.n_bytes for leaf in leaves) + weight_bytes,
        fingerprint=lambda: digest(_identity(inputs, lengths)),
        probes=[probe for source in inputs.sources for probe in source.probes()],
        row_labels=inputs.data[0].row_labels,
    )


def _paired(inputs: Inputs) -> list[Collection]:
    """The sources, if their lengths are unknown and their chunks can be read in step."""
    unknown = [one for one in inputs.sources if isinstance(one, Collection) and one.n_rows is None]
    in_step = len(unknown) == len(inputs.sources) and len({one.n_chunks for one in unknown}) == 1
    return unknown if in_step else []


def _spans(inputs: Inputs, leaf_rows: int) -> Iterator[Span]:
    """Gather whole chunks greedily: as many as fit in a leaf, and at least one."""
    label = inputs.data[0].label
    if inputs.n_rows * inputs.row_values > _MOST_VALUES:
        raise ValueError(
            f"There are {inputs.n_rows:,} rows of {inputs.row_values:,} values in {label}, and the "
            f"limit is {_MOST_VALUES:,} values. Check its metadata; if that is right, summarize it "
            "in parts and merge them."
        )
    widest = max(source.n_columns for source in inputs.data)
    choices = (source.cuts(leaf_rows) for source in inputs.data if source.n_columns == widest)
    cuts = next((cuts for cuts in choices if cuts is not None), range(inputs.n_rows + 1))
    if min(len(cuts) - 1, inputs.n_rows // leaf_rows) > _MOST_LEAVES:
        raise ValueError(
            f"The rows of {label} would make more blocks than the limit of {_MOST_LEAVES:,}. Raise "
            "the Dask setting dcoreset.leaf-size, or summarize it in parts and merge them."
        )
    sparse = [(one.entry_offsets(), one.row_values) for one in inputs.data]
    start = 0
    while start < inputs.n_rows:
        reach = start + leaf_rows
        for offsets, row_values in sparse:
            if offsets is not None:  # fewer rows where they are much fuller than the average
                most = offsets[start] + leaf_rows * row_values
                reach = min(reach, int(np.searchsorted(offsets, most, side="right")) - 1)
        stop = cuts[max(bisect_right(cuts, reach) - 1, bisect_right(cuts, start))]
        yield start, stop
        start = stop


def _join(labels: Sequence[str], n_data: int, arrange: Arrangement, loaded: list[Loaded]) -> Loaded:
    """One leaf from the rows of each source, the weights coming last."""
    n_rows = loaded[0].block.shape[0]
    for label, item in zip(labels, loaded, strict=True):
        if item.block.shape[0] != n_rows:
            raise ValueError(
                f"A partition of {labels[0]} has {n_rows} rows, but the same partition of {label} "
                f"has {item.block.shape[0]}. Partitions of unknown length are paired one by one: "
                "filter all inputs alike, or make their lengths known with compute_chunk_sizes() "
                "or to_dask_array(lengths=True)."
            )
    data = loaded[:n_data]
    block = beside([item.block for item in data])
    notices = [item.notices for item in loaded]
    for label, item in zip(labels[1:], loaded[1:], strict=True):
        if is_reordered(loaded[0].index, item.index):
            notices.append((Notice(reordered_rows(labels[0], label)),))
    return Loaded(
        arrange(block),
        weights=loaded[-1].block.tile(0, n_rows)[:, 0] if len(loaded) > n_data else None,
        notices=summed(dict.fromkeys(notices)),
    )


def _identity(inputs: Inputs, lengths: Sequence[int | None]) -> Iterator[object]:
    yield from (lengths, inputs.header.columns, inputs.arrangement.order, len(inputs.data))
    yield inputs.header.recipe
    for source in inputs.sources:
        yield from (type(source).__name__, source.n_rows, source.width, source.chosen)
        yield from source.identity()
