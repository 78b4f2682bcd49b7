"""A program that uses every name, argument and flag of the first release. Never edit it to pass."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.figure import Figure
from oracles import assert_contract, assert_true_error, losses
from support import local_client

import dcoreset as dc
from dcoreset import paper
from dcoreset.__main__ import main

X = np.random.default_rng(0).lognormal(size=(300, 4))
W = 1.0 + np.arange(300) % 3


@pytest.fixture(scope="module")
def client():
    with local_client(1) as client:
        yield client


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (dc.Mean, {}),
        (dc.OneMean, {}),
        (dc.PCA, {"k": 2}),
        (dc.SVD, {"k": 2}),
        (dc.LeastSquares, {"intercept": False}),
        (dc.KDE, {"bandwidth": 2.0}),
        (dc.Queries, {"loss": losses, "relative": True}),
    ],
)
def test_objectives(kind, arguments):
    objective = kind(**arguments)
    assert objective == kind(*arguments.values())
    assert {name: getattr(objective, name) for name in arguments} == arguments
    assert_contract(dc.summarize(X, objective, eps=0.2), X, eps=0.2)


@pytest.mark.filterwarnings("ignore:The columns 2, 0, 1 meet unnamed")  # X could be in either order
def test_functions_and_the_coreset(client, tmp_path):
    shared = {"data": X, "objective": dc.PCA(1), "weights": W, "columns": [2, 0, 1]}
    shared |= {"nan_policy": "omit", "client": client, "progress": False}
    c = dc.summarize(**shared, eps=0.1, size=50, checkpoint=tmp_path / "checkpoint")
    table = X[:, [2, 0, 1]]
    assert isinstance(c, dc.Coreset)
    assert_contract(c, table, W, eps=0.1, size=50)
    assert (c.objective, c.columns, c.n_rows, c.n_omitted) == (dc.PCA(1), (2, 0, 1), 300, 0)
    for subset in c, (c.indices, c.weights):
        assert dc.certify(**shared, subset=subset) == pytest.approx(c.error, rel=1e-4, abs=1e-7)
    merged = dc.merge(coresets=[c, c], eps=0.2, size=50)
    assert_contract(merged, np.tile(table, (2, 1)), np.tile(W, 2), eps=0.2)

    np.testing.assert_allclose(c.mean(), np.average(c.points, 0, c.weights))
    axes = c.pca(n_components=2)
    np.testing.assert_allclose(axes.transform(X=table), (table - axes.mean_) @ axes.components_.T)
    assert axes.explained_variance_.shape == axes.explained_variance_ratio_.shape == (2,)
    assert c.to_dataframe()["weight"].to_dict() == dict(zip(c.indices, c.weights, strict=True))
    ax = Figure().subplots()
    assert c.plot(ax=ax) is ax
    assert "PCA(k=1)" in repr(c) and "PCA(k=1)" in c._repr_html_()
    c.save(path=tmp_path / "c.zarr", overwrite=True)
    assert len(dc.load(path=tmp_path / "c.zarr")) == len(c)


def test_stream():
    stream = dc.Stream(objective=dc.Mean(), eps=0.01, size=20, removable=True, nan_policy="omit")
    assert stream.insert(rows=X, weights=W) == range(300)
    stream.remove(numbers=range(10))
    assert_contract(stream.coreset(), X, W * (np.arange(300) >= 10), eps=0.01)


def test_paper():
    ball = X / np.linalg.norm(X, axis=1).max()
    for function in paper.frank_wolfe, paper.fast_frank_wolfe:
        rows, weights = function(points=ball, eps=0.01, weights=W)
        assert np.sum((np.average(ball[rows], 0, weights) - np.average(ball, 0, W)) ** 2) <= 0.02
    for objective, most, given, (rows, weights) in [
        (dc.Mean(), 0.2, W, paper.vector_coreset(points=X, eps=0.1, weights=W, fast=True)),
        (dc.OneMean(), 0.5, W, paper.one_mean_coreset(points=X, eps=0.5, weights=W, fast=True)),
        (dc.SVD(1), 0.5, None, paper.dim_coreset(points=X, k=1, eps=0.5, affine=False, fast=True)),
        (dc.Mean(), 3.3, None, paper.sampled_coreset(data=X, eps=0.1, delta=0.1, seed=0)),
    ]:
        error = dc.certify(X, objective, (rows, weights), weights=given)
        assert_true_error(error, objective, X, given, X[rows], weights)
        assert error <= most


def run(line, status=0):
    result = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def test_command_line(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("x.npy", X)
    np.save("w.npy", W)
    where = f"--scheduler {client.scheduler.address} --wait 30"
    flags = "--eps 0.3 --size 99 --weights w.npy --columns 2,0,1 --nan-policy omit --overwrite"
    choices = "mean", "one-mean", "least-squares", "kde --bandwidth 2", "svd --k 1", "pca --k 1"
    for number, choice in enumerate(choices):
        more = f"--objective {choice} --checkpoint ck{number} --no-progress"
        run(f"summarize x.npy c.zarr {flags} {more} {where}")
        assert_contract(dc.load("c.zarr"), X[:, [2, 0, 1]], W, eps=0.3)
    c = dc.load("c.zarr")
    expected = {"objective": "pca", "k": 1, "error": c.error, "size": len(c), "n_rows": 300}
    expected |= {"n_omitted": 0, "n_columns": 3, "columns": [2, 0, 1], "total_weight": 600}
    assert expected.items() <= json.loads(run("info c.zarr --json")).items()
    assert "PCA(k=1)" in run("info c.zarr")
    assert "OK" in run(f"verify c.zarr x.npy --weights w.npy --progress {where}")
    np.save("short.npy", X[1:])
    assert "MISMATCH" in run("verify c.zarr short.npy", 1)
    # Starting clusters is slow, and tested elsewhere: these flags only have to be understood.
    starting = "--workers 1 --memory-limit 1GB --cluster cluster.yaml --progress"
    for command in "verify c.zarr x.npy", "summarize x.npy d.zarr --objective mean --size 3":
        refusal = run(f"{command} {starting} {where}", 2)
        assert "--cluster and --workers and --memory-limit cannot apply" in refusal
    assert dc.__version__ in run("--version")
    assert "demo" in run("-h")
    assert "Usage" in run("demo --help")
