"""`compare`, against brute force and pandas."""

import dask
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sampling_support import gaps, hard, mixed

import dcoreset as dc

MIXED, HARD = mixed(3000), hard(1200)


@pytest.fixture(autouse=True)
def many_leaves():
    with dask.config.set({"dcoreset.leaf-size": "32kB"}, scheduler="sync"):
        yield
    plt.close("all")


@pytest.mark.parametrize("table", [MIXED, HARD], ids=["mixed", "hard"])
def test_the_gaps_and_missing_shares_of_any_rows(table):
    rows = [5, 3, 3, *range(40, 400, 7)]
    found = dc.compare(table, rows).to_dataframe()
    assert found.index.tolist() == table.columns.tolist()
    np.testing.assert_allclose(found.gap, gaps(table, np.array(rows)), atol=1e-12)
    np.testing.assert_allclose(found.table_missing, table.isna().mean())
    np.testing.assert_allclose(found.subset_missing, table.iloc[rows].isna().mean())


def test_the_weights_of_the_table_and_of_any_coreset_count():
    weights, numbers = 1.0 + MIXED.paid.to_numpy(), ["price", "items"]
    coreset = dc.summarize(MIXED, dc.OneMean(), eps=0, columns=numbers, weights=weights)
    found = dc.compare(MIXED, coreset, weights=weights).to_dataframe()
    np.testing.assert_allclose(found.gap, gaps(MIXED, coreset.indices, weights, coreset.weights))
    means = np.average(MIXED[[*numbers, "paid"]].astype(float), axis=0, weights=weights)
    np.testing.assert_allclose(found.table_mean[[*numbers, "paid"]], means)
    np.testing.assert_allclose(found.subset_mean[numbers], means[:2])
    assert found.table_mean[["city", "when"]].isna().all()


def test_a_coreset_remembers_its_column_of_weights():
    coreset = dc.summarize(MIXED, dc.Distribution(), size=10, weights="price")
    assert dc.compare(MIXED, coreset).to_dataframe().gap.max() == pytest.approx(coreset.error)


@pytest.mark.parametrize("size", [50, 900])
def test_the_random_gap_is_that_of_real_random_samples(size):
    table, random = HARD[["heavy", "answer", "unique", "late text"]], np.random.default_rng(0)
    drawn = [gaps(table, random.choice(1200, size, replace=False)) for _ in range(60)]
    found = dc.compare(table, range(size)).to_dataframe().random_gap
    np.testing.assert_allclose(found, pd.DataFrame(drawn).median(), rtol=0.35)


def test_the_card_and_the_plot_begin_with_the_worst_column():
    table = MIXED.rename(columns={"when": "<when>$"})
    comparison = dc.compare(table, range(100))
    assert repr(comparison).splitlines()[2].split()[:2] == ["<when>$", "0.9667"]
    assert "&lt;when&gt;" in comparison._repr_html_() and "<when>" not in comparison._repr_html_()
    axes = comparison.plot()
    assert len(axes) == 4 and axes[0].get_title().startswith("<when>$")
    whole, own = (line.get_xdata() for line in axes[0].lines)
    assert own[-1] == table.iloc[99, 4] and whole[-1] > table.iloc[2990, 4]
    (ax,) = comparison.plot("city")
    assert ax.patches[0].get_width() == pytest.approx((table.city == "Oslo").mean())
    with pytest.raises(ValueError, match="columns must be some of"):
        comparison.plot(["town"])


def test_hard_columns_can_be_drawn():
    axes = dc.compare(HARD, range(30)).plot(["all missing", "instant", "wait", "late text"])
    axes[0].figure.draw_without_rendering()
    assert [ax.get_xlabel() for ax in axes] == ["", "", "seconds", "share of rows"]


def test_arrays_have_numbered_columns():
    found = dc.compare(np.arange(20).reshape(10, 2), [0], columns=[1]).to_dataframe()
    assert found.gap.to_dict() == {1: pytest.approx(0.9)}


def test_rows_of_another_table_are_refused():
    with pytest.raises(ValueError, match="numbered 0 to 2999"):
        dc.compare(MIXED, [3000])
    with pytest.raises(ValueError, match="empty"):
        dc.compare(MIXED, [])
    with pytest.raises(ValueError, match="differ"):
        dc.compare(mixed(3000, seed=1), dc.summarize(MIXED, dc.Distribution(), size=5))
