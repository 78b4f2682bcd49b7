"""A coreset of rows that keep arriving, on the same tree as `summarize`."""

from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np

from dcoreset._blocks.block import Chosen, Floats, Held, tiles
from dcoreset._blocks.screening import BadValue, check_weights, find_usable_rows, is_clean
from dcoreset._execution.settings import Settings
from dcoreset._jobs.arguments import check_objective, goal_of, omits, row_numbers
from dcoreset._result.coreset import Columns, Coreset, Reading, deliver
from dcoreset._result.formats import Contents
from dcoreset._sources import load_batch
from dcoreset._stream.buffer import REMOVED, Batch, Buffer
from dcoreset._stream.state import State, from_contents, to_contents
from dcoreset._stream.tree import GrowingTree
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import finish

# A leaf holds at least this many rows and values, so that solving it costs about as much as
# measuring it.
_LEAF_ROWS, _LEAF_VALUES = 2**16, 2**19


class Stream:
    """Takes rows for ever, and gives a coreset of all of them at any time.

    Memory grows with the logarithm of the number of rows, unless they are `removable`. A stream
    can be pickled. It is not safe to use from several threads at once.

    Parameters
    ----------
    objective, eps, size, nan_policy
        As in `summarize`.
    removable : bool
        Keep every row in memory, so that `remove` can take any out.
    """

    def __init__(
        self,
        objective: Objective,
        *,
        eps: float | None = None,
        size: int | None = None,
        removable: bool = False,
        nan_policy: Literal["raise", "omit"] = "raise",
    ) -> None:
        check_objective(objective)
        goal, omit = goal_of(eps, size), omits(nan_policy)
        tree = GrowingTree(objective, goal, Settings.current(), omit, bool(removable))
        self._state = State(tree, Buffer.empty(0, 0))

    def insert(self, rows: object, *, weights: Any = None) -> range:
        """Add a batch, and return the row numbers given to it. A rejected batch changes nothing.

        A one-dimensional `rows` is one row, unless the stream already has a single column.
        """
        state = self._state
        if state.buffer.width != 1 and _is_one_row(rows):
            rows = _as_batch(rows)
            weights = None if weights is None else np.atleast_1d(weights)
        values, given, columns = load_batch(rows, weights=weights)
        start = state.n_rows
        if len(values):
            n_features = self._check(values, given, columns)
            batch = Batch(values, np.ones(len(values)) if given is None else given)
            buffer = state.buffer if start else self._new_buffer(values.shape[1])
            state.tree.extend(buffer.full_leaves(batch))
            buffer.keep_rest(batch)
            state.buffer, state.columns = buffer, state.columns or columns
            state.n_features, state.weighted = n_features, state.weighted or weights is not None
        return range(start, state.n_rows)

    def remove(self, numbers: int | Iterable[int]) -> None:
        """Take out the rows with these numbers. The other rows keep theirs."""
        state = self._state
        if not state.tree.removable:
            raise ValueError(
                "This stream did not keep its rows, so none can be removed. "
                "Make it with Stream(..., removable=True)."
            )
        listed = list(numbers) if isinstance(numbers, Iterator) else numbers
        rows = np.unique(row_numbers(listed, state.n_rows, "The numbers to remove"))
        if not len(rows):
            return
        height, leaves = state.buffer.leaf_rows, [*state.tree.kept, state.buffer.waiting]
        groups = np.split(rows, np.flatnonzero(np.diff(rows // height)) + 1)
        for group in groups:
            if len(gone := group[leaves[group[0] // height].weights[group % height] == REMOVED]):
                raise ValueError(f"Row {gone[0]} was removed before. Nothing was removed now.")
        for group in groups:
            leaf = int(group[0]) // height
            state.tree.discard(leaf)
            leaves[leaf].weights[group % height] = REMOVED
            leaves[leaf].rows[group % height] = 0
        state.weighted = True

    def coreset(self) -> Coreset:
        """A coreset of the rows so far. Its indices are the numbers that `insert` returned."""
        state, tree = self._state, self._state.tree
        nodes = tree.tops()
        if state.buffer.n_waiting:
            nodes.append(tree.reduce(state.buffer.waiting, 0))
        if tree.removable and nodes and all(node.n_omitted == node.n_rows for node in nodes):
            raise ValueError("The stream has no rows left: all were removed or omitted.")
        summary = finish(nodes, tree.objective, tree.goal)
        reading = Reading("omit" if tree.omit else "raise", state.weighted)
        return deliver(summary, tree.goal, tree.objective, state.columns, reading)

    def __repr__(self) -> str:
        return f"<Stream for {self._state.tree.objective!r}: {self._state.n_rows:,} rows inserted>"

    def __getstate__(self) -> Contents:
        return to_contents(self._state)

    def __setstate__(self, values: Contents) -> None:
        self._state = from_contents(values)

    def _new_buffer(self, width: int) -> Buffer:
        most = self._state.tree.settings.leaf_rows(width)
        return Buffer.empty(min(max(_LEAF_ROWS, _LEAF_VALUES // width), most), width)

    def _check(self, batch: Floats, weights: Floats | None, columns: Columns) -> int:
        """Refuse now whatever would fail once the batch is in a leaf; count its features."""
        state, objective = self._state, self._state.tree.objective
        width = state.buffer.width or batch.shape[1]
        if batch.shape[1] != width or (columns and state.columns not in (None, columns)):
            raise ValueError(
                f"The batch has {batch.shape[1]} columns {columns or ''}, but the stream has "
                f"{width} {state.columns or ''}. They must be the same columns, in the same order."
            )
        objective._check(width)
        if weights is None and not objective._maps_rows and is_clean(batch):
            return state.n_features
        block = Held(batch)
        try:
            usable = find_usable_rows(block, omit=state.tree.omit)
            if weights is not None:
                check_weights(weights)
                usable = usable[weights[usable] > 0]
            if not objective._maps_rows or not len(usable):
                return state.n_features
            try:
                features = objective._features(Chosen(block, usable))
                for _ in tiles(features):
                    pass
            except BadValue as bad:
                raise bad.among(usable) from None
        except BadValue as bad:
            raise ValueError(f"The batch was rejected. {bad.located(0, columns)}") from None
        if state.n_features not in (0, features.shape[1]):
            raise ValueError(
                f"The loss returned {features.shape[1]} queries for this batch, and "
                f"{state.n_features} before. It must return the same columns for all rows."
            )
        return features.shape[1]


def _is_one_row(rows: Any) -> bool:
    if isinstance(rows, list | tuple):
        return bool(rows) and np.isscalar(rows[0])
    return getattr(rows, "ndim", None) == 1 and len(rows) > 0


def _as_batch(row: Any) -> object:
    if hasattr(row, "to_frame"):  # a pandas Series, whose index names the columns
        return row.to_frame().T.infer_objects()
    return [list(row)] if isinstance(row, list | tuple) else row[None]
