"""Bad arguments and bad values get an error that names the cause."""

import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
from oracles import OBJECTIVES, assert_contract
from support import counting, write_store

import dcoreset as dc


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"eps": None}, ValueError, "eps.*size"),
        ({"eps": -0.1}, ValueError, "eps must be .* not -0.1"),
        ({"eps": np.nan}, ValueError, "eps must be finite.* not nan"),
        ({"eps": np.inf}, ValueError, "eps must be finite.* not inf"),
        ({"eps": "0.1"}, TypeError, "'0.1'"),
        ({"size": 0}, ValueError, "at least 1"),
        ({"size": 2.5}, TypeError, "size must be a whole.* not 2.5"),
        ({"size": True}, TypeError, "size must be a whole.* not True"),
        ({"objective": "pca"}, TypeError, r"PCA\(k\).*'pca'"),
        ({"objective": dc.Mean}, TypeError, "class Mean"),
        ({"objective": dc.PCA(6)}, ValueError, "k=6.*6 column.*1 to 5"),
        ({"nan_policy": "drop"}, ValueError, "'drop'"),
        ({"client": "tcp://127.0.0.1:1"}, TypeError, "Client"),
        ({"progress": "yes"}, TypeError, "'yes'"),
        ({"checkpoint": True}, TypeError, "folder"),
        ({"weights": np.ones(5)}, ValueError, r"(?=.*weights)(?=.*\b5\b)(?=.*\b4,?000\b)"),
    ],
)
def test_bad_arguments_fail_before_any_reading(table, tmp_path, arguments, kind, message):
    array, reads = counting(write_store(tmp_path / "x.zarr", table, 1000))
    with pytest.raises(kind, match=message):
        dc.summarize(array, **{"objective": dc.Mean(), "eps": 0.1} | arguments)
    assert not reads


@pytest.mark.parametrize(
    ("kind", "argument"),
    [
        *[(dc.PCA, k) for k in (0, 1.5, True, "2")],
        *[(dc.KDE, bandwidth) for bandwidth in (0, np.nan, np.inf, "wide")],
        (dc.LeastSquares, "yes"),
        (dc.Queries, "loss"),
    ],
)
def test_objectives_show_a_bad_argument(kind, argument):
    with pytest.raises((ValueError, TypeError), match=str(argument)):
        kind(argument)


def test_a_missing_store(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.zarr"):
        dc.summarize(tmp_path / "absent.zarr", dc.Mean(), eps=0.1)


def test_a_bad_setting(table):
    with dask.config.set({"dcoreset.fan-in": 1}), pytest.raises(ValueError, match="fan-in is 1"):
        dc.summarize(table, dc.Mean(), eps=0.1)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=repr)
def test_nan_is_located_or_omitted(deep_tree, table, objective):
    table = table[:1500]
    for value in np.nan, -np.inf:
        table[1210, 4] = value
        with pytest.raises(ValueError, match="row 1210, column 4.*nan_policy"):
            dc.summarize(table, objective, eps=0.1)
    table[:350, 1], table[350:700, 1] = np.nan, np.inf  # whole leaves
    coreset = dc.summarize(table, objective, eps=0.1, nan_policy="omit")
    assert coreset.n_omitted == 701
    assert "701 omitted" in repr(coreset)
    clean = np.isfinite(table).all(axis=1)
    assert_contract(coreset, np.where(clean[:, None], table, 0), clean * 1.0, eps=0.1)


def test_nan_is_located_where_chunk_sizes_are_unknown(deep_tree, table):
    table[3210, :2] = 1, np.nan
    data = da.from_array(table, chunks=(500, 6))
    with pytest.raises(ValueError, match=f"row {np.sum(table[:3210, 0] > 0)}, column 1"):
        dc.summarize(data[data[:, 0] > 0], dc.Mean(), eps=0.1)


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
@pytest.mark.parametrize("rows", [slice(3210, 3211), slice(None)])
def test_values_whose_squares_overflow(deep_tree, table, nan_policy, rows):
    table[rows, 2] = -1e200
    with pytest.raises(ValueError, match=r"-1e\+200 at row \d+, column 2.*overflows"):
        dc.summarize(table, dc.PCA(2), eps=0.1, nan_policy=nan_policy)


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_a_bad_weight_is_located(deep_tree, table, value):
    weights = np.where(np.arange(4000) == 3210, value, 1)
    with pytest.raises(ValueError, match="weight of row 3210"):
        dc.summarize(table, dc.Mean(), eps=0.1, weights=weights, nan_policy="omit")


def test_nothing_to_summarize(deep_tree, table):
    with pytest.raises(ValueError, match="All weights are zero"):
        dc.summarize(table, dc.Mean(), eps=0.1, weights=np.zeros(4000))
    with pytest.raises(ValueError, match="All 4,000 rows hold NaN"):
        dc.summarize(table * np.nan, dc.Mean(), eps=0.1, nan_policy="omit")
    data = da.from_array(table, chunks=(500, 6))
    with pytest.raises(ValueError, match="no rows"):
        dc.summarize(data[data[:, 0] > 1e9], dc.Mean(), eps=0.1)


def test_too_many_columns_for_least_squares_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 4,096 columns, not 4,097.*d x d"):
        dc.summarize(da.zeros((10**7, 4097)), dc.LeastSquares(), size=10)


@pytest.mark.parametrize("objective", [dc.Mean(), dc.OneMean()], ids=repr)
def test_the_means_have_no_width_limit(objective):
    rows = np.random.default_rng(0).normal(size=(40, 100_000))
    coreset = dc.summarize(rows, objective, size=20)
    shift = coreset.mean() - rows.mean(axis=0)
    assert shift @ shift / rows.var(axis=0).sum() <= coreset.error * (1 + 1e-9) < 0.2


def test_blocks_of_fill_get_one_warning(deep_tree, table, tmp_path):
    table[500:1500] = 0
    with pytest.warns(UserWarning, match="2 chunk.*absent.*c/1/0.*fill value") as caught:
        coreset = dc.summarize(write_store(tmp_path / "x.zarr", table, 500), dc.Mean(), eps=0.1)
    assert len(caught) == 1
    assert_contract(coreset, table, eps=0.1)


@pytest.mark.parametrize(
    ("code", "unused"),
    [
        ("", "numpy click"),
        ("from dcoreset._cli import main; main(['--help'], standalone_mode=False)", "numpy"),
        (
            "dcoreset.summarize([[1, 2], [3, 5]], dcoreset.Mean(), size=1)",
            "distributed pandas zarr matplotlib xarray dask.array",
        ),
    ],
)
def test_unused_libraries_are_not_imported(code, unused):
    script = f"import dcoreset, sys\n{code}\nprint(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert not set(unused.split()) & set(loaded.stdout.split())


def test_every_public_name_resolves():
    assert all(getattr(dc, name) for name in dir(dc))
    assert not hasattr(dc, "summarise")
