"""The sum of squared distances to any k-dimensional subspace: PCA and SVD."""

import operator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import eigh, qr, svd

from dcoreset._blocks.block import Block, Floats, Held, squared_norms, tile_rows, tiles
from dcoreset._moments.factor import PLAIN_TAIL, leading_axes
from dcoreset._moments.moments import Moments
from dcoreset._objectives.least_squares import LeastSquaresGeometry, second_moment_summands
from dcoreset._objectives.shared.certificate import Mismatch
from dcoreset._objectives.shared.polynomial import quadratic_kernel, quadratic_size
from dcoreset._objectives.shared.whitening import Whitening, check_width, second_moment_factor
from dcoreset._objectives.shared.wording import within
from dcoreset._solver.geometry import Geometry, Kernel, Summands
from dcoreset._tree.objective import MomentObjective

# Beyond this many tails, a leading variance changes the error by less than a part in 1e8 and
# only costs digits, so its axis is shrunk to it.
_LARGEST_VARIANCE = 1e8
# These only steer the solver. They lie in a broad optimum over eleven problems on real and
# generated tables, with k from 1 to 20.
_SOFTENING = 2.5
_TAIL_WEIGHT = 2.5


@dataclass(frozen=True)
class SubspaceGeometry(Geometry):
    """The data's principal axes, scaled so that the variances after the k-th sum to one."""

    moments: Moments
    affine: bool
    k: int
    matrix: Floats  # from rows to coordinates
    variances: Floats
    whitening: Whitening | None = None  # if the axes were found in the row space alone

    def kernel(self, rows: Floats) -> Kernel:
        """K = (z·z')² + t t' + 1, with z the softly whitened row and t its energy in the tail."""
        softened = self.variances + _SOFTENING / self.k**0.5
        squared = np.ones((len(rows), self.affine + len(softened)))
        linear = np.ones((len(rows), 2))
        for span, tile in tiles(Held(rows), max(512, tile_rows(rows.shape[1]))):
            coordinates = self._coordinates(tile)
            linear[span, 1] = _TAIL_WEIGHT * squared_norms(coordinates[:, self.k :])
            np.multiply(coordinates, softened**-0.5, out=squared[span, self.affine :])
        second_moments = np.concatenate([[1.0] * self.affine, self.variances / softened])
        return quadratic_kernel(linear, np.array([1.0, _TAIL_WEIGHT]), squared, second_moments)

    def error(self, rows: Floats, fractions: Floats) -> float:
        if self.whitening and not self.whitening.spans(rows, fractions):
            return np.inf
        return self._mismatch(rows, fractions).worst()

    def check(self, rows: Floats, fractions: Floats, eps: float) -> float:
        return self._mismatch(rows, fractions).check(eps)

    @property
    def rounding(self) -> float:
        return self.whitening.rounding if self.whitening else super().rounding

    def _coordinates(self, rows: Floats) -> Floats:
        return (self.moments.centre(rows) if self.affine else rows) @ self.matrix

    def _mismatch(self, rows: Floats, fractions: Floats) -> Mismatch:
        coordinates = self._coordinates(rows)
        first = self.affine * (fractions @ coordinates)
        coordinates *= np.sqrt(fractions[:, None])
        second = coordinates.T @ coordinates
        second[np.diag_indices_from(second)] -= self.variances
        surplus = self.affine * float(fractions.sum() - 1)
        n_columns, rank = self.matrix.shape
        return Mismatch(self.variances, second, first, surplus, self.k, n_columns - rank)


@dataclass(frozen=True)
class _Subspaces(MomentObjective):
    k: int
    _affine: ClassVar[bool]

    def __post_init__(self) -> None:
        if isinstance(self.k, bool) or not hasattr(self.k, "__index__"):
            raise TypeError(f"k, the subspace's dimension, must be an integer, not {self.k!r}.")
        object.__setattr__(self, "k", operator.index(self.k))
        if self.k < 1:
            raise ValueError(f"k must be at least 1, not {self.k}. For a point, use OneMean().")

    def _meaning(self, error: float) -> str:
        kind = "affine subspace" if self._affine else "subspace through the origin"
        return (
            f"For every {self.k}-dimensional {kind}, its sum of squared distances is "
            f"{within(error)}."
        )

    def _check(self, n_columns: int) -> None:
        check_width(self, n_columns)
        if self.k >= n_columns:
            fix = f"k from 1 to {n_columns - 1}" if n_columns > 1 else "OneMean()"
            raise ValueError(
                f"k={self.k} is too large for {n_columns} column(s): such a subspace holds every "
                f"row. Use {fix}."
            )

    def _n_components(self) -> int:
        return self.k

    def _rank(self, n_columns: int) -> int:
        return self.k

    def _geometry(self, moments: Moments) -> Geometry:
        factor, size = second_moment_factor(moments, self._affine)
        variances, axes = eigh(
            factor.T @ factor, driver="evd", overwrite_a=True, check_finite=False
        )
        variances, axes = np.maximum(variances[::-1], 0), axes[:, ::-1]
        tail = variances[self.k :].sum()
        if tail > PLAIN_TAIL * variances.sum():
            matrix = np.ascontiguousarray(axes / (size * tail**0.5))
            return SubspaceGeometry(moments, self._affine, self.k, matrix, variances / tail)

        whitening = Whitening.of(moments, self._affine)
        if whitening.rank <= self.k:
            # A subspace can then hold all but any one direction of the data: least squares.
            return LeastSquaresGeometry(whitening)
        # In whitened coordinates the principal axes are left singular vectors. Pivoting first
        # sorts the scales, so that the small singular values keep their digits.
        loadings = (whitening.axes * whitening.deviations).T * (whitening.scales / size)
        turn, graded, _ = qr(loadings, mode="economic", pivoting=True)
        _, deviations, left = svd(graded.T, full_matrices=False, lapack_driver="gesvd")
        relative = np.minimum(deviations / deviations[self.k], 1e100) ** 2
        variances = np.minimum(relative / relative[self.k :].sum(), _LARGEST_VARIANCE)
        matrix = whitening.matrix @ (turn @ left.T) * np.sqrt(variances)
        return SubspaceGeometry(moments, self._affine, self.k, matrix, variances, whitening)

    def _summands(self, moments: Moments) -> Summands:
        return second_moment_summands(moments, self._affine)

    def _exact_size(self, n_features: int) -> int:
        return quadratic_size(n_features, self._affine)

    def _scores(self, block: Block, moments: Moments, distances: Floats | None) -> Floats:
        """Distance to the mean, or sensitivity where the leading axes would drown the others."""
        assert moments.factor is not None
        axes, variances = leading_axes(moments.factor, self.k)
        tail = max(1 - variances.sum(), 1e-13)
        if tail > 0.1:
            return super()._scores(block, moments, distances)
        # The score is 1 + Σ head² / (variance + tail/k) + (distance − Σ head²) / (tail/k).
        # Rounding can only misrank rows here, so the origin is taken off after the product.
        if distances is None:
            scores, origin = moments.distances(block), moments.mean
        else:
            scores, origin = distances, moments.origin
        axes *= np.sqrt(self.k / tail - 1 / (variances + tail / self.k)) / moments.spread
        axes, shift, ones = (
            np.ascontiguousarray(axes),
            (origin @ axes)[:, None],
            np.ones(len(axes.T)),
        )
        for span, tile in tiles(block):
            head = axes.T @ tile.T
            head -= shift
            head *= head
            scores[span] = np.maximum(scores[span] * (self.k / tail) - ones @ head, 0) + 1
        return scores


@dataclass(frozen=True)
class PCA(_Subspaces):
    """Keep the sum of squared distances to every affine subspace of dimension `k`.

    The error is the largest ``abs(cost' / cost - 1)`` over all of them.

    Parameters
    ----------
    k : int
        From 1 to one less than the number of columns.
    """

    _name = "pca"
    _affine = True


@dataclass(frozen=True)
class SVD(_Subspaces):
    """Keep the sum of squared distances to every subspace of dimension `k` through the origin.

    The error is the largest ``abs(cost' / cost - 1)`` over all of them.

    Parameters
    ----------
    k : int
        From 1 to one less than the number of columns.
    """

    _name = "svd"
    _affine = False
    _through_origin = True
