"""The worst relative error of a cost over all centres and subspaces. See docs/how-it-works.md."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from dcoreset._blocks.block import Floats

_MARGIN = 1e-6  # the error is given this far above the worst query found, where no query passes it
_ROUNDING = 1e-15


def worst_over_centres(excess: float, shift: float, surplus: float) -> float:
    """The largest abs(excess − 2·shift·c + surplus·c²) / (1 + c²): a 2 x 2 spectral radius."""
    return float(abs(excess + surplus) / 2 + np.hypot((excess - surplus) / 2, shift))


@dataclass(frozen=True)
class Mismatch:
    """How a subset's moments differ from the data's, about its mean and in its principal axes.

    A subspace through c, with P the projection on its normals, costs the data tr(PC) + ‖Pc‖², and
    the subset tr(PN) − 2 g·Pc + ω‖Pc‖² more. For subspaces through the origin, g and ω are zero.
    """

    variances: Floats  # the diagonal of C, decreasing
    second: Floats  # N
    first: Floats  # g
    surplus: float  # ω
    k: int
    n_empty: int  # further axes, along which no row varies

    def worst(self) -> float:
        """The least error that no subspace exceeds, by Dinkelbach's form of Newton's method."""
        error = self._start()
        n_axes = len(self.variances)
        # The worst subspace lies mostly along the leading axes, where searching is cheap.
        for width in [n_axes // 4, n_axes] if n_axes > max(256, 8 * self.k) else [n_axes]:
            for sign in self._signs():
                while (found := self._best_against(error, sign, width)) > error:
                    error = _just_above(found)
        return error

    def check(self, eps: float) -> float:
        """The error of some subspace, at most `eps` only if `worst()` is."""
        bar = (eps - 2 * _ROUNDING) / (1 + 2 * _MARGIN)
        error = self._start()
        for sign in self._signs():
            if error <= bar:
                error = max(error, self._best_against(bar, sign, len(self.variances)))
        return error if error <= bar else max(error, eps * (1 + _MARGIN))

    def _signs(self) -> tuple[int, int]:
        """The side on which the error is likelier to lie comes first."""
        return (1, -1) if np.trace(self.second[self.k :, self.k :]) >= 0 else (-1, 1)

    def _start(self) -> float:
        return _just_above(self._error_at(np.eye(len(self.variances), self.k)))

    def _best_against(self, error: float, sign: int, width: int) -> float:
        """The error of the subspace that maximizes sign·(cost' − cost) − error·cost.

        Its directions are taken from the span of the first `width` axes.
        """
        if sign < 0 and error >= 1:
            return 0.0
        first = self.first[:width]
        matrix = np.outer(first, first / (error - sign * self.surplus))
        matrix += sign * self.second[:width, :width]
        matrix.flat[:: width + 1] -= error * self.variances[:width]
        values, vectors, _, _, failed = lapack.dsyevr(
            matrix.T, range="I", iu=self.k, lwork=64 * width, overwrite_a=1
        )
        if failed:
            raise np.linalg.LinAlgError(f"The eigenvalues did not converge (LAPACK code {failed}).")
        # An empty axis has eigenvalue zero, so it takes the place of a positive one.
        count = max(int(np.count_nonzero(values[: self.k] < 0)), self.k - self.n_empty)
        axes = np.zeros((len(self.variances), count))
        axes[:width] = vectors[:, :count]
        return self._error_at(axes)

    def _error_at(self, axes: Floats) -> float:
        """The worst error among the subspaces parallel to these orthonormal axes."""
        cost = self.variances @ (1 - np.vecdot(axes, axes))
        excess = np.trace(self.second) - np.vdot(axes, self.second @ axes)
        shift = np.linalg.norm(self.first - axes @ (self.first @ axes))
        return worst_over_centres(excess / cost, shift / cost**0.5, self.surplus)


def _just_above(error: float) -> float:
    return error * (1 + _MARGIN) + _ROUNDING
