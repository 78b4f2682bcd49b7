"""Numbers that an objective takes from the data, and columns of very unequal size."""

import copy
import dataclasses
import pickle
import warnings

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


def test_labels_of_divisors_are_compared():
    first = dc.PCA(1, scale={"a": 1, "b": 100})
    assert first == dc.PCA(1, scale=pd.Series({"b": 100, "a": 1})) == dc.PCA(1, scale=[100, 1])
    assert hash(first) == hash(dc.PCA(1, scale={"b": 100, "a": 1}))
    assert first != dc.PCA(1, scale={"b": 1, "a": 100})
    assert first != dc.PCA(1, scale={"a": 1, "c": 100})
    assert first != dc.PCA(2, scale={"a": 1, "b": 100})


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))]
)
def test_a_copy_keeps_the_labels_of_divisors_that_it_keeps(again):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["a", "b"])

    def divisors(objective):
        return list(dc.summarize(frame, objective, size=3).objective.scale)

    copied = again(dc.KDE(1.0, scale={"b": 2, "a": 3}))
    assert divisors(dataclasses.replace(copied, bandwidth=None)) == [3, 2]
    assert divisors(dataclasses.replace(copied, scale=[2, 3])) == [2, 3]
    assert divisors(dc.Mean(scale=copied.scale)) == [2, 3]


SHARES = np.random.default_rng(4).dirichlet(np.ones(30), 1000)
PAIR = np.random.default_rng(5).normal(size=(1000, 2)) @ [[1, 1], [0, 0.3]]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("unit", [1e-30, 1, -100, 3e13])
def test_a_column_that_varies_only_by_rounding_counts_as_constant(deep_tree, unit, form):
    table = np.column_stack([PAIR, (unit * SHARES).sum(axis=1)])
    assert np.ptp(table[:, 2]) > 0
    axes = dc.summarize(form(table), dc.PCA(2, scale=True), eps=0).pca()
    shares = np.linalg.eigvalsh(np.corrcoef(PAIR.T))[::-1] / 2
    np.testing.assert_allclose(axes.explained_variance_ratio_, shares, rtol=1e-6)


@pytest.mark.parametrize(
    "column",
    [
        SHARES.astype(np.float32).sum(axis=1),
        SHARES.sum(axis=1) - 1,
        1e20 * SHARES.sum(axis=1),
        2**53 - np.arange(1000) % 4,
    ],
    ids=["float32", "about zero", "huge", "ids"],
)
def test_a_column_that_may_vary_only_by_rounding_is_named(column):
    frame = pd.DataFrame(PAIR, columns=["a", "b"]).assign(total=column)
    with pytest.warns(UserWarning, match=r"1 column.* only by rounding \('total'\).*columns="):
        coreset = dc.summarize(frame, dc.Mean(scale=True), size=3)
    assert coreset.objective.scale[2] == pytest.approx(np.std(column - column[0]), rel=1e-5)


@pytest.mark.parametrize(
    "column",
    [1e-19 * PAIR[:, 0], 1.7e9 + 1e-3 * PAIR[:, 0], 1e12 + np.arange(1000) % 2, np.eye(1000)[0]],
    ids=["tiny units", "milliseconds", "large integers", "one flag"],
)
def test_small_but_real_variation_is_scaled_without_a_word(column):
    coreset = dc.summarize(np.column_stack([PAIR, column]), dc.Mean(scale=True), size=3)
    assert coreset.objective.scale[2] == pytest.approx(np.std(column - column[0]), rel=1e-6)


@pytest.mark.parametrize("offset", [1e5, -1.7e9, 1e14])
@pytest.mark.parametrize(("share", "jitter"), [(1, 0), (1, 1), (0.9, 0)])
def test_sparse_rows_far_from_zero_keep_their_bandwidth_and_error(offset, share, jitter):
    random = np.random.default_rng(6)
    table = random.normal(size=(150, 280)) * (random.random((150, 280)) < 0.03)
    table[:, 7] = offset * (random.random(150) < share) + jitter * random.normal(size=150)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column 7 holds over 99%")
        coreset = dc.summarize(sparse.csr_array(table), dc.KDE(), size=10)
    bandwidth = coreset.objective.bandwidth
    assert bandwidth == pytest.approx(np.median(pdist(table)) / 2**0.5, rel=1e-3)
    truth = mmd(table, np.ones(150), table[coreset.indices], coreset.weights, bandwidth)
    assert coreset.error == pytest.approx(truth, rel=1e-5)
