"""The reported error against direct search over centres, subspaces and coefficients."""

import dask.array as da
import numpy as np
import pytest
from oracles import OBJECTIVES, assert_true_error, mmd
from scipy.optimize import minimize

import dcoreset as dc


def cost(objective, query, rows, weights):
    n_columns = rows.shape[1]
    if isinstance(objective, dc.LeastSquares):
        return weights @ (rows @ query[:n_columns] + objective.intercept * query[-1]) ** 2
    k = getattr(objective, "k", 0)
    basis = np.linalg.qr(query[: k * n_columns].reshape(n_columns, k))[0]
    shifted = rows - (0 if isinstance(objective, dc.SVD) else query[-n_columns:])
    return weights @ np.sum((shifted - shifted @ basis @ basis.T) ** 2, axis=1)


def worst_query(objective, rows, indices, weights):
    """The query of largest relative error that BFGS finds from several starts, and that error."""

    def error(query):
        full = cost(objective, query, rows, np.ones(len(rows)))
        return abs(cost(objective, query, rows[indices], weights) / full - 1)

    random = np.random.default_rng(0)
    length = (getattr(objective, "k", 1) + 1) * rows.shape[1]
    found = [minimize(lambda q: -100 * error(q), random.normal(size=length)).x for _ in range(5)]
    best = max(found, key=error)
    return best, error(best)


SEARCHED = [dc.OneMean(), dc.PCA(1), dc.PCA(2), dc.PCA(3), dc.SVD(1), dc.SVD(2)]
SEARCHED += [dc.LeastSquares(), dc.LeastSquares(intercept=False)]


@pytest.mark.parametrize("objective", SEARCHED, ids=repr)
@pytest.mark.parametrize("subset", ["coreset", "sample", "overweight sample"])
def test_a_query_attains_the_error_and_none_exceeds_it(objective, subset):
    random = np.random.default_rng(1)
    rows = random.normal(size=(60, 4)) * [3, 2, 1, 0.5] + 1
    if subset == "coreset":
        coreset = dc.summarize(rows, objective, size=4 if objective == dc.OneMean() else 6)
        indices, weights, error = coreset.indices, coreset.weights, coreset.error
    else:
        indices, weights = np.arange(0, 60, 4), np.full(15, 4.0 if subset == "sample" else 4.6)
        error = dc.certify(rows, objective, (indices, weights))
    _, attained = worst_query(objective, rows, indices, weights)
    assert attained * (1 - 1e-12) <= error <= 1.001 * attained


def test_a_case_worked_by_hand():
    """Rows -1, 0, 1 cost 2 + 3c² at centre c, and rows -1, 1 of weight 1.5 cost 3 + 3c²."""
    rows = np.array([[-1.0], [0], [1]])
    assert dc.certify(rows, dc.OneMean(), ([0, 2], [1.5, 1.5])) == pytest.approx(0.5)
    assert dc.certify(rows, dc.Mean(), ([2], [3])) == pytest.approx(1.5)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_certify_any_subset_of_weighted_chunked_rows(deep_tree, table, objective):
    random = np.random.default_rng(2)
    weights, indices = random.uniform(0.5, 2, len(table)), random.integers(0, len(table), 200)
    indices[:3] = 0, len(table) - 1, 0
    shares = random.uniform(15, 35, 200)
    data = da.from_array(table, chunks=(130, 6))
    error = dc.certify(data, objective, (indices, shares), weights=weights)
    assert_true_error(error, objective, table, weights, table[indices], shares)
    if isinstance(objective, dc.KDE):
        assert error == pytest.approx(mmd(table, weights, table[indices], shares, 30.0))


def test_certify_a_coreset_for_its_own_and_for_another_objective(table):
    coreset = dc.summarize(table, dc.PCA(2), size=15)
    assert dc.certify(table, dc.PCA(2), coreset) == pytest.approx(coreset.error, rel=1e-5)
    error = dc.certify(table, dc.PCA(4), coreset)
    assert_true_error(error, dc.PCA(4), table, None, coreset.points, coreset.weights)


def test_certify_rows_of_unknown_chunks(table):
    data = da.from_array(table, chunks=(500, 6))
    kept = table[table[:, 0] > 0]
    subset = np.arange(0, len(kept), 9), np.full(-(-len(kept) // 9), 9.0)
    error = dc.certify(data[data[:, 0] > 0], dc.PCA(2), subset)
    assert_true_error(error, dc.PCA(2), kept, None, kept[subset[0]], subset[1])


@pytest.mark.parametrize("objective", [dc.PCA(2), dc.LeastSquares()], ids=repr)
def test_a_row_outside_the_data_has_infinite_error(objective):
    rows = np.array([[0.0, 0, 0], [1, 1, 1], [2, 2, 2], [0, 5, 0]])
    assert dc.certify(rows, objective, ([0, 3], [2, 1]), weights=[1, 1, 1, 0]) == np.inf


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        (([0, 4000], [1, 1]), "4000.*0 to 3999"),
        (([-1], [1]), "-1"),
        (([0.5], [1]), "whole row numbers"),
        (([0, 1], [1]), "2 indices"),
        (([0], [-1]), "negative"),
        (([0], [np.nan]), "finite"),
        (([], []), "empty"),
        ([1, 2, 3], "pair"),
    ],
)
def test_bad_subsets_are_named(table, subset, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dc.certify(table, dc.Mean(), subset)


@pytest.mark.parametrize("goal", [{"eps": 0.15}, {"size": 60}], ids=str)
@pytest.mark.parametrize("decay", [0, 0.5], ids=["flat", "falling"])
def test_a_large_certificate_agrees_with_all_eigenvalues(goal, decay):
    """With hundreds of columns it uses Lanczos, here on axes that come in equal pairs."""
    noise = np.random.default_rng(0).normal(size=(1500, 300))
    rows = np.linalg.qr(noise - noise.mean(axis=0))[0] / (1 + np.arange(300) // 2) ** decay
    coreset = dc.summarize(rows, dc.PCA(3), **goal)
    points, weights = coreset.points, coreset.weights / len(rows)
    covariance, first = rows.T @ rows / len(rows), weights @ points
    second = (points.T * weights) @ points - covariance

    def holds(error):
        gaps = [s * second - error * covariance + np.outer(first, first) / error for s in (1, -1)]
        return all(np.linalg.eigvalsh(gap)[3:].sum() <= 0 for gap in gaps)

    assert holds(coreset.error) and not holds(0.9999 * coreset.error)
    assert coreset.error <= goal.get("eps", 1)
