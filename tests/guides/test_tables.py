import numpy as np
import pandas as pd
import pytest
from manual_support import run_page, write_flights
from sampling_support import gaps


def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_flights(np.random.default_rng(0))
    run_page("docs/tables.md")
    flights, sample, chosen = (
        pd.read_csv(f"{name}.csv", dtype={"flight": str}, parse_dates=["date"]).set_index("flight")
        for name in ("flights", "sample", "chosen")
    )
    pd.testing.assert_frame_equal(sample, flights.loc[sample.index])
    assert len(sample) == 200
    assert gaps(flights, flights.index.get_indexer(sample.index)).max() < 0.02
    pd.testing.assert_frame_equal(chosen.drop(columns="weight"), flights.loc[chosen.index])
    assert chosen.weight.sum() == pytest.approx(500)
