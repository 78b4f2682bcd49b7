"""The sum of squares of any linear combination of the columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcoreset._blocks.block import Block, Floats, Held, shifted_tiles, squared_norms, tiles
from dcoreset._blocks.centred import Centred
from dcoreset._blocks.matrix import Matrix
from dcoreset._moments.moments import Moments
from dcoreset._moments.scatter import Detail
from dcoreset._objectives.shared.by_moments import MomentObjective, within
from dcoreset._objectives.shared.polynomial import (
    ROUGH_FROM,
    QuadraticKernel,
    QuadraticSummands,
    by_tiles,
    kernel_type,
    quadratic_size,
    with_ones,
)
from dcoreset._objectives.shared.whitening import MOST_COLUMNS, Whitening
from dcoreset._selection.goal import Place
from dcoreset._solver.geometry import Geometry, Kernel, Summands
from dcoreset._system.heartbeat import stoppable
from dcoreset._tree.objective import Survey


@dataclass(frozen=True)
class LeastSquaresGeometry(Geometry):
    whitening: Whitening

    def kernel(self, rows: Matrix, *, rough: bool = False) -> Kernel:
        rough = rough and self.whitening.rank >= ROUGH_FROM
        main = Centred(by_tiles(self._coordinates, rows, kernel_type(rows, rough)))
        ones, none = np.ones((len(main), 1)), np.empty((len(main), 0))
        energy = 1.0 + main.values.shape[1]
        return QuadraticKernel.of(ones, main, none, none, 1 + main.squared_norms(), energy)

    def error(self, rows: Matrix, fractions: Floats) -> float:
        second = np.zeros((self.whitening.rank + self.whitening.affine,) * 2)
        for span, tile in tiles(Held(rows), self.whitening.height):
            if not self.whitening.spans(tile, fractions[span]):
                return np.inf
            weighted = self._coordinates(tile) * np.sqrt(fractions[span, None])
            second += weighted.T @ weighted
        return stoppable(_distance_to_identity, work=2 * len(second) ** 3)(second)

    @property
    def rounding(self) -> float:
        return self.whitening.rounding

    def resolves(self, block: Block) -> bool:
        return self.whitening.resolves(block)

    def _coordinates(self, rows: Matrix) -> Floats:
        whitened = self.whitening(rows)
        return with_ones(whitened) if self.whitening.affine else whitened


def _distance_to_identity(symmetric: Floats) -> float:
    return float(np.abs(np.linalg.eigvalsh(symmetric) - 1).max(initial=0))


def second_moment_summands(moments: Moments, affine: bool) -> Summands:
    whitening = Whitening.of(moments, affine)
    return QuadraticSummands(whitening, whitening.rank, affine)


@dataclass(frozen=True)
class LeastSquares(MomentObjective):
    """Keep the squared residuals of every linear model, with any column as its target.

    The error is the largest ``abs(cost' / cost - 1)`` over all linear combinations of the columns.

    Parameters
    ----------
    intercept : bool
        Whether the combinations include a constant.
    """

    intercept: bool = True
    _name = "least-squares"

    def __post_init__(self) -> None:
        if not isinstance(self.intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, not {self.intercept!r}.")
        object.__setattr__(self, "intercept", bool(self.intercept))

    def _meaning(self, error: float) -> str:
        return f"For every linear model, its sum of squared residuals is {within(error)}."

    def _bind(
        self, columns: Sequence[str | int] | None, width: int | None, survey: Survey | None = None
    ) -> Self:
        if width and width > MOST_COLUMNS:
            raise ValueError(
                f"{self!r} takes at most {MOST_COLUMNS:,} columns, not {width:,}. Every "
                "direction of the data counts in its error, so the coreset needs more rows than "
                f"columns, and each node a whole d x d matrix, here {8e-9 * width**2:,.1f} GB. "
                "Choose fewer columns, or use PCA, Mean or OneMean."
            )
        return self

    def _detail(self, n_features: int, place: Place) -> Detail:
        return Detail(n_features)

    def _geometry(self, moments: Moments) -> Geometry:
        return LeastSquaresGeometry(Whitening.of(moments, self.intercept))

    def _summands(self, moments: Moments) -> Summands:
        return second_moment_summands(moments, self.intercept)

    def _exact_size(self, n_features: int) -> int:
        return quadratic_size(n_features, self.intercept)

    def _scores(self, block: Block, moments: Moments, distances: Floats | None) -> Floats:
        """Leverage: distance alone would miss the rows that carry a rare direction."""
        matrix = Whitening.of(moments, affine=True).matrix
        scores = np.empty(block.shape[0])
        for span, tile in shifted_tiles(block, moments.mean, max(256, 2**16 // len(matrix))):
            squared_norms(tile @ matrix, out=scores[span])
        scores += 1
        return scores
