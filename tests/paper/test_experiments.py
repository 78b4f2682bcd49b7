"""The command that redraws the paper's experiments, and the samplers that it compares with."""

import numpy as np
import pandas as pd
import paper_experiments
import pytest
import samplers
import zarr
from paper_experiments import mean_methods, svd_methods
from PIL import Image


@pytest.fixture
def table():
    return np.random.default_rng(0).lognormal(size=(300, 4))


@pytest.mark.parametrize(
    "sample",
    [
        samplers.uniform,
        samplers.sum_sensitivity,
        lambda table, size, seed: samplers.svd_sensitivity(table, 2, size, seed),
    ],
    ids=["uniform", "sum", "svd"],
)
def test_samplers_are_unbiased(table, sample):
    indices, weights = sample(table, 200_000, 0)
    np.testing.assert_allclose(weights @ table[indices], table.sum(axis=0), rtol=0.02)


def test_no_method_exceeds_its_budget(table):
    for method in mean_methods(table) + svd_methods(table, 2):
        indices, weights = method.build(6, 0) if method.is_random else method.build(6)
        assert 1 <= len(indices) == len(weights) <= 6, method.name


def test_svd_measures_on_a_worked_case():
    """Rows 2·e1 and e2. The second alone picks the line e2, which costs 4 where e1 costs 1."""
    judge = paper_experiments.svd_judge(np.diag([2.0, 1]), 1)
    excess, worst = judge((np.array([1]), np.array([1.0]))).values()
    assert (excess, worst) == pytest.approx((3, 1), rel=1e-4)


def test_own_tables_are_read_in_each_format(table, tmp_path):
    np.save(tmp_path / "t.npy", table)
    zarr.create_array(tmp_path / "t.zarr", data=table, chunks=(70, 4))
    pd.DataFrame(table, columns=list("abcd")).assign(text="x").to_parquet(tmp_path / "t.parquet")
    for name in ("t.npy", "t.zarr", "t.parquet"):
        np.testing.assert_array_equal(paper_experiments.read_table(tmp_path / name), table)


def test_the_command_measures_and_plots_an_own_table(table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table[3, 1] = np.nan
    np.save("mine.npy", table)
    sizes = ["--mean-sizes", "6", "--svd-sizes", "8", "--seeds", "2"]
    paper_experiments.main(["mine.npy", "--k", "2", *sizes])
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 14 and not any("nan" in line for line in lines)
    for name in ("paper-mean.png", "paper-svd.png"):
        with Image.open(name) as picture:
            assert len(picture.getcolors()) > 7

    with pytest.raises(SystemExit, match=r"^2$"):
        paper_experiments.main(["mine.npy", "--k", "4"])
    assert "below the table's rank, 4, not 4" in capsys.readouterr().err
