"""Principal axes of weighted rows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from dcoreset._blocks.block import Floats


@dataclass(frozen=True, eq=False)
class PrincipalAxes:
    """A fitted PCA, with the names that scikit-learn uses."""

    mean_: Floats
    components_: Floats
    explained_variance_: Floats
    explained_variance_ratio_: Floats

    def transform(self, X: ArrayLike) -> Floats:
        """The coordinates of rows along the components. A Dask array stays lazy."""
        rows = X if hasattr(X, "dask") and hasattr(X, "chunks") else np.asarray(X, dtype=np.float64)
        if np.shape(rows)[-1:] != self.mean_.shape:
            raise ValueError(
                f"X has shape {np.shape(rows)}, but the components have {len(self.mean_)} columns."
            )
        return np.subtract(rows, self.mean_) @ self.components_.T


def principal_axes(
    points: Floats, weights: Floats, centre: Floats, k: int, count: float
) -> PrincipalAxes:
    """The variances are unbiased for a sample of `count` rows, as scikit-learn's are."""
    n_columns = points.shape[1]
    if isinstance(k, bool) or not isinstance(k, int | np.integer):
        raise TypeError(f"n_components must be an integer, not {k!r}.")
    if not 1 <= k <= n_columns:
        raise ValueError(f"n_components must be from 1 to {n_columns}, not {k}.")
    weighted = (points - centre) * np.sqrt(weights / weights.sum())[:, None]
    weighted = np.pad(weighted, ((0, max(k - len(points), 0)), (0, 0)))
    _, deviations, axes = np.linalg.svd(weighted, full_matrices=False)
    axes = axes[:k] * np.sign(axes[np.arange(k), np.abs(axes[:k]).argmax(axis=1)])[:, None]
    relative = (deviations / (deviations[0] or 1)) ** 2
    variances = deviations[:k] ** 2 * (count / (count - 1) if count > 1 else 1)
    return PrincipalAxes(centre, axes, variances, relative[:k] / (relative.sum() or 1))
