import numpy as np
import pandas as pd
import pytest
from manual_support import run_page, write_flights


@pytest.mark.filterwarnings("ignore:Left out")
def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_flights(np.random.default_rng(0))
    run_page("docs/tables.md")
    chosen = pd.read_csv("chosen.csv", dtype={"flight": str}).set_index("flight")
    flights = pd.read_csv("flights.csv", dtype={"flight": str}).set_index("flight")
    pd.testing.assert_frame_equal(chosen.drop(columns="weight"), flights.loc[chosen.index])
    assert chosen.weight.sum() == pytest.approx(500)
