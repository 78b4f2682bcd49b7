"""Everything that a coreset can do, on sparse rows, on wide ones and on scaled ones."""

import pickle
import tracemalloc

import dask
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from matplotlib.figure import Figure
from oracles import OBJECTIVES, assert_contract, assert_same_bits
from scipy.sparse.linalg import LinearOperator, eigsh

import dcoreset as dc
from dcoreset._result import pca


def counts(n_rows, width, per_row=12, seed=0):
    """Like words in texts: a few columns are common, and most are rare."""
    random = np.random.default_rng(seed)
    columns = (random.zipf(1.3, n_rows * per_row) * 7919) % width
    rows = np.repeat(np.arange(n_rows), per_row)
    return sp.csr_array((np.ones(len(rows), np.int16), (rows, columns)), (n_rows, width))


def assert_axes(axes, rows, weights, centre):
    """Against the eigenvalues of the Gram matrix, which leave the axes free where they repeat."""
    centred = (rows - centre) * np.sqrt(weights / weights.sum())[:, None]
    k, unbiased = len(axes.components_), weights.sum() / (weights.sum() - 1)
    variances = np.linalg.eigvalsh(centred @ centred.T)[::-1]
    close = {"rtol": 1e-7, "atol": 1e-11 * variances[0]}
    np.testing.assert_allclose(axes.mean_, centre, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(axes.components_ @ axes.components_.T, np.eye(k), atol=1e-9)
    np.testing.assert_allclose(axes.explained_variance_, variances[:k] * unbiased, **close)
    np.testing.assert_allclose(
        np.sum((centred @ axes.components_.T) ** 2, 0), variances[:k], **close
    )
    shares = variances[:k] / (variances.sum() or 1)
    np.testing.assert_allclose(axes.explained_variance_ratio_, shares, atol=1e-9)


HARD = {
    "plain": lambda x: x,
    "offset": lambda x: x + 2.0**40 * (np.arange(x.shape[1]) == 3),
    "outlier": lambda x: x * np.where(np.arange(len(x)) == 7, 1e7, 1)[:, None],
    "rank two": lambda x: x[np.arange(len(x)) % 3],
    "repeated values": lambda x: np.eye(*x.shape),
    "empty": lambda x: 0 * x,
    "tiny": lambda x: x * 1e-120,
}


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("small", [0, 2**30], ids=["arpack", "svd"])
def test_axes_are_those_of_the_dense_rows(monkeypatch, kind, form, small):
    monkeypatch.setattr(pca, "_SMALL_VALUES", small)
    rows = HARD[kind](counts(64, 300).toarray().astype(float))
    weights = np.tile([1.0, 3.0], 32)  # which sum to a power of two, so that the mean is exact
    for affine in True, False:
        centre = weights @ rows / 128 * affine
        axes = pca.principal_axes(form(rows), weights, None, 4, count=128, affine=affine)
        assert_axes(axes, rows, weights, centre)
        scores = (rows - centre) @ axes.components_.T
        np.testing.assert_allclose(axes._scores(form(rows)), scores, atol=1e-9 * abs(scores).max())


@pytest.mark.parametrize("affine", [True, False])
def test_every_copy_of_a_repeated_deviation_is_found(monkeypatch, affine):
    monkeypatch.setattr(pca, "_SMALL_VALUES", 0)
    rows, weights = np.diag([*[5.0] * 12, *np.linspace(4.9, 1, 288)]), np.ones(300)
    axes = pca.principal_axes(sp.csr_array(rows), weights, None, 12, count=300, affine=affine)
    assert_axes(axes, rows, weights, rows.mean(axis=0) * affine)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_axes_and_plot_are_about_scaled_values_and_the_mean_is_not(table, form):
    table[table < 0] = 0
    coreset = dc.summarize(form(table), dc.PCA(2, scale=True), size=12)
    points, weights = table[coreset.indices], coreset.weights
    np.testing.assert_allclose(coreset.mean(), np.average(points, 0, weights))
    scaled, axes = points / table.std(axis=0), coreset.pca()
    assert_axes(axes, scaled, weights, np.average(scaled, 0, weights))
    (dots,) = coreset.plot(Figure().subplots()).collections
    np.testing.assert_allclose(dots.get_offsets(), (scaled - axes.mean_) @ axes.components_.T)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_sparse_rows_stay_sparse_in_files_pickles_checkpoints_and_merges(objective, tmp_path):
    x = counts(600, 5, per_row=3)
    with dask.config.set({"dcoreset.leaf-size": "8kB"}):
        first, resumed = (
            dc.summarize(x, objective, size=8, checkpoint=tmp_path / "steps") for _ in range(2)
        )
    first.save(tmp_path / "c.zarr")
    for copy in first, resumed, dc.load(tmp_path / "c.zarr"), pickle.loads(pickle.dumps(first)):
        assert_same_bits(copy, first)
        assert (type(copy._rows.points), copy._rows.points.dtype) == (sp.csr_array, np.int16)
    merged = dc.merge([first, dc.summarize(x.toarray(), objective, size=8)], size=8)
    assert_contract(merged, sp.vstack([x, x]).toarray())


@pytest.mark.parametrize("dtype", ["u1", "?", "f2", ">f4", "i8", np.longdouble])
def test_dense_rows_keep_their_type(table, tmp_path, dtype):
    x = (abs(table) % 3).round().astype(dtype)
    coreset = dc.summarize(x, dc.Mean(), size=5)
    coreset.save(tmp_path / "c.zarr")
    assert zarr.open_array(tmp_path / "c.zarr/points").dtype.itemsize == min(x.itemsize, 8)
    for copy in dc.load(tmp_path / "c.zarr"), pickle.loads(pickle.dumps(coreset)):
        assert_contract(copy, x)
        assert np.array_equal(copy.to_sparse().toarray(), copy.points)
        with pytest.raises(ValueError, match="read-only"):
            copy.points[0] = 1


def test_to_sparse_gives_a_copy():
    x = counts(50, 400).astype(float)
    coreset = dc.summarize(x, dc.Mean(), size=5)
    coreset.to_sparse().data[:] = 0
    assert (coreset.to_sparse() != x[coreset.indices]).nnz == 0
    assert np.array_equal(coreset.points, x[coreset.indices].toarray())


def test_nothing_makes_a_million_columns_dense(tmp_path):
    """Dense, the coreset's rows alone would take 1.7 GB."""
    x = counts(2100, 2**20)
    tracemalloc.start()
    try:
        coreset = dc.summarize(x, dc.PCA(2), size=200)
        coreset.save(tmp_path / "c.zarr")
        loaded = dc.load(tmp_path / "c.zarr")
        assert "(upper bound)" in repr(loaded) and "(upper bound)" in loaded._repr_html_()
        assert dc.merge([coreset, loaded], size=200).error < 1.2 * coreset.error
        for subset in loaded, (loaded.indices, loaded.weights):
            assert dc.certify(x, dc.PCA(2), subset) == pytest.approx(coreset.error, rel=0.05)
        np.testing.assert_allclose(
            loaded.mean(), loaded.weights @ x[loaded.indices] / 2100, 0, 1e-12
        )
        assert loaded.pca().components_.shape == (2, 2**20)
        loaded.plot(Figure().subplots())
        assert tracemalloc.get_traced_memory()[1] < 400e6
    finally:
        tracemalloc.stop()
    assert sum(path.stat().st_size for path in tmp_path.rglob("*")) < 3e6

    # The saved moments bracket the covariance, as docs/format.md says.
    saved = xr.open_zarr(tmp_path / "c.zarr")
    root, used = saved.narrow_root.values, x[:, saved.root_columns.values].astype(float)
    mean, variance = used.mean(axis=0), saved.attrs["spread"] ** 2

    def left_out(v):
        return (used.T @ (used @ v) / 2100 - mean * (mean @ v)) / variance - root.T @ (root @ v)

    assert np.sum(used.data**2) / 2100 - mean @ mean == pytest.approx(variance)
    assert 1 - np.sum(root**2) == pytest.approx(saved.attrs["lost_variance"])
    operator = LinearOperator((len(mean),) * 2, left_out)
    assert 0 < eigsh(operator, 1, v0=mean, tol=1e-3)[0][0] <= saved.attrs["slack"]


def test_long_attributes_are_compressed(tmp_path):
    x, divisors = counts(20, 2**17), 1.0 + np.arange(2**17) % 3
    coreset = dc.summarize(x, dc.Mean(scale=divisors), size=5, columns=range(2**17)[::-1])
    for _ in range(2):
        coreset.save(tmp_path / "c.zarr", overwrite=True)
    loaded = dc.load(tmp_path / "c.zarr")
    assert (loaded.objective, loaded.columns) == (coreset.objective, coreset.columns)
    assert (tmp_path / "c.zarr/zarr.json").stat().st_size < 20_000


def test_many_wide_parts_merge_in_little_memory():
    """The Gram matrix of all their factors at once would take 100 MB, and thrice that to solve."""
    x = counts(5000, 4100, per_row=5)
    parts = [dc.summarize(x[i : i + 200], dc.PCA(2), size=40) for i in range(0, 5000, 200)]
    tracemalloc.start()
    try:
        merged = dc.merge(parts, size=40)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    assert (merged.to_sparse() != x[merged.indices]).nnz == 0
    assert dc.certify(x, dc.PCA(2), merged) == pytest.approx(merged.error, rel=0.1)


def test_merging_needs_the_same_divisors(table):
    first, second = (dc.summarize(x, dc.PCA(2, scale=True), size=9) for x in np.split(table, 2))
    with pytest.raises(ValueError, match="the first coreset's objective"):
        dc.merge([first, second], size=9)
    merged = dc.merge([first, dc.summarize(table[2000:], first.objective, size=9)], size=9)
    scaled = table / table[:2000].std(axis=0)
    error = dc.certify(scaled, dc.PCA(2), (merged.indices, merged.weights))
    assert merged.error == pytest.approx(error, rel=1e-4)
