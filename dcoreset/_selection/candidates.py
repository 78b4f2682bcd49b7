"""What a node chooses its rows from, and what a way of choosing must provide."""

from dataclasses import dataclass
from typing import Protocol

from dcoreset._blocks.block import Block, Floats
from dcoreset._moments.moments import Moments
from dcoreset._selection.goal import Goal
from dcoreset._solver.search import Choice


@dataclass(frozen=True)
class Candidates:
    """A leaf's rows, or those of a node's children. Weights of None are one for every row."""

    moments: Moments  # of all the data that they stand for
    block: Block
    weights: Floats | None  # already meet the children's goal, so the node can fall back on them
    sample_weights: Floats | None  # how much of the data each row represents
    bound: float = 0.0  # on the error of `weights`, where the moments cannot tell it
    distances: Floats | None = None  # as `moments_of` returned them


@dataclass(frozen=True)
class Verdict:
    """Limits on an error. They are equal wherever the moments determine it."""

    least: float
    most: float
    rounding: float


class Selector(Protocol):
    def inner(self, goal: Goal, sample_size: int, *, alone: bool) -> tuple[Choice, Choice, float]:
        """Below the root: rows that meet the goal, a sample for the nodes above, and a bound."""

    def root(self, goal: Goal) -> tuple[Choice, Verdict]:
        """The fewest rows that meet the goal, or the best that can be had, and their error."""

    def judge(self, rows: Floats, fractions: Floats) -> Verdict:
        """The error of any weighted rows."""

    def resolves(self) -> bool:
        """Whether float64 was enough to see all the variation that the error is about."""
