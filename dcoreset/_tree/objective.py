"""What the tree asks of an objective. The underscores keep these methods out of the public API."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, Self

from dcoreset._blocks.block import Block, Floats
from dcoreset._blocks.matrix import Matrix
from dcoreset._moments.moments import Moments
from dcoreset._moments.scatter import Detail
from dcoreset._selection.candidates import Candidates, Selector
from dcoreset._selection.fitting import Fitting
from dcoreset._selection.goal import Goal, Place
from dcoreset._selection.thinning import EXACT_ROWS, Thinning
from dcoreset._solver.geometry import Geometry, Summands

if TYPE_CHECKING:
    from dcoreset._tree.node import Node

# Measures the whole table for an objective, and samples it as for a coreset of some size.
RunPass = Callable[["Objective", int], "Node"]


class Objective(ABC):
    """What a coreset must stand in for."""

    _name: ClassVar[str]
    _maps_rows: ClassVar[bool] = False  # whether `_features` does anything
    _through_origin: ClassVar[bool] = False  # whether principal axes ignore the mean
    _measuring_goal: ClassVar[Goal | None] = None  # the rows that judging needs beside the moments

    @abstractmethod
    def _selector(self, candidates: Candidates) -> Selector:
        """What chooses among a node's rows, and judges any others."""

    def _prepare(self, run_pass: RunPass) -> "Objective":
        """This objective with its numbers fixed."""
        # The few rows that this pass samples let a checkpoint recognize its loss.
        totals = run_pass(self, 1).moments if self._needs_totals() else None
        return self._given(totals) if totals else self

    def _unfixed(self) -> str | None:
        """Why no row can be summarized before `_prepare` has seen them all, if that is so."""
        return None

    def _matched(self, columns: Sequence[str | int] | None) -> Self:
        """This objective, with its numbers for each column in the order of these."""
        return self

    def _follows_units(self) -> bool:
        """Whether a column in small units outweighs the others."""
        return False

    def _is_bound(self, n_columns: int) -> bool:
        """Whether the error on a table of this width may be above the true one."""
        return False

    def _divisors(self) -> Floats | None:
        """What `scale` divides each column by, once that is fixed."""
        return None

    def _n_components(self) -> int | None:
        """The number of principal axes that the error is about, if any."""
        return None

    def _code(self) -> Callable[[Floats], object] | None:
        """The user's function, which `_settings` cannot hold."""
        return None

    @abstractmethod
    def _meaning(self, error: float) -> str:
        """One sentence on what this error promises."""

    def _check(self, n_columns: int) -> None:  # noqa: B027
        """Refuse a table of this width if it cannot be summarized."""

    def _detail(self, n_features: int, place: Place) -> Detail | None:
        """How much of the covariance a node must keep; None if its trace is enough."""
        return None

    def _exact_size(self, n_features: int) -> int:
        """The most rows that an exact coreset needs."""
        return sys.maxsize

    def _joined_bound(self, bounds: Floats, fractions: Floats) -> float:
        """On a union's error, from those of its parts. A relative error is at most the worst."""
        return float(bounds.max())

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

    def _selector(self, candidates: Candidates) -> Selector:
        return Fitting(self, candidates)

    @abstractmethod
    def _geometry(self, moments: Moments) -> Geometry: ...

    @abstractmethod
    def _summands(self, moments: Moments) -> Summands | None: ...

    def _scores(self, block: Block, moments: Moments, distances: Floats | None) -> Floats:
        """Each row's importance. May overwrite `distances`, as `moments_of` returned them."""
        distances = moments.distances(block) if distances is None else distances
        distances += 1
        return distances


class PairwiseObjective(Objective):
    """An objective that no moments describe, so that bounds on its error add up the tree."""

    _measuring_goal = Goal(None, EXACT_ROWS // 4)  # a node keeps four times the size asked for

    def _selector(self, candidates: Candidates) -> Selector:
        return Thinning.of(self._geometry, candidates)

    def _is_bound(self, n_columns: int) -> bool:
        return True

    def _joined_bound(self, bounds: Floats, fractions: Floats) -> float:
        return float(bounds @ fractions)  # the error is a norm

    @abstractmethod
    def _geometry(self, rows: Matrix, fractions: Floats) -> Geometry:
        """The geometry in which these weighted rows are the data."""
