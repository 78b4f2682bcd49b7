"""The mean and the principal axes of weighted rows. Sparse rows stay sparse."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, aslinearoperator, svds

from dcoreset._blocks.block import Floats
from dcoreset._blocks.matrix import Matrix, as_floats, take_columns
from dcoreset._result.transforming import transform
from dcoreset._sources.header import Header
from dcoreset._system.threads import tuned_process

_SMALL_VALUES = 2**21  # up to here, a full SVD takes about a second at most
_FEW_AXES = 0.25  # of all there are: for more, a full SVD is quicker and needs no more memory
_RESOLVED = 1e-4  # of the largest deviation: ARPACK works on squares, and misses smaller ones


@dataclass(frozen=True, eq=False)
class PrincipalAxes:
    """A fitted PCA, with the names that scikit-learn uses. `Coreset.pca` returns one.

    If the objective has a `scale`, all four arrays are about the scaled columns.

    Attributes
    ----------
    mean_ : array of shape (n_columns,)
        The point that the axes pass through.
    components_ : array of shape (n_components, n_columns)
        The axes, as orthonormal rows, in order of falling variance.
    explained_variance_ : array of shape (n_components,)
        The variance along each axis.
    explained_variance_ratio_ : array of shape (n_components,)
        The share of the total variance that lies along each axis.
    """

    mean_: Floats
    components_: Floats
    explained_variance_: Floats
    explained_variance_ratio_: Floats
    _divisors: Floats | None = field(default=None, repr=False)
    # The fields of the coreset's `Header`, so that a pickle names no class that may move.
    _header: dict[str, Any] | None = field(default=None, repr=False)

    def transform(self, X: object) -> Any:
        """Return the coordinates of rows along the components.

        Parameters
        ----------
        X : path, URL, list of paths, array, DataFrame, Table or tuple
            Anything that `summarize` takes, or one row, in the source's own units. It is read with
            the options and columns that were summarized. Named columns are matched by name, and
            others by position. Sparse rows are never made dense.

        Returns
        -------
        array of shape (n_rows, n_components)
            A lazy Dask array for a path or anything made of Dask chunks, and else a NumPy array.
            A row with a missing value has NaN.
        """
        k, n_columns = self.components_.shape
        header = Header(**self._header) if self._header else Header(n_columns)
        return transform(X, header, replace(self, _header=None)._scores, k)  # tasks need no names

    def _scores(self, rows: Matrix) -> Floats:
        """`transform` for rows in memory that hold just the components' columns."""
        values, offset = _centred(_scaled(rows, self._divisors), self.mean_)
        scores: Floats = values @ self.components_.T - self.components_ @ offset
        return scores


def weighted_mean(rows: Matrix, weights: Floats) -> Floats:
    """Summed about the first row, so that a constant column gives exactly its value."""
    first = as_floats(rows[:1])[0]
    values, offset = _centred(_scaled(rows, None), first)
    mean: Floats = (first - offset) + weights / weights.sum() @ values
    return mean


@tuned_process()  # BLAS threads only slow down ARPACK's many small products
def principal_axes(
    rows: Matrix, weights: Floats, divisors: Floats | None, k: int, *, count: float, affine: bool
) -> PrincipalAxes:
    """The variances are unbiased for a sample of `count` rows, as scikit-learn's are."""
    n_columns = rows.shape[1]
    if isinstance(k, bool) or not isinstance(k, int | np.integer):
        raise TypeError(f"n_components must be an integer, not {k!r}.")
    if not 1 <= k <= n_columns:
        raise ValueError(f"n_components must be from 1 to {n_columns}, not {k}.")
    centre = weighted_mean(rows, weights) if affine else np.zeros(n_columns)
    if divisors is not None:
        centre /= divisors
    values = _scaled(rows, divisors)
    used: slice | np.ndarray = slice(None)
    if not isinstance(values, np.ndarray):  # empty columns play no part, but k axes need k columns
        used = np.union1d(values.indices, np.arange(k))
        values = take_columns(values, used)
    roots = np.sqrt(weights / weights.sum())
    deviations, shares, found = _leading(*_centred(values, centre[used]), roots, k)
    axes = np.zeros((k, n_columns))
    axes[:, used] = found * np.sign(found[np.arange(k), np.abs(found).argmax(axis=1)])[:, None]
    variances = deviations**2 * (count / (count - 1) if count > 1 else 1)
    return PrincipalAxes(centre, axes, variances, shares, divisors)


def _scaled(rows: Matrix, divisors: Floats | None) -> Matrix:
    """A float64 copy, in the units of the divisors."""
    values = rows.astype(np.float64)
    if divisors is None:
        return values
    if isinstance(values, np.ndarray):
        values /= divisors
    else:
        values.data /= divisors[values.indices]
    return values


def _centred(values: Matrix, centre: Floats) -> tuple[Matrix, Floats]:
    """Subtract `centre` in place where no zero is filled in, and return what is left of it.

    That rest is taken off after each product, as in (x − μ)·v = x·v − μ·v. Few digits are lost,
    since a column that holds zeros varies about as much as its mean is large.
    """
    if isinstance(values, np.ndarray):
        values -= centre
        return values, np.zeros(len(centre))
    is_full = np.bincount(values.indices, minlength=len(centre)) == values.shape[0]
    values.data -= (centre * is_full)[values.indices]
    return values, centre * ~is_full


def _leading(
    values: Matrix, offset: Floats, roots: Floats, k: int
) -> tuple[Floats, Floats, Floats]:
    """The first deviations of diag(roots) · (values − offset), their shares and their axes.

    Overwrites `values`.
    """
    n_rows, n_columns = values.shape
    unit = max(values.max(), -values.min()) or 1.0  # so that squares stay within float64
    offset = offset / unit
    if isinstance(values, np.ndarray):
        entries = np.multiply(values, roots[:, None] / unit, out=values).ravel("K")
    else:
        entries = values.data = values.data * np.repeat(roots / unit, np.diff(values.indptr))
    if n_rows * n_columns > _SMALL_VALUES and k < _FEW_AXES * min(n_rows, n_columns):
        total = entries @ entries - 2 * (roots @ values) @ offset + offset @ offset
        shift = aslinearoperator(roots[:, None]) @ aslinearoperator(offset[None])
        start = np.random.default_rng(0).normal(size=min(n_rows, n_columns))
        with suppress(ArpackError):  # raised where the rows span fewer than k directions
            _, deviations, axes = svds(aslinearoperator(values) - shift, k, v0=start)
            order = np.argsort(-deviations)
            if deviations.min() > _RESOLVED * deviations.max():
                return deviations[order] * unit, deviations[order] ** 2 / total, axes[order]
    weighted = np.pad(as_floats(values), ((0, max(k - n_rows, 0)), (0, 0)))
    weighted[:n_rows] -= np.outer(roots, offset)
    _, deviations, axes = np.linalg.svd(weighted, full_matrices=False)
    shares = (deviations / (deviations[0] or 1)) ** 2
    return deviations[:k] * unit, shares[:k] / (shares.sum() or 1), axes[:k]
