import numpy as np
import pandas as pd
import pytest
import xarray as xr
from manual_support import run_page


def write_ocean(random):
    days = pd.date_range("2024-01-01", periods=60)
    grid = {"lat": np.linspace(-60, 60, 6), "time": days, "lon": np.arange(0.0, 360, 45)}
    fields = {name: xr.DataArray(random.normal(size=(6, 60, 8)), grid) for name in ("sst", "wind")}
    ocean = xr.Dataset(fields).where(lambda ocean: (ocean.lat < 30) | (ocean.lon > 100))
    for month, part in ocean.groupby("time.month"):
        part.to_netcdf(f"ocean-{month}.nc")


@pytest.mark.filterwarnings("ignore:Left out")
def test_the_guide(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_ocean(np.random.default_rng(0))
    names = run_page("docs/climate.md")
    land = names["sst"].isnull().all("time")
    assert (names["eofs"].sst.isnull() == land).all()
    assert names["days"].weight.sum() == pytest.approx(60)
    assert not land.sel(lat=names["places"].lat, lon=names["places"].lon).any()
