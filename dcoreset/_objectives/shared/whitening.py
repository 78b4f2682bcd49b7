"""Coordinates in which the data's second moments are the identity, whatever the columns' scales."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from scipy.linalg import svd

from dcoreset._blocks.block import Block, Floats, squared_norms
from dcoreset._blocks.matrix import Matrix, as_floats
from dcoreset._moments.moments import Moments, gram_height
from dcoreset._solver.geometry import ROUNDING
from dcoreset._system.heartbeat import stoppable

MOST_COLUMNS = 4096  # for a whole covariance: 134 MB, and some seconds to factor

# Each holds its moments, so their id stays theirs for as long as the entry lasts.
_in_use: "WeakValueDictionary[tuple[int, bool], Whitening]" = WeakValueDictionary()


def second_moment_factor(moments: Moments, affine: bool) -> tuple[Floats, float]:
    """R and s with s²·RᵀR the second moments, about the mean if `affine`, else about zero."""
    assert moments.scatter is not None
    if affine:
        return moments.scatter.factor, moments.spread or 1.0
    size = max(moments.spread, float(np.abs(moments.mean).max())) or 1.0
    return np.vstack([moments.scatter.factor * (moments.spread / size), moments.mean / size]), size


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
        """A node's geometry, scores and summands share one, as it may take a minute to find."""
        if (whitening := _in_use.get((id(moments), affine))) is None:
            whitening = _in_use[id(moments), affine] = cls._found(moments, affine)
        return whitening

    @classmethod
    def _found(cls, moments: Moments, affine: bool) -> "Whitening":
        factor, size = second_moment_factor(moments, affine)
        norms = np.linalg.norm(factor, axis=0)
        if not norms.any():
            return cls(moments, affine, norms, np.zeros((len(norms), 0)), np.zeros(0))
        decompose = stoppable(svd, work=12 * factor.size * min(factor.shape))
        _, deviations, axes = decompose(
            _divide(factor, norms), full_matrices=False, check_finite=False
        )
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

    @property
    def height(self) -> int:
        """Of a tile that is worth a matrix product."""
        return min(gram_height(len(self.scales)), max(1, 2**23 // len(self.scales)))

    def __call__(self, rows: Matrix) -> Floats:
        return self._about_origin(rows) @ self.matrix

    def spans(self, rows: Floats, fractions: Floats) -> bool:
        """Whether the weighted rows lie in the data's row space."""
        if self.rank == len(self.scales):
            return True
        rows = self._about_origin(rows)
        return not rows[:, self.scales == 0].any() and float(fractions @ self._outside(rows)) < 1e-6

    def resolves(self, block: Block) -> bool:
        """False if neighbours in a sample differ mostly in directions taken for rounding."""
        steps = np.diff(block.tile(0, min(512, self.height)), axis=0)
        lengths = squared_norms(_divide(steps, self.scales))
        lost = np.count_nonzero(self._outside(steps) > 1e-4 * lengths)
        return bool(2 * lost <= np.count_nonzero(lengths))

    def _about_origin(self, rows: Matrix) -> Floats:
        return self.moments.centre(rows) if self.affine else as_floats(rows)

    def _outside(self, rows: Floats) -> Floats:
        scaled = _divide(rows, self.scales)
        return squared_norms(scaled - (scaled @ self.axes) @ self.axes.T)


def _divide(values: Floats, scales: Floats) -> Floats:
    return np.divide(values, scales, out=np.zeros(values.shape), where=scales > 0)
