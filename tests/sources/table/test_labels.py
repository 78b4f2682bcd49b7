"""Wherever two labelled things meet, they are matched by label, refused or warned of."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr

import dcoreset as dc

pytestmark = pytest.mark.filterwarnings("error")
X = np.random.default_rng(0).normal(size=(40, 3)) + np.arange(1, 4)
FRAME = pd.DataFrame(X, columns=list("abc"))
DIMS = "time", "lat", "lon"
FIELDS = xr.Dataset(
    {name: (DIMS, np.random.default_rng(i).normal(size=(9, 2, 3))) for i, name in enumerate("uv")},
    {"time": np.arange(9), "lat": [0.0, 2.5], "lon": [5, 6, 7]},
)


def exact(data, **options):
    return dc.summarize(data, dc.OneMean(), eps=0, **options)


def stream_of(*batches):
    stream = dc.Stream(dc.OneMean(), eps=0)
    for batch in batches:
        stream.insert(batch)
    return stream


@pytest.mark.parametrize(
    "rows",
    [
        lambda frame: next(frame.itertuples(index=False)),
        lambda frame: list(frame.itertuples(index=False))[:1],
        lambda frame: [frame.iloc[0]],
        lambda frame: frame.to_xarray().isel(index=0),
    ],
)
def test_rows_taken_from_a_frame_keep_their_names(rows):
    shuffled = FRAME[["c", "a", "b"]]
    axes = exact(FRAME).pca(2)
    expected = (X[0] - axes.mean_) @ axes.components_.T
    np.testing.assert_allclose(axes.transform(rows(shuffled)).ravel(), expected)
    np.testing.assert_allclose(stream_of(FRAME[1:], rows(FRAME)).coreset().mean(), X.mean(axis=0))
    if isinstance(rows(shuffled), xr.Dataset):  # whose variables have no order
        np.testing.assert_allclose(stream_of(FRAME[1:], rows(shuffled)).coreset().mean(), X.mean(0))
        return
    with pytest.raises(ValueError, match="'c' in the place of 'a'"):
        stream_of(FRAME, rows(shuffled))


def test_rows_of_one_list_must_agree_on_their_names():
    with pytest.raises(ValueError, match="rows of the data have different labels"):
        exact([FRAME.iloc[0], FRAME.iloc[1, ::-1]])


@pytest.mark.parametrize("field", [FIELDS, FIELDS.u])
def test_one_map_of_a_grid_is_one_row(field):
    whole, day = exact(field), field.isel(time=8)
    stream = stream_of(field.isel(time=slice(8)), day)
    np.testing.assert_allclose(stream.coreset().mean(), whole.mean())
    np.testing.assert_allclose(whole.pca(2).transform(day), whole.pca(2).transform(field)[8])
    with pytest.raises((ValueError, UserWarning), match="'lat' runs from 2.5 to 0"):
        stream.insert(day.isel(lat=[1, 0]))


@pytest.mark.parametrize(
    "meet",
    [
        lambda: dc.certify(X, dc.Mean(), exact(X, columns=[2, 0, 1])),
        lambda: dc.certify(pd.DataFrame(X)[[2, 0, 1]], dc.Mean(), exact(X)),
        lambda: dc.merge([exact(X), exact(X, columns=[2, 0, 1])], eps=0),
        lambda: stream_of(pd.DataFrame(X), pd.DataFrame(X)[[2, 0, 1]]),
    ],
)
def test_positions_in_another_order_are_warned_of(meet):
    with pytest.warns(UserWarning, match="columns 2, 0, 1 meet unnamed columns") as caught:
        meet()
    assert [warning.filename for warning in caught] == [__file__]


def test_a_subset_labelled_in_another_order_stays_positional_and_warns():
    weights = pd.Series([30.0, 10.0], [7, 3])
    with pytest.warns(UserWarning, match="labelled with its indices in another order"):
        error = dc.certify(X, dc.Mean(), ([3, 7], weights))
    assert error == dc.certify(X, dc.Mean(), ([3, 7], [30, 10]))
    assert error != dc.certify(X, dc.Mean(), (weights.index, weights))


def test_a_dataset_of_masks_masks_each_variable():
    fields = FIELDS.copy(deep=True)
    fields.u[4, 0, 1] = fields.v[7, 1, 2] = np.nan
    mask = fields.notnull().all("time")[["v", "u"]].isel(lat=[1, 0])
    assert dc.Table(fields, mask).columns == (0, 2, 3, 4, 5, 6, 7, 8, 9, 10)
    assert dc.Table(fields.u, mask).columns == (0, 2, 3, 4, 5)
    with pytest.raises(ValueError, match="has no variable 'v'"):
        dc.Table(fields, mask[["u"]])
    with pytest.raises(TypeError, match="float64 values, not booleans"):
        dc.Table(fields, fields.mean("time"))


@pytest.mark.parametrize(
    "columns",
    [{"c": True, "b": False, "a": True}, pa.array([True, False, True]), pa.array(["a", "c"])],
)
def test_other_forms_of_columns(columns):
    assert dc.Table(FRAME, columns).columns == ("a", "c")


def test_labelled_values_are_never_unflattened_in_another_order():
    named = xr.DataArray(X, {"name": list("abc")}, ("row", "name"))
    means = named.mean("row")
    np.testing.assert_array_equal(dc.Table(named).unflatten(means[::-1]), means)
    transect = FIELDS.u.isel(lat=0)
    with pytest.warns(UserWarning, match="'lon' runs from 7 to 5"):
        dc.Table(transect).unflatten(transect.mean("time")[::-1])


def test_texts_come_back_beside_their_embeddings(tmp_path):
    texts = pd.DataFrame({"id": np.arange(40), "text": [f"line {i}" for i in range(40)]})
    texts.to_csv(tmp_path / "texts.csv", index=False)
    alone = exact(X)
    with pytest.warns(UserWarning, match="Left out.*'text'"):
        beside = exact((X, texts[["text"]]))
    for coreset, other in (alone, tmp_path / "texts.csv"), (beside, texts[["text"]]):
        points, frame = coreset.take((X, other))
        np.testing.assert_array_equal(points, X[coreset.indices])
        assert frame["text"].tolist() == [f"line {i}" for i in coreset.indices]
        np.testing.assert_array_equal(frame["weight"], coreset.weights)
    with pytest.raises(ValueError, match="39 rows in the data, but the coreset was made from 40"):
        alone.take((X, texts[1:]))
    with pytest.raises(ValueError, match="4 columns in part 0 of the data and part 1"):
        alone.take((X + 1, texts))
    with pytest.warns(UserWarning, match="same labels in another order"):
        exact(FRAME).take((FRAME, texts[::-1]))


def test_a_list_of_files_is_a_batch(tmp_path):
    np.save(tmp_path / "x.npy", X)
    assert dc.Stream(dc.Mean(), size=2).insert([str(tmp_path / "x.npy")]) == range(40)


@pytest.mark.parametrize("form", [pd.DataFrame, pa.table])
def test_a_leftover_index_is_warned_of_unless_it_is_chosen(form):
    table = form({"__index_level_0__": np.arange(40) / 9, "a": X[:, 0]})
    with pytest.warns(UserWarning, match="'__index_level_0__' looks like a leftover pandas index"):
        columns = exact(table).columns
    assert exact(table, columns=columns).columns == ("__index_level_0__", "a")


def test_names_that_itertuples_replaced_go_by_position():
    frame = FRAME.rename(columns={"a": "two words"})
    stream = stream_of(frame[1:], next(frame.itertuples(index=False)))
    np.testing.assert_allclose(stream.coreset().mean(), X.mean(axis=0))
