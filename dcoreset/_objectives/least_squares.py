"""The sum of squares of any linear combination of the columns."""

from dataclasses import dataclass

import numpy as np

from dcoreset._blocks.block import Block, Floats, shifted_tiles, squared_norms
from dcoreset._moments.moments import Moments
from dcoreset._objectives.shared.polynomial import (
    QuadraticSummands,
    quadratic_kernel,
    quadratic_size,
    with_ones,
)
from dcoreset._objectives.shared.whitening import Whitening, check_width
from dcoreset._objectives.shared.wording import within
from dcoreset._solver.geometry import Geometry, Kernel, Summands
from dcoreset._tree.objective import MomentObjective


@dataclass(frozen=True)
class LeastSquaresGeometry(Geometry):
    whitening: Whitening

    def kernel(self, rows: Floats) -> Kernel:
        squared = self._coordinates(rows)
        return quadratic_kernel(
            np.ones((len(rows), 1)), np.ones(1), squared, np.ones(squared.shape[1])
        )

    def error(self, rows: Floats, fractions: Floats) -> float:
        if not self.whitening.spans(rows, fractions):
            return np.inf
        weighted = self._coordinates(rows) * np.sqrt(fractions[:, None])
        return float(np.abs(np.linalg.eigvalsh(weighted.T @ weighted) - 1).max(initial=0))

    @property
    def rounding(self) -> float:
        return self.whitening.rounding

    def resolves(self, rows: Floats) -> bool:
        return self.whitening.resolves(rows)

    def _coordinates(self, rows: Floats) -> Floats:
        whitened = self.whitening(rows)
        return with_ones(whitened) if self.whitening.affine else whitened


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

    def _check(self, n_columns: int) -> None:
        check_width(self, n_columns)

    def _rank(self, n_columns: int) -> int:
        return n_columns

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
