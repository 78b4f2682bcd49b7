"""Coordinates in which the data's second moments are the identity, whatever the columns' scales."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import svd

from dcoreset._blocks.block import Floats, squared_norms
from dcoreset._moments.moments import Moments
from dcoreset._solver.geometry import ROUNDING

MOST_COLUMNS = 4096


def check_width(objective: object, n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"{objective!r} takes at most {MOST_COLUMNS:,} columns, not {n_columns:,}: each node "
            f"of the tree holds a d x d matrix, here {8e-9 * n_columns**2:,.1f} GB. Choose fewer "
            "columns, or use Mean or OneMean, which have no limit."
        )


def second_moment_factor(moments: Moments, affine: bool) -> tuple[Floats, float]:
    """R and s with s²·RᵀR the second moments, about the mean if `affine`, else about zero."""
    assert moments.factor is not None
    if affine:
        return moments.factor, moments.spread or 1.0
    size = max(moments.spread, float(np.abs(moments.mean).max())) or 1.0
    return np.vstack([moments.factor * (moments.spread / size), moments.mean / size]), size


@dataclass(frozen=True)
class Whitening:
    """The data's row space, found with its columns scaled to equal size."""

    moments: Moments
    affine: bool
    scales: Floats  # of the columns; zero for those that do not vary
    axes: Floats  # orthonormal, columns x rank, in scaled columns
    deviations: Floats  # along the axes

    @classmethod
    def of(cls, moments: Moments, affine: bool) -> "Whitening":
        factor, size = second_moment_factor(moments, affine)
        norms = np.linalg.norm(factor, axis=0)
        if not norms.any():
            return cls(moments, affine, norms, np.zeros((len(norms), 0)), np.zeros(0))
        _, deviations, axes = svd(_divide(factor, norms), full_matrices=False, check_finite=False)
        axes[:, norms == 0] = 0
        # Variation no larger than the rounding of the stored values is no direction of the data.
        rounding = 2e-16 * np.linalg.norm(axes * _divide(moments.mean, norms * size), axis=1)
        kept = deviations > np.clip(rounding, 1e-12 * deviations[0], 1e-5)
        return cls(moments, affine, norms * size, axes[kept].T, deviations[kept])

    @property
    def rank(self) -> int:
        return len(self.deviations)

    @property
    def rounding(self) -> float:
        """Whitening magnifies the rounding of each row by the condition number."""
        return max(ROUNDING, 1e-14 / self.deviations.min(initial=1))

    @cached_property
    def matrix(self) -> Floats:
        return _divide(self.axes.T, self.scales).T / self.deviations

    def __call__(self, rows: Floats) -> Floats:
        return self._about_origin(rows) @ self.matrix

    def spans(self, rows: Floats, fractions: Floats) -> bool:
        """Whether the weighted rows lie in the data's row space."""
        if self.rank == len(self.scales):
            return True
        rows = self._about_origin(rows)
        return not rows[:, self.scales == 0].any() and float(fractions @ self._outside(rows)) < 1e-6

    def resolves(self, rows: Floats) -> bool:
        """False if neighbours in a sample differ mostly in directions taken for rounding."""
        steps = np.diff(rows[:512], axis=0)
        lengths = squared_norms(_divide(steps, self.scales))
        lost = np.count_nonzero(self._outside(steps) > 1e-4 * lengths)
        return bool(2 * lost <= np.count_nonzero(lengths))

    def _about_origin(self, rows: Floats) -> Floats:
        return self.moments.centre(rows) if self.affine else rows

    def _outside(self, rows: Floats) -> Floats:
        scaled = _divide(rows, self.scales)
        return squared_norms(scaled - (scaled @ self.axes) @ self.axes.T)


def _divide(values: Floats, scales: Floats) -> Floats:
    return np.divide(values, scales, out=np.zeros(values.shape), where=scales > 0)
