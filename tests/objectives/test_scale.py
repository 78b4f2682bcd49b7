"""Numbers that an objective takes from the data, and columns of very unequal size."""

import dask
import numpy as np
import pandas as pd
import pytest
from oracles import assert_true_error, mmd
from scipy import sparse
from scipy.spatial.distance import pdist

import dcoreset as dc

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
TABLE = RANDOM.standard_t(5, (1500, 5)) * [1e-6, 1, 1e3, 0, 1e7] + [0, 0, 1e9, 4, 0]
SCALABLE = [(dc.Mean, ()), (dc.OneMean, ()), (dc.PCA, (2,)), (dc.SVD, (2,)), (dc.KDE, (2.0,))]


@pytest.mark.parametrize(("kind", "arguments"), SCALABLE)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_error_is_about_columns_divided_by_their_deviation(deep_tree, kind, arguments, form):
    weights = np.random.default_rng(1).lognormal(size=len(TABLE))
    coreset = dc.summarize(form(TABLE), kind(*arguments, scale=True), size=4, weights=weights)
    divisors = np.sqrt(np.diagonal(np.cov(TABLE.T, aweights=weights, bias=True)))
    divisors[3] = 1  # it is constant
    np.testing.assert_allclose(coreset.objective.scale, divisors, rtol=1e-8)
    assert np.array_equal(coreset.points, TABLE[coreset.indices])
    scaled = TABLE / coreset.objective.scale
    subset = scaled[coreset.indices], coreset.weights
    assert_true_error(coreset.error, kind(*arguments), scaled, weights, *subset)


def test_tomorrows_rows_take_todays_divisors_and_merge():
    first = dc.summarize(TABLE[:700], dc.PCA(2, scale=True), eps=0.05)
    merged = dc.merge([first, dc.summarize(TABLE[700:], first.objective, eps=0.05)], eps=0.1)
    scaled = TABLE / first.objective.scale
    assert_true_error(merged.error, dc.PCA(2), scaled, None, scaled[merged.indices], merged.weights)
    with pytest.raises(ValueError, match="objective"):
        dc.merge([first, dc.summarize(TABLE[700:], dc.PCA(2, scale=True), eps=0.05)], eps=0.1)


def test_labelled_divisors_follow_their_columns():
    frame = pd.DataFrame(TABLE, columns=list("abcde")).drop(columns="d")
    coreset = dc.summarize(frame, dc.Mean(scale=frame.std()[::-1]), size=3)
    assert np.array_equal(coreset.objective.scale, frame.std())
    turned = dc.summarize(frame[list("ecba")], coreset.objective, size=3)
    assert np.array_equal(turned.objective.scale, frame.std()[::-1])
    with pytest.raises(ValueError, match="no divisor for the column 'a'"):
        dc.summarize(frame, dc.Mean(scale=frame.std()[1:]), size=3)


@pytest.mark.parametrize(
    ("scale", "error", "message"),
    [
        ([1, 2], ValueError, "2 divisors, but the data has 5 columns"),
        ([1, 0, 1, 1, 1], ValueError, "divisor 1 is 0"),
        ([1, 1, np.nan, 1, 1], ValueError, "divisor 2 is nan"),
        ("yes", TypeError, "True, False or one number for each column"),
        (2.0, TypeError, "True, False or one number for each column"),
    ],
)
def test_bad_divisors_are_refused(scale, error, message):
    with pytest.raises(error, match=message):
        dc.summarize(TABLE, dc.Mean(scale=scale), size=3)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("unit", [1e-150, 1, 1e140])
def test_the_bandwidth_is_the_median_distance_over_root_two(form, unit):
    random = np.random.default_rng(2)
    table = random.normal(size=(1000, 200)) * (random.random((1000, 200)) < 0.04)
    coreset = dc.summarize(form(table * unit), dc.KDE(), size=20)
    bandwidth = coreset.objective.bandwidth / unit
    assert bandwidth == pytest.approx(np.median(pdist(table)) / 2**0.5, rel=0.05)
    truth = mmd(table, np.ones(1000), table[coreset.indices], coreset.weights, bandwidth)
    assert coreset.error == pytest.approx(truth, rel=1e-4)


def test_repeated_rows_do_not_make_the_bandwidth_zero():
    table = np.repeat([[0.0, 0], [3, 4]], [990, 10], axis=0)
    assert dc.summarize(table, dc.KDE(), size=2).objective.bandwidth == 3.536


@pytest.mark.parametrize("objective", [dc.Mean(), dc.OneMean()], ids=repr)
@pytest.mark.parametrize("leaf_size", ["4kB", "64MiB"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_exact_is_exact_in_every_column_beside_a_timestamp(objective, leaf_size, form):
    random = np.random.default_rng(3)
    table = np.column_stack([1.7e15 + 3e10 * np.arange(3000), random.random((3000, 3)) ** 0.1])
    with (
        dask.config.set({"dcoreset.leaf-size": leaf_size}),
        pytest.warns(UserWarning, match="Column 0 holds over 99% of the variance") as caught,
    ):
        coreset = dc.summarize(form(table), objective, eps=0)
    assert len(caught) == 1
    assert len(coreset) <= 6
    mean = np.average(coreset.points, axis=0, weights=coreset.weights)
    np.testing.assert_allclose(mean, table.mean(axis=0), rtol=1e-9)
