"""What the core asks of an objective. The underscores keep these methods out of the public API."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol, Self

from dcoreset._core.block import Block, Floats, Ints
from dcoreset._core.moments import Moments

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


class Frame(ABC):
    """An objective's geometry at one node. Weights here are shares of the node's total."""

    @abstractmethod
    def kernel(self, rows: Floats) -> Kernel: ...

    @abstractmethod
    def error(self, rows: Floats, shares: Floats) -> float:
        """The worst-case error of the weighted rows."""

    def check(self, rows: Floats, shares: Floats, eps: float) -> float:
        """An estimate of the error, perhaps cheaper, that is at most `eps` only if the error is."""
        return self.error(rows, shares)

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

    def sums(self, groups: Floats, shares: Floats) -> Floats:
        """For groups x rows x columns and groups x rows shares, each group's summed features."""


class Objective(ABC):
    """What a coreset must stand in for."""

    _name: ClassVar[str]
    _maps_rows: ClassVar[bool] = False  # whether `_features` does anything

    @abstractmethod
    def _meaning(self, error: float) -> str:
        """One sentence on what this error promises."""

    def _check(self, n_columns: int) -> None:  # noqa: B027
        """Refuse a table of this width if it cannot be summarized."""

    def _rank(self, n_columns: int) -> int | None:
        """The leading directions beyond which the scatter matters; None if its trace is enough."""
        return None

    def _features(self, block: Block) -> Block:
        """The rows as this objective sees them."""
        return block

    def _needs_totals(self) -> bool:
        """Whether a part of the data can be judged only once the whole is measured."""
        return False

    def _given(self, totals: Moments) -> "Objective":
        """This objective for data that has these moments as a whole."""
        return self

    def _settings(self) -> dict[str, object]:
        """The arguments to save, as JSON values."""
        return dict(vars(self))


class MomentObjective(Objective):
    """An objective whose costs follow from the moments, so that every node knows its error."""

    @abstractmethod
    def _frame(self, moments: Moments) -> Frame: ...

    @abstractmethod
    def _summands(self, moments: Moments) -> Summands: ...

    @abstractmethod
    def _exact_size(self, n_features: int) -> int:
        """The most rows that an exact coreset needs."""

    def _scores(self, block: Block, moments: Moments, distances: Floats | None) -> Floats:
        """Each row's importance. May overwrite `distances`, as `measure` returned them."""
        distances = moments.distances(block) if distances is None else distances
        distances += 1
        return distances


class PairwiseObjective(Objective):
    """An objective that no moments describe, so that bounds on its error add up the tree."""

    @abstractmethod
    def _frame(self, rows: Floats, shares: Floats) -> Frame:
        """The geometry in which these weighted rows are the data."""
