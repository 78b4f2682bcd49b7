"""What flows up the tree, and what is asked of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dcoreset._core.block import Floats, Ints
from dcoreset._core.moments import Moments, pool
from dcoreset._core.protocol import ROUNDING, Objective


@dataclass(frozen=True)
class Goal:
    eps: float | None
    size: int | None

    def at_level(self, level: int) -> "Goal":
        """Tighter near the leaves (level 0), so that each node has room above its children."""
        if self.eps is None:
            return self
        return replace(self, eps=self.eps * (1 - 0.2 * 0.8**level))

    @property
    def seeks_exact(self) -> bool:
        """Whether no error short of zero ends the search."""
        return self.eps is None or self.eps < ROUNDING

    def met_by(self, error: float, rounding: float) -> bool:
        """An eps of zero, or next to it, is met by an error that is only `rounding`."""
        return self.eps is not None and error <= max(self.eps, rounding * self.seeks_exact)


@dataclass(frozen=True)
class Rows:
    """Rows of the input under two sets of weights, each of which may leave rows out."""

    indices: Ints  # increasing, counted from the node's first row
    points: Floats
    mapped: Floats | None  # the objective's features, where they are not the points
    weights: Floats  # a coreset that meets the node's goal
    masses: Floats  # an importance sample: spare rows for the nodes above to choose from

    @property
    def features(self) -> Floats:
        return self.points if self.mapped is None else self.mapped

    def subset(self, rows: Ints, weights: Floats, masses: Floats) -> "Rows":
        mapped = None if self.mapped is None else self.mapped[rows]
        return Rows(self.indices[rows], self.points[rows], mapped, weights, masses)


@dataclass(frozen=True)
class Node:
    """Weighted rows with the exact moments of all rows beneath; both None if none has weight."""

    n_rows: int
    moments: Moments | None = None
    rows: Rows | None = None
    bound: float = 0.0  # on the error, for objectives whose moments cannot tell it
    n_omitted: int = 0
    n_fill_blocks: int = 0
    picked: Floats | None = None  # rows that the caller asked for by number

    def __sizeof__(self) -> int:
        """Dask reads this to know what its workers hold."""
        held = [
            value for part in (self.rows, self.moments) if part for value in vars(part).values()
        ]
        return 256 + sum(value.nbytes for value in held if isinstance(value, np.ndarray))


def join(nodes: Sequence[Node], objective: Objective) -> Node:
    """The nodes one after another, with all their rows."""
    starts = np.cumsum([0, *(node.n_rows for node in nodes)])
    picked = [node.picked for node in nodes if node.picked is not None]
    joined = Node(
        int(starts[-1]),
        n_omitted=sum(node.n_omitted for node in nodes),
        n_fill_blocks=sum(node.n_fill_blocks for node in nodes),
        picked=np.concatenate(picked) if picked else None,
    )
    measured = [node.moments for node in nodes if node.moments]
    if not measured:
        return joined
    widths = sorted({len(moments.origin) for moments in measured})
    if len(widths) > 1:
        raise ValueError(
            f"The loss returned {widths[0]} queries for some rows and {widths[-1]} for others. "
            "It must return the same columns for all rows."
        )
    moments = pool(measured, objective._rank(widths[0]))
    bound = sum(n.bound * (n.moments.weight / moments.weight) for n in nodes if n.moments)
    parts = [(node.rows, start) for node, start in zip(nodes, starts, strict=False) if node.rows]
    if not parts:
        return replace(joined, moments=moments)
    mapped = [rows.mapped for rows, _ in parts if rows.mapped is not None]
    rows = Rows(
        np.concatenate([rows.indices + start for rows, start in parts]),
        np.concatenate([rows.points for rows, _ in parts]),
        np.concatenate(mapped) if mapped else None,
        np.concatenate([rows.weights for rows, _ in parts]),
        np.concatenate([rows.masses for rows, _ in parts]),
    )
    return replace(joined, moments=moments, rows=rows, bound=bound)
