"""What the solver needs to know of an objective.

Each objective maps a row to a vector of features, such that all its costs follow from the mean of
those vectors. The solver looks for a few rows whose weighted features come near that mean.
"""

from abc import ABC, abstractmethod
from typing import Protocol, Self

from dcoreset._blocks.block import Floats, Ints

ROUNDING = 1e-9  # an error this small is exact, for all that float64 can tell


class Kernel(Protocol):
    """Some rows as vectors of a feature space, where the data's mean is to be approached."""

    @property
    def diagonal(self) -> Floats:
        """Each row's inner product with itself."""

    @property
    def target(self) -> Floats:
        """Each row's inner product with the data's mean."""

    @property
    def energy(self) -> float:
        """The inner product of the data's mean with itself."""

    @property
    def cost(self) -> int:
        """The multiplications in one inner product."""

    def between(self, rows: Ints | slice, other: Self) -> Floats:
        """The inner products of these `rows`, one a line, with all the rows of `other`."""


class Geometry(ABC):
    """An objective's geometry at one node. Weights here are fractions of the node's total."""

    @abstractmethod
    def kernel(self, rows: Floats) -> Kernel: ...

    @abstractmethod
    def error(self, rows: Floats, fractions: Floats) -> float:
        """The worst-case error of the weighted rows."""

    def check(self, rows: Floats, fractions: Floats, eps: float) -> float:
        """An estimate of the error, perhaps cheaper, that is at most `eps` only if the error is."""
        return self.error(rows, fractions)

    @property
    def rounding(self) -> float:
        """The error that rounding alone may leave in an exact coreset."""
        return ROUNDING

    def resolves(self, rows: Floats) -> bool:
        """Whether float64 was enough to see all the variation of this sample that matters."""
        return True


class Summands(Protocol):
    """Features whose weighted sum fixes every cost of an objective: what exact coresets keep."""

    @property
    def size(self) -> int: ...

    def sums(self, groups: Floats, fractions: Floats) -> Floats:
        """For groups x rows x columns and groups x rows fractions, each group's summed features."""
