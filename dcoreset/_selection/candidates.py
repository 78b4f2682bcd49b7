"""What a node chooses its rows from, and what a way of choosing must provide."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from dcoreset._blocks.block import Block, Floats
from dcoreset._blocks.centred import computes_sparse
from dcoreset._blocks.matrix import Matrix, row_values
from dcoreset._blocks.sampling import spaced
from dcoreset._moments.moments import Moments
from dcoreset._selection.goal import Goal
from dcoreset._solver.geometry import Choice


@dataclass(frozen=True)
class Candidates:
    """A leaf's rows, or those of a node's children. Weights of None are one for every row."""

    moments: Moments  # of all the data that they stand for
    block: Block
    weights: Floats | None  # already meet the children's goal, so the node can fall back on them
    sample_weights: Floats | None  # how much of the data each row represents
    bound: float = 0.0  # on the error of `weights`, as far as the children know
    distances: Floats | None = None  # as `moments_of` returned them

    @property
    def is_truncated(self) -> bool:
        return self.moments.scatter is not None and self.moments.scatter.lost > 0

    @cached_property
    def row_values(self) -> int:
        """The values that the arithmetic sees in a row, on average."""
        if not computes_sparse(self.block.stored(slice(0, 0))):
            return self.block.shape[1]
        return row_values(self.block.stored(spaced(self.block.shape[0], 64)))


@dataclass(frozen=True)
class Kept:
    """What a node below the root passes up."""

    coreset: Choice  # meets the node's goal
    sample: Choice  # for the nodes above to choose from
    bound: float  # on the coreset's error


@dataclass(frozen=True)
class Verdict:
    """Limits on an error. They are equal wherever the moments determine it."""

    least: float
    most: float
    rounding: float


class Selector(Protocol):
    def inner(self, goal: Goal, sample_size: int, n_peers: int) -> Kept:
        """For one of `n_peers` nodes on a level below the root."""

    def root(self, goal: Goal) -> tuple[Choice, Verdict]:
        """The fewest rows that meet the goal, or the best that can be had, and their error."""

    def judge(self, rows: Matrix, fractions: Floats) -> Verdict:
        """The error of any weighted rows."""

    def resolves(self) -> bool:
        """Whether float64 was enough to see all the variation that the error is about."""
