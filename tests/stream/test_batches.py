"""Batches of every form: sparse, wide, labelled and single rows."""

import pickle

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from hypothesis import given, settings, strategies as st
from oracles import assert_contract, assert_same_bits

import dcoreset as dc

pytestmark = pytest.mark.filterwarnings("error")
RANDOM = np.random.default_rng(0)
# Rows from empty to full, of which the fullest do not fit a leaf of 60 bytes.
RAGGED = RANDOM.poisson(RANDOM.exponential(size=(60, 1)) ** 2, size=(60, 6)).astype(np.int16)


@settings(max_examples=12)
@given(
    cuts=st.lists(st.integers(0, 60), max_size=5).map(sorted),
    removed=st.sets(st.integers(0, 59), max_size=9),
    leaf_size=st.sampled_from([60, 500, 10**6]),
)
def test_cutting_and_pickling_change_nothing_of_a_sparse_stream(cuts, removed, leaf_size):
    with dask.config.set({"dcoreset.leaf-size": leaf_size}):
        whole, cut = (dc.Stream(dc.OneMean(), eps=0.05, removable=True) for _ in range(2))
    given = sp.csr_array(RAGGED)
    whole.insert(given)
    for rows in np.split(RAGGED, cuts):
        cut.insert(sp.csr_array(rows))
        cut = pickle.loads(pickle.dumps(cut))
    for stream in whole, cut:
        stream.remove(removed)
    coreset = cut.coreset()
    assert_same_bits(coreset, whole.coreset())
    assert_contract(coreset, RAGGED, ~np.isin(np.arange(60), list(removed)), eps=0.05)
    assert sp.issparse(coreset._rows.points)
    assert np.array_equal(given.toarray(), RAGGED)


def test_batches_of_other_types_lose_nothing(deep_tree, table):
    parts = [abs(table[:300]).astype(np.uint8), table[300:600].astype(np.float16), table[600:900]]
    stream = dc.Stream(dc.PCA(2), eps=0.05)
    stream.insert(parts[0])
    assert stream.coreset()._rows.points.dtype == np.uint8
    stream.insert(parts[1])
    stream.insert(sp.coo_array(parts[2]))
    assert_contract(stream.coreset(), np.vstack(parts), eps=0.05)


def test_a_million_sparse_columns_take_the_memory_of_their_entries():
    rows = sp.random_array((300, 2**20), density=1e-5, format="csr", rng=np.random.default_rng(0))
    stream = dc.Stream(dc.PCA(2), size=30)
    for start in range(0, 300, 100):
        stream.insert(rows[start : start + 100])
    assert len(pickle.dumps(stream)) < 100_000
    broken = rows[:2].copy()
    broken.data[-1] = np.nan
    with pytest.raises(ValueError, match=f"NaN at row 1, column {broken.indices[-1]}"):
        stream.insert(broken)
    coreset = stream.coreset()
    assert (coreset.to_sparse() != rows[coreset.indices]).nnz == 0
    assert coreset.error == pytest.approx(dc.certify(rows, dc.PCA(2), coreset), rel=1e-4)


@pytest.mark.parametrize(
    "form",
    [list, np.ma.array, xr.DataArray, zarr.array, da.from_array, sp.coo_array],
    ids=lambda form: form.__module__,
)
def test_one_row_in_any_form(table, form):
    stream = dc.Stream(dc.Mean(), eps=0)
    assert stream.insert(form(table[0]), weights=3) == range(1)
    assert stream.insert(form(table[1])) == range(1, 2)
    np.testing.assert_allclose(stream.coreset().mean(), np.average(table[:2], 0, [3, 1]))


def test_one_row_of_xarray_keeps_its_names(table):
    row, stream = xr.DataArray(table[0], {"band": list("abcdef")}), dc.Stream(dc.Mean(), eps=0)
    stream.insert(row)
    with pytest.raises(ValueError, match="'f' in the place of 'a'.*same order"):
        stream.insert(row[::-1])
    assert stream.coreset().columns == tuple("abcdef")


def test_a_flipped_grid_is_noticed_wherever_two_meet(table, tmp_path):
    field = xr.DataArray(table.reshape(-1, 3, 2), {"lat": [0.0, 2.5, 5.0]}, ("time", "lat", "lon"))
    flipped, stream = field[:, ::-1], dc.Stream(dc.Mean(), size=5)
    stream.insert(field)
    stream = pickle.loads(pickle.dumps(stream))
    stream.coreset().save(tmp_path / "c.zarr")
    coreset = dc.merge(
        [dc.load(tmp_path / "c.zarr"), dc.summarize(field, dc.Mean(), size=5)], size=5
    )
    for meet in [
        lambda: stream.insert(flipped),
        lambda: dc.certify(flipped, dc.Mean(), coreset),
        lambda: dc.merge([coreset, dc.summarize(flipped, dc.Mean(), size=5)], size=5),
    ]:
        with pytest.warns(UserWarning, match="'lat' runs from 5.0 to 0.0"):
            meet()


def test_a_stream_needs_fixed_numbers_and_matches_divisors_by_label(table):
    for objective in dc.PCA(2, scale=True), dc.KDE():
        with pytest.raises(ValueError, match="fixed numbers.*that coreset's objective"):
            dc.Stream(objective, size=9)
    frame = pd.DataFrame(table, columns=list("abcdef"))
    objective = dc.PCA(2, scale=frame.std()[::-1])
    stream = dc.Stream(objective, size=9)
    stream.insert(frame)
    coreset = pickle.loads(pickle.dumps(stream)).coreset()
    error = dc.certify(frame / frame.std(), dc.PCA(2), (coreset.indices, coreset.weights))
    assert coreset.error == pytest.approx(error, rel=1e-4)

    stream = dc.Stream(objective, size=9)
    stream.insert(table)
    with pytest.raises(ValueError, match="another order than the labels of scale"):
        stream.insert(frame)


def test_a_column_that_decides_is_named_once(table):
    stream = dc.Stream(dc.OneMean(), size=9)
    stream.insert(pd.DataFrame(table).assign(id=np.arange(4000)))
    with pytest.warns(UserWarning, match="'id' holds over 99%") as caught:
        stream.coreset()
    assert caught[0].filename == __file__
    stream.coreset()
