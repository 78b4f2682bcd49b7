"""What flows up the tree, and what is asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset._blocks.block import Floats, Ints
from dcoreset._blocks.matrix import Matrix, concatenate, n_bytes
from dcoreset._moments.moments import Moments, merge_moments
from dcoreset._selection.goal import Place
from dcoreset._tree.objective import Objective


@dataclass(frozen=True)
class Rows:
    """Rows of the input under two sets of weights, each of which may leave rows out."""

    indices: Ints  # increasing, counted from the node's first row
    points: Matrix
    mapped: Floats | None  # the objective's features, where they are not the points
    weights: Floats  # a coreset that meets the node's goal
    sample_weights: Floats  # an importance sample: spare rows for the nodes above to choose from

    @property
    def features(self) -> Matrix:
        return self.points if self.mapped is None else self.mapped

    def subset(self, rows: Ints, weights: Floats, sample_weights: Floats) -> "Rows":
        mapped = None if self.mapped is None else self.mapped[rows]
        return Rows(self.indices[rows], self.points[rows], mapped, weights, sample_weights)


@dataclass(frozen=True)
class Node:
    """Weighted rows with the exact moments of all rows beneath; both None if none has weight."""

    n_rows: int
    moments: Moments | None = None
    rows: Rows | None = None
    bound: float = 0.0  # on the error of the rows' weights
    n_omitted: int = 0

    def __sizeof__(self) -> int:
        """Dask reads this to know what its workers hold."""
        scatter = self.moments and self.moments.scatter
        parts = [part for part in (self.rows, self.moments, scatter) if part]
        held = [value for part in parts for value in vars(part).values()]
        return 256 + sum(n_bytes(value) for value in held if getattr(value, "ndim", 0))


def join(nodes: Sequence[Node], objective: Objective, place: Place) -> Node:
    """The nodes one after another, with all their rows."""
    starts = np.cumsum([0, *(node.n_rows for node in nodes)])
    joined = Node(int(starts[-1]), n_omitted=sum(node.n_omitted for node in nodes))
    measured = [node.moments for node in nodes if node.moments]
    if not measured:
        return joined
    widths = sorted({len(moments.origin) for moments in measured})
    if len(widths) > 1:
        raise ValueError(
            f"The loss returned {widths[0]} queries for some rows and {widths[-1]} for others. "
            "It must return the same columns for all rows."
        )
    moments = merge_moments(measured, objective._detail(widths[0], place))
    fractions = np.array([part.weight for part in measured]) / moments.weight
    bound = objective._joined_bound(np.array([n.bound for n in nodes if n.moments]), fractions)
    parts = [(node.rows, start) for node, start in zip(nodes, starts, strict=False) if node.rows]
    if not parts:
        return replace(joined, moments=moments)
    mapped = [rows.mapped for rows, _ in parts if rows.mapped is not None]
    rows = Rows(
        np.concatenate([rows.indices + start for rows, start in parts]),
        concatenate([rows.points for rows, _ in parts]),
        np.concatenate(mapped) if mapped else None,
        np.concatenate([rows.weights for rows, _ in parts]),
        np.concatenate([rows.sample_weights for rows, _ in parts]),
    )
    return replace(joined, moments=moments, rows=rows, bound=bound)
