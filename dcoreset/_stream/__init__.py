"""A coreset of rows that keep arriving, on the same tree as `summarize`."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from dcoreset._blocks.block import Chosen, Floats, Held, tiles
from dcoreset._blocks.matrix import Matrix
from dcoreset._blocks.screening import BadValue, check_weights, find_usable_rows, is_clean
from dcoreset._execution.settings import Settings
from dcoreset._formats.header import Header, Labels
from dcoreset._jobs.arguments import check_objective, goal_of, omits, row_numbers
from dcoreset._jobs.job import warn_of_dominant
from dcoreset._result.coreset import Coreset, Reading, deliver
from dcoreset._result.formats import Contents
from dcoreset._stream.buffer import REMOVED, Batch, Buffer
from dcoreset._stream.state import State, from_contents, to_contents
from dcoreset._stream.tree import GrowingTree
from dcoreset._table.reading import load_batch, lone_row_as_table
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import finish

_FEW_VALUES = 2**16  # are checked at once; a larger batch in tiles, which take less memory


class Stream:
    """Takes rows for ever, in this process, and gives a coreset of all of them at any time.

    Its memory grows with the logarithm of the number of rows, unless they are `removable`. It can
    be pickled. It is not safe to use from several threads at once.

    Parameters
    ----------
    objective : Mean, OneMean, PCA, SVD, LeastSquares, KDE or Queries
        It needs fixed numbers: divisors in place of ``scale=True``, and a bandwidth for `KDE`. The
        `objective` of a coreset of some first rows has them.
    eps : float, optional
        The largest error allowed, as in `summarize`.
    size : int, optional
        The most rows allowed. Give `eps`, `size` or both.
    removable : bool
        Keep every row in memory, so that `remove` can take any out.
    nan_policy : {"raise", "omit"}
        "raise" rejects a batch that holds NaN or infinity, and "omit" leaves out those rows.

    Notes
    -----
    A stream cannot read its rows twice. So for relative `Queries` it keeps exact summaries, which
    beyond 8,191 queries hold every distinct row.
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
        if reason := objective._unfixed():
            raise ValueError(
                f"A Stream needs an objective with fixed numbers, but {reason}. Give the numbers, "
                "or summarize some first rows and pass that coreset's objective."
            )
        goal, omit = goal_of(eps, size), omits(nan_policy)
        tree = GrowingTree(objective, goal, Settings.current(), omit, bool(removable))
        self._state = State(tree, Buffer(tree.settings.leaf_bytes))

    def insert(self, rows: object, *, weights: Any = None) -> range:
        """Add a batch of rows. A rejected batch changes nothing.

        Parameters
        ----------
        rows : path, URL, list of paths, array, DataFrame, Table or tuple
            Anything that `summarize` takes and that fits in memory, with the same columns in the
            same order each time. One dimension is one row, unless the stream already has a single
            column. So is one map, such as a day's, of the xarray grid of the earlier rows.
        weights : array or float, optional
            One weight for each row.

        Returns
        -------
        range
            The row numbers given to the batch.
        """
        state = self._state
        if state.header.width != 1 and (row := lone_row_as_table(rows, state.header)) is not None:
            rows, weights = row, None if weights is None else np.atleast_1d(weights)
        values, given, header = load_batch(rows, weights=weights)
        start = state.n_rows
        if n_rows := values.shape[0]:
            if start:
                header = state.header.joined(header, "The batch", "the stream")
            tree = state.tree if header is state.header else self._tree_for(header)
            n_features = self._check(tree.objective, values, given, header.columns)
            batch = Batch(values, np.ones(n_rows) if given is None else given)
            state.buffer.add(batch, tree.extend)
            state.tree, state.n_rows, state.header = tree, start + n_rows, header
            state.n_features, state.weighted = n_features, state.weighted or weights is not None
        return range(start, state.n_rows)

    def remove(self, numbers: int | Iterable[int]) -> None:
        """Take rows out. The other rows keep their numbers. It needs ``removable=True``.

        Parameters
        ----------
        numbers : int or iterable of int
            Row numbers that `insert` returned. If one is unknown or was removed before, nothing is
            removed.
        """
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
        leaves = [*state.tree.kept, *state.buffer.waiting()]
        starts = np.cumsum([0, *(len(leaf.weights) for leaf in leaves)])
        parts = np.split(rows, rows.searchsorted(starts[1:-1]))
        groups = {leaf: part - starts[leaf] for leaf, part in enumerate(parts) if len(part)}
        for leaf, group in groups.items():
            if len(gone := starts[leaf] + group[leaves[leaf].weights[group] == REMOVED]):
                raise ValueError(f"Row {gone[0]} was removed before. Nothing was removed now.")
        for leaf, group in groups.items():
            state.tree.discard(leaf)
            leaves[leaf].erase(group)
        state.weighted = True

    def coreset(self) -> Coreset:
        """Return a coreset of the rows so far. Its indices are the numbers that `insert` gave."""
        state, tree = self._state, self._state.tree
        # The table's length lets a short one be exact at any width.
        nodes = [*tree.tops(), *(tree.reduce(b, 0, state.n_rows) for b in state.buffer.waiting())]
        if tree.removable and nodes and all(node.n_omitted == node.n_rows for node in nodes):
            raise ValueError("The stream has no rows left: all were removed or omitted.")
        summary = finish(nodes, tree.objective, tree.goal)
        if summary.dominant is not None and not state.warned:
            state.warned = True
            warn_of_dominant(summary, state.header.columns)
        reading = Reading(state.header, "omit" if tree.omit else "raise", state.weighted)
        return deliver(summary, tree.goal, tree.objective, reading)

    def __repr__(self) -> str:
        return f"<Stream for {self._state.tree.objective!r}: {self._state.n_rows:,} rows inserted>"

    def __getstate__(self) -> Contents:
        return to_contents(self._state)

    def __setstate__(self, values: Contents) -> None:
        self._state = from_contents(values)

    def _tree_for(self, header: Header) -> GrowingTree:
        """The tree, if it can take these columns, with labelled divisors put in their order."""
        state, tree = self._state, self._state.tree
        if header.columns and not state.header.columns:
            tree = replace(tree, objective=tree.objective._matched(header.columns))
            if state.n_rows and tree.objective != state.tree.objective:
                raise ValueError(
                    "The batch's columns are in another order than the labels of scale, in which "
                    "the earlier rows were taken. Give them in the same order."
                )
        tree.objective._check(header.width)
        return tree

    def _check(
        self, objective: Objective, batch: Matrix, weights: Floats | None, columns: Labels
    ) -> int:
        """Refuse now whatever would fail once the batch is in a leaf; count its features."""
        state, held = self._state, Held(batch)
        block = held if objective._maps_rows else objective._features(held)
        plain = block is held and not objective._maps_rows and isinstance(batch, np.ndarray)
        try:
            if weights is not None:
                check_weights(weights)
            if plain and batch.size <= _FEW_VALUES and is_clean(np.asarray(batch, float)):
                return state.n_features
            usable = find_usable_rows(block, omit=state.tree.omit)
            if weights is not None:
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
