"""What a node chooses its rows from, and what a way of choosing must provide."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from dcoreset._blocks.block import Block, Floats, Ints
from dcoreset._blocks.centred import computes_sparse
from dcoreset._blocks.matrix import Matrix, row_values
from dcoreset._blocks.sampling import spaced
from dcoreset._selection.goal import Place
from dcoreset._solver.geometry import Choice

State = TypeVar("State", covariant=True)


@dataclass(frozen=True)
class Candidates(Generic[State]):
    """A leaf's rows, or those of a node's children. Weights of None are one for every row."""

    state: State  # of all the data that they stand for
    place: Place
    block: Block  # as the objective's `_features` gives them
    weights: Floats | None  # already meet the children's goal, so the node can fall back on them
    sample_weights: Floats | None  # how much of the data each row represents
    bound: float = 0.0  # on the error of `weights`, as far as the children know
    scores: Floats | None = None  # a number for each row of a leaf, which measuring it gave free
    # At the root, the rows that the user wants in the result. Both their weights may be zero.
    keep: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    keep_fractions: Floats = field(default_factory=lambda: np.empty(0))  # their own input weights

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
    """Limits on an error."""

    least: float
    most: float  # what is reported
    rounding: float = 0.0  # the error that rounding alone may leave in an exact coreset
    is_bound: bool = False  # whether `most` may be well above the true error
    resolved: bool = True  # false where float64 could not see all the variation that matters


class Outcome(NamedTuple):
    """What the root chooses."""

    choice: Choice
    verdict: Verdict
    state: object = None  # for the coreset to keep, if not the one that the first pass measured


class Selector(Protocol):
    """An objective at work on one node's candidates, toward the goal of their place."""

    def inner(self) -> Kept | None:
        """What a node below the root passes up. None if the nodes above need none of its rows."""

    def root(self) -> Outcome:
        """The fewest rows that meet the goal, or the best that can be had, and their error."""

    def judge(self, rows: Matrix, fractions: Floats) -> Verdict:
        """The error of any rows, whose weights are these fractions of the data's total."""
