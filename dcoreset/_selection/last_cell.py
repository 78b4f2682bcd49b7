"""The root's strategies for objectives whose error can only be bounded.

Each returns None where it does not apply. If none does, the root keeps all its rows.
"""

from dataclasses import dataclass
from functools import cached_property

from dcoreset._blocks.matrix import Matrix
from dcoreset._solver.geometry import Choice, Geometry
from dcoreset._solver.herding import herd
from dcoreset._solver.search import SOLVER_ROWS, SPARING, Search

RESOLUTION = 1e-6  # of a distance that is the square root of a difference of kernel sums
_MOST_PAIRED = 65536  # summing the kernel over all pairs of more rows takes minutes


@dataclass(frozen=True)
class LastCell:
    """Distinct rows, and the `slack` that is left of eps for thinning them."""

    geometry: Geometry
    points: Matrix
    slack: float
    size: int | None

    def solved_to_eps(self) -> Choice | None:
        """Applies if the solver can meet eps within the size."""
        if self.slack <= 0 or (self._fits and not self._worth_thinning):
            return None
        reached = self._search.reach(self.slack, self._most, may_give_up=self._fits)
        return self._search.fewest(self.slack) if reached else None

    def herded_to_eps(self) -> Choice | None:
        """Applies if eps takes more rows than the solver can choose, and the size allows them."""
        if not (self._fits and self._worth_thinning):
            return None
        choice, error = herd(self.geometry.kernel(self.points), self.slack, 1, self.points.shape[0])
        return choice if error <= self.slack else None

    def solved_to_size(self) -> Choice | None:
        """Applies if there are more rows than the size allows."""
        if self._fits:
            return None
        return self._search.best(self._most)

    @property
    def _fits(self) -> bool:
        return self.size is None or self.points.shape[0] <= self.size

    @property
    def _worth_thinning(self) -> bool:
        return self.slack >= RESOLUTION and 1 < self.points.shape[0] <= _MOST_PAIRED

    @property
    def _most(self) -> int:
        return int(min(self.points.shape[0], SOLVER_ROWS) if self._fits else self.size or 0)

    @cached_property
    def _search(self) -> Search:
        return Search.over_all(self.geometry, self.points, SPARING)
