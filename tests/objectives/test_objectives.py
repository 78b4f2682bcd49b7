"""What each objective is for, beyond the shared contract."""

import gc

import dask.array as da
import numpy as np
import pytest
from oracles import assert_contract, losses, mmd
from scipy.spatial.distance import cdist
from sklearn.datasets import load_diabetes, load_digits
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from small_limits import SmallKDE, SmallPCA
from support import counting, write_store

import dcoreset as dc
from dcoreset._objectives import least_squares


def regression(kind):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    if kind == "dependent":
        X = np.column_stack([X, X[:, 0] + X[:, 4], np.full(len(X), 7.0)])
    return (X * np.logspace(-2, 2, 10) if kind == "unequal" else X), y


@pytest.mark.parametrize("kind", ["plain", "dependent", "unequal"])
@pytest.mark.parametrize(
    "model",
    [LinearRegression(tol=1e-12), Ridge(30.0), Lasso(0.5, tol=1e-13, max_iter=10**6)],
    ids=lambda model: type(model).__name__,
)
def test_exact_least_squares_gives_the_full_coefficients(deep_tree, kind, model):
    X, y = regression(kind)
    parts = da.from_array(X, chunks=(70, 4)), da.from_array(y, chunks=101)
    coreset = dc.summarize(parts, dc.LeastSquares(), eps=0)
    assert len(coreset) <= 78
    full = model.fit(X, y).coef_.copy(), model.intercept_
    model.fit(coreset.points[:, :-1], coreset.points[:, -1], sample_weight=coreset.weights)
    np.testing.assert_allclose(model.coef_, full[0], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(model.intercept_, full[1], rtol=1e-6)


def test_exact_least_squares_at_scales_1e16_apart():
    X, y = regression("plain")
    scales = np.logspace(-8, 8, 10)
    coreset = dc.summarize((X * scales, y), dc.LeastSquares(), eps=0)
    fitted = LinearRegression().fit(X[coreset.indices], y[coreset.indices], coreset.weights)
    np.testing.assert_allclose(fitted.coef_, LinearRegression().fit(X, y).coef_, rtol=1e-7)


def test_pca_of_an_exact_coreset_is_scikit_learns(table):
    ours, theirs = dc.summarize(table, dc.PCA(3), eps=0).pca(), PCA(3).fit(table)
    for name in "mean_", "components_", "explained_variance_", "explained_variance_ratio_":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-9)
    np.testing.assert_allclose(ours.transform(table), theirs.transform(table), atol=1e-8)
    assert isinstance(ours.transform(da.from_array(table)), da.Array)


def test_the_axes_of_an_svd_coreset_pass_through_the_origin(table):
    ours = dc.summarize(table, dc.SVD(2), eps=0).pca()
    theirs = TruncatedSVD(2, algorithm="arpack", random_state=0).fit(table)
    np.testing.assert_allclose(ours.transform(table), theirs.transform(table), atol=1e-7)


def test_the_best_subspace_of_the_coreset_is_nearly_the_best():
    digits = load_digits().data
    coreset = dc.summarize(digits, dc.PCA(5), eps=0.1)
    costs = [
        np.sum((digits - fit.mean_ - fit.transform(digits) @ fit.components_) ** 2)
        for fit in (coreset.pca(), PCA(5).fit(digits))
    ]
    assert costs[1] <= costs[0] <= costs[1] * 1.1 / 0.9
    assert len(coreset) < 150


def test_pca_has_k_components_even_of_one_row():
    axes = dc.summarize(np.ones((9, 4)), dc.PCA(3), eps=0.1).pca()
    np.testing.assert_allclose(axes.components_ @ axes.components_.T, np.eye(3), atol=1e-12)
    assert not axes.explained_variance_.any()


def test_the_mean_of_an_exact_coreset_keeps_its_digits_at_an_offset(table):
    coreset = dc.summarize(table + 1e9, dc.Mean(), eps=0)
    assert len(coreset) == 7
    np.testing.assert_allclose(coreset.mean() - 1e9, table.mean(axis=0), atol=3e-7)


@pytest.mark.parametrize("goal", [{"size": 64}, {"eps": 0.01}], ids=str)
def test_kde_bounds_the_gap_at_every_point_and_beats_sampling(goal):
    random = np.random.default_rng(0)
    rows = random.normal(size=(4000, 3)) + 3 * random.integers(0, 2, (4000, 1))
    coreset = dc.summarize(rows + 1e9, dc.KDE(1.5), **goal)
    assert_contract(coreset, rows + 1e9, **goal)
    probes = 3 * random.normal(size=(300, 3))
    kernel = np.exp(-cdist(probes, rows, "sqeuclidean") / 4.5)
    gaps = kernel.mean(axis=1) - kernel[:, coreset.indices] @ coreset.weights / 4000
    assert np.abs(gaps).max() <= coreset.error
    sample = rows[: len(coreset)]
    assert coreset.error < mmd(rows, np.ones(4000), sample, np.ones(len(sample)), 1.5) / 4


def test_kde_with_a_narrow_kernel_needs_no_more_rows_than_sampling():
    """A uniform sample of 1 / eps² rows has an MMD of about eps, with no bound to show for it."""
    rows = np.random.default_rng(0).normal(size=(4200, 4))
    coreset = dc.summarize(rows, SmallKDE(0.1), eps=0.1)
    assert_contract(coreset, rows, eps=0.1, size=200)
    assert dc.certify(rows, SmallKDE(0.1), coreset) >= 0.07


def test_an_exact_coreset_beyond_the_limit_is_refused(table):
    assert dc.summarize(np.tile(table[:25], (9, 1)), SmallPCA(2), eps=0).error < 1e-12
    with pytest.raises(ValueError, match="up to 28 rows.*at most 20"):
        dc.summarize(table, SmallPCA(2), eps=0)


def test_kde_keeps_eps_when_no_row_is_near_another():
    rows = np.arange(300.0)[:, None] * 1e6
    assert_contract(dc.summarize(rows, dc.KDE(1e-3), eps=0.02), rows, eps=0.02)


@pytest.mark.parametrize(("relative", "passes"), [(False, 1), (True, 2)])
def test_queries_read_the_data_once_or_twice(deep_tree, table, tmp_path, relative, passes):
    array, reads = counting(write_store(tmp_path / "x.zarr", table, 500))
    assert_contract(dc.summarize(array, dc.Queries(losses, relative), eps=0.01), table, eps=0.01)
    assert list(reads.values()) == [passes] * 8


def test_many_queries_need_few_rows(table):
    centres = np.random.default_rng(0).normal(size=(2000, 6)) * 10
    objective = dc.Queries(lambda rows: cdist(rows, centres), relative=True)
    assert_contract(dc.summarize(table, objective, eps=0.002), table, eps=0.002, size=30)


def test_a_loss_may_overwrite_its_argument(table):
    def loss(rows):
        rows *= 2
        return rows

    before = table.copy()
    assert_contract(dc.summarize(table, dc.Queries(loss), eps=0.01), before, objective=dc.Mean())
    assert np.array_equal(table, before)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda rows: rows.sum(), r"shape \(\)"),
        (lambda rows: rows[:, 0], r"shape \(1,\).*column for each query"),
        (lambda rows: rows.T, r"shape \(2, 1\)"),
        (lambda rows: rows[:1], r"shape \(1, 2\) for \d+ row"),
        (lambda rows: rows @ rows.T, r"must return shape \(\d+, 1\)"),
        (lambda rows: rows * 1j, "real numbers, not complex"),
        (lambda rows: np.where(rows == 5001, np.nan, rows), "NaN for row 2500, query 1"),
        (lambda rows: rows * [1, 0], "Query 1 has zero cost"),
        (None, "holds no code"),
    ],
)
def test_a_bad_loss_is_named(deep_tree, loss, message):
    rows = np.arange(6000.0).reshape(-1, 2)
    with pytest.raises((ValueError, TypeError), match=message):
        dc.summarize(rows, dc.Queries(loss, relative=True), eps=0.1, weights=np.arange(3000) % 3)


def test_the_root_of_least_squares_whitens_once_and_keeps_nothing(monkeypatch):
    calls, svd = [], least_squares.svd
    monkeypatch.setattr(least_squares, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    rows = np.random.default_rng(0).normal(size=(300, 4))
    part = dc.summarize(rows, dc.LeastSquares(), eps=0)
    gc.collect()
    calls.clear()
    merged = dc.merge([part, part], eps=0)
    assert merged.error < 1e-9
    assert len(calls) == 1
    gc.collect()
    assert (id(merged._nodes[0].state), True) not in least_squares._in_use
