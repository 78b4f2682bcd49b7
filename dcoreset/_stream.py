"""A coreset of rows that keep arriving, on the same tree as `summarize`."""

from collections.abc import Iterable, Iterator
from dataclasses import astuple, replace
from typing import Any, Literal

import numpy as np

from dcoreset._blocks.block import Chosen, Dense, Floats, tiles
from dcoreset._blocks.screening import BadValue, check_weights, find_usable_rows, is_clean
from dcoreset._execution.settings import Settings
from dcoreset._jobs.arguments import check_objective, goal_of, omits, row_numbers
from dcoreset._objectives import describe, rebuild
from dcoreset._result import saving
from dcoreset._result.coreset import Columns, Coreset, Reading, deliver
from dcoreset._sources import load_batch
from dcoreset._tree.arrays import from_arrays, to_arrays
from dcoreset._tree.node import Node
from dcoreset._tree.objective import Objective
from dcoreset._tree.steps import Step, combine, finish, reduce_block

# A leaf holds at least this many rows and values, so that solving it costs about as much as
# measuring it. Pickled streams rely on both numbers.
_LEAF_ROWS, _LEAF_VALUES = 2**16, 2**19
_REMOVED = -1.0  # as a weight

Place = tuple[int, int]  # a node's level, and its number on that level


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
        self._objective = objective
        self._goal = goal_of(eps, size)
        self._removable = bool(removable)
        self._omit = omits(nan_policy)
        self._settings = Settings.current()
        self._columns: Columns = None
        self._n_features = 0
        self._weighted = False
        self._n_rows = self._n_leaves = 0
        # Rows wait here until there are more than a leaf holds.
        self._rows: Floats = np.empty((0, 0))
        self._weights: Floats = np.empty(0)
        self._kept: list[tuple[Floats, Floats]] = []  # each leaf's rows and weights, if removable
        self._nodes: dict[Place, Node] = {}

    def insert(self, rows: Any, *, weights: Any = None) -> range:
        """Add a batch, and return the row numbers given to it. A rejected batch changes nothing.

        A one-dimensional `rows` is one row, unless the stream already has a single column.
        """
        if self._rows.shape[1] != 1 and _is_one_row(rows):
            rows = _as_batch(rows)
            weights = None if weights is None else np.atleast_1d(weights)
        batch, batch_weights, columns = load_batch(rows, weights=weights)
        start = self._n_rows
        if len(batch):
            n_features = self._check(batch, batch_weights, columns)
            self._append(batch, np.ones(len(batch)) if batch_weights is None else batch_weights)
            self._columns, self._n_features = self._columns or columns, n_features
            self._weighted |= weights is not None
        return range(start, self._n_rows)

    def remove(self, numbers: int | Iterable[int]) -> None:
        """Take out the rows with these numbers. The other rows keep theirs."""
        if not self._removable:
            raise ValueError(
                "This stream did not keep its rows, so none can be removed. "
                "Make it with Stream(..., removable=True)."
            )
        listed = list(numbers) if isinstance(numbers, Iterator) else numbers
        rows = np.unique(row_numbers(listed, self._n_rows, "The numbers to remove"))
        if not len(rows):
            return
        height = self._height(self._rows.shape[1])
        leaves = [*self._kept, (self._rows, self._weights)]
        groups = np.split(rows, np.flatnonzero(np.diff(rows // height)) + 1)
        for group in groups:
            if len(gone := group[leaves[group[0] // height][1][group % height] == _REMOVED]):
                raise ValueError(f"Row {gone[0]} was removed before. Nothing was removed now.")
        for group in groups:
            leaf = int(group[0]) // height
            for level in range(self._n_leaves.bit_length()):
                self._nodes.pop((level, leaf // self._settings.fan_in**level), None)
            leaves[leaf][1][group % height] = _REMOVED
            leaves[leaf][0][group % height] = 0
        self._weighted = True

    def coreset(self) -> Coreset:
        """A coreset of the rows so far. Its indices are the numbers that `insert` returned."""
        nodes = [self._node(place) for place in self._tops()]
        if waiting := self._n_waiting:
            nodes.append(self._leaf(self._rows[:waiting], self._weights[:waiting], 0))
        if self._removable and nodes and all(node.n_omitted == node.n_rows for node in nodes):
            raise ValueError("The stream has no rows left: all were removed or omitted.")
        summary = finish(nodes, self._objective, self._goal)
        reading = Reading("omit" if self._omit else "raise", self._weighted)
        return deliver(summary, self._goal, self._objective, self._columns, reading)

    def __repr__(self) -> str:
        return f"<Stream for {self._objective!r}: {self._n_rows:,} rows inserted>"

    @property
    def _n_waiting(self) -> int:
        return self._n_rows and self._n_rows - self._n_leaves * self._height(self._rows.shape[1])

    def _height(self, n_columns: int) -> int:
        return min(max(_LEAF_ROWS, _LEAF_VALUES // n_columns), self._settings.leaf_rows(n_columns))

    def _check(self, batch: Floats, weights: Floats | None, columns: Columns) -> int:
        """Refuse now whatever would fail once the batch is in a leaf; count its features."""
        width = self._rows.shape[1] or batch.shape[1]
        if batch.shape[1] != width or (columns and self._columns not in (None, columns)):
            raise ValueError(
                f"The batch has {batch.shape[1]} columns {columns or ''}, but the stream has "
                f"{width} {self._columns or ''}. They must be the same columns, in the same order."
            )
        self._objective._check(width)
        if weights is None and not self._objective._maps_rows and is_clean(batch):
            return self._n_features
        block = Dense(batch)
        try:
            usable = find_usable_rows(block, omit=self._omit)
            if weights is not None:
                check_weights(weights)
                usable = usable[weights[usable] > 0]
            if not self._objective._maps_rows or not len(usable):
                return self._n_features
            try:
                features = self._objective._features(Chosen(block, usable))
                for _ in tiles(features):
                    pass
            except BadValue as bad:
                raise bad.among(usable) from None
        except BadValue as bad:
            raise ValueError(f"The batch was rejected. {bad.located(0, columns)}") from None
        if self._n_features not in (0, features.shape[1]):
            raise ValueError(
                f"The loss returned {features.shape[1]} queries for this batch, and "
                f"{self._n_features} before. It must return the same columns for all rows."
            )
        return features.shape[1]

    def _append(self, batch: Floats, weights: Floats) -> None:
        """Reduce each leaf that the batch completes. The state changes only after all the work."""
        height, waiting, total = self._height(batch.shape[1]), self._n_waiting, len(batch)
        buffer, buffer_weights = self._room(min(waiting + total, height), batch.shape[1])
        nodes, kept, n_leaves = self._nodes, [], self._n_leaves
        while waiting + len(batch) > height:
            taken = height - waiting
            leaf = batch[:taken], weights[:taken]
            if waiting:
                buffer[waiting:], buffer_weights[waiting:] = leaf
                leaf = buffer, buffer_weights
            if self._removable:
                kept.append((leaf[0].copy(), leaf[1].copy()))
            nodes = self._with_leaf(nodes, n_leaves, self._leaf(*leaf, n_leaves))
            batch, weights, waiting, n_leaves = batch[taken:], weights[taken:], 0, n_leaves + 1
        buffer[waiting : waiting + len(batch)] = batch
        buffer_weights[waiting : waiting + len(batch)] = weights
        self._rows, self._weights, self._nodes = buffer, buffer_weights, nodes
        self._kept += kept
        self._n_rows, self._n_leaves = self._n_rows + total, n_leaves

    def _room(self, n_rows: int, width: int) -> tuple[Floats, Floats]:
        if n_rows <= len(self._rows):
            return self._rows, self._weights
        capacity = min(4 * n_rows, self._height(width))
        rows, weights = np.empty((capacity, width)), np.empty(capacity)
        if waiting := self._n_waiting:
            rows[:waiting], weights[:waiting] = self._rows[:waiting], self._weights[:waiting]
        return rows, weights

    def _with_leaf(self, nodes: dict[Place, Node], number: int, leaf: Node) -> dict[Place, Node]:
        """The nodes with one more leaf. Unless rows are removable, full groups become one node."""
        nodes, place = nodes | {(0, number): leaf}, (0, number)
        while not self._removable and (place[1] + 1) % self._settings.fan_in == 0:
            place = place[0] + 1, place[1] // self._settings.fan_in
            children = [nodes.pop(child) for child in self._children(place)]
            nodes[place] = combine(children, self._step(*place))
        return nodes

    def _node(self, place: Place) -> Node:
        """A node, made again from its children if a removal has discarded it."""
        if place not in self._nodes:
            if place[0] == 0:
                self._nodes[place] = self._leaf(*self._kept[place[1]], place[1])
            else:
                children = [self._node(child) for child in self._children(place)]
                self._nodes[place] = combine(children, self._step(*place))
        return self._nodes[place]

    def _leaf(self, rows: Floats, weights: Floats, number: int) -> Node:
        given = None if (weights == 1).all() else np.maximum(weights, 0)
        node = reduce_block(Dense(rows), given, self._step(0, number), omit=self._omit)
        return replace(node, n_omitted=node.n_omitted + int(np.count_nonzero(weights == _REMOVED)))

    def _step(self, level: int, number: int) -> Step:
        sample_size = self._settings.sample_size(level, 2 * (number + 1))
        return Step(self._objective, self._goal.at_level(level), sample_size)

    def _children(self, place: Place) -> list[Place]:
        first = place[1] * self._settings.fan_in
        return [(place[0] - 1, first + i) for i in range(self._settings.fan_in)]

    def _tops(self) -> list[Place]:
        """The nodes that have no parent yet, oldest first."""
        places: list[Place] = []
        level, count = 0, self._n_leaves
        while count:
            places[:0] = [(level, i) for i in range(count - count % self._settings.fan_in, count)]
            level, count = level + 1, count // self._settings.fan_in
        return places

    _PLAIN = (
        "removable",
        "omit",
        "columns",
        "n_features",
        "weighted",
        "n_rows",
        "n_leaves",
        "kept",
    )

    def __getstate__(self) -> dict[str, Any]:
        """Plain values and arrays only, so that later versions can read them."""
        return {name: getattr(self, f"_{name}") for name in self._PLAIN} | {
            "format_version": saving.VERSION,
            "objective": describe(self._objective),
            "loss": self._objective._code(),
            "goal": astuple(self._goal),
            "settings": astuple(self._settings),
            "rows": self._rows[: self._n_waiting],
            "weights": self._weights[: self._n_waiting],
            "nodes": {place: to_arrays(node) for place, node in self._nodes.items()},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        saving.check_version(state["format_version"], "This pickled stream")
        for name in self._PLAIN:
            setattr(self, f"_{name}", state[name])
        self._objective = rebuild(state["objective"], state["loss"])
        self._goal, self._settings = goal_of(*state["goal"]), Settings(*state["settings"])
        self._rows, self._weights = state["rows"].copy(), state["weights"].copy()
        self._kept = [(rows.copy(), weights.copy()) for rows, weights in self._kept]
        self._nodes = {place: from_arrays(values) for place, values in state["nodes"].items()}


def _is_one_row(rows: Any) -> bool:
    if isinstance(rows, list | tuple):
        return bool(rows) and np.isscalar(rows[0])
    return getattr(rows, "ndim", None) == 1 and len(rows) > 0


def _as_batch(row: Any) -> Any:
    if hasattr(row, "to_frame"):  # a pandas Series, whose index names the columns
        return row.to_frame().T.infer_objects()
    return [list(row)] if isinstance(row, list | tuple) else row[None]
