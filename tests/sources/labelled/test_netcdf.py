"""NetCDF files against their specifications, with the netCDF library's own reading beside ours."""

import gc
import os

import netCDF4
import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from remote_support import web_server
from sources_support import TABLE, assert_reads, keys_of, opened, rows_of, weights_of

import dcoreset as dc

CLASSIC = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


def write(path, values, attributes=(), kind="NETCDF4"):
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("t", None)
        file.createDimension("c", values.shape[1])
        variable = file.createVariable("v", values.dtype, ("t", "c"))
        variable[:] = values
        variable.setncatts(dict(attributes))
    return path


def days(first, units="days since 2000-01-01", **attributes):
    time = "time", np.arange(first, first + 20.0), {"units": units, **attributes}
    return xr.Dataset({"t": (("time", "lat"), TABLE[:20, :3] + first)}, {"time": time})


def written(folder, *datasets):
    for number, dataset in enumerate(datasets):
        dataset.to_netcdf(folder / f"{number}.nc")
    return f"{folder}/*.nc"


@pytest.mark.parametrize("kind", CLASSIC)
@pytest.mark.parametrize("seed", range(6))
def test_a_classic_file_is_refused_exactly_when_it_has_lost_a_value(tmp_path, kind, seed):
    random, path = np.random.default_rng(seed), tmp_path / "t.nc"
    types = ["i1", "i2", "i4", "f4", "f8", *(["u2", "i8"] if kind == CLASSIC[2] else [])]
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.setncatts({"variables": "x" * seed, "dimensions": np.int16([1, 2, 3]), "mode": 0.5})
        file.createDimension("t", None if seed % 3 else 5)
        file.createDimension("c", 3)
        for name in ["a", "bb", "scalar"][: 1 + seed // 2]:
            dtype, dims = random.choice(types), () if name == "scalar" else ("t", "c")
            variable = file.createVariable(name, dtype, dims)
            variable.note = name
            # No byte of these is zero, so each one that is lost shows.
            value = np.frombuffer(b"\x41" * 8, dtype)[0]
            variable[...] = np.full((5, 3) if dims else (), value)
    content, whole = path.read_bytes(), xr.load_dataset(path, engine="netcdf4")
    expected = np.hstack([one.to_numpy() for one in whole.values() if one.ndim]).astype(float)
    with web_server(tmp_path) as web:
        assert_reads(f"{web.url}/t.nc", expected)
    for cut in range(5):
        path.write_bytes(content[: len(content) - cut])
        if xr.load_dataset(path, engine="netcdf4").equals(whole):
            assert_reads(path, expected)
        else:
            with pytest.raises(ValueError, match="its variables end at"):
                dc.Table(path)
    path.write_bytes(content[: random.integers(4, 100)])
    with pytest.raises(ValueError, match="copied whole"):
        dc.Table(path)


BYTES = (TABLE + 100).astype("u1")
GAPS = np.where(TABLE > 110, np.nan, TABLE)
ODD_ATTRIBUTES = [
    (BYTES.view("i1"), {"_Unsigned": "True"}, BYTES),
    (np.nan_to_num(GAPS, nan=-999).astype("i2"), {"missing_value": "-999"}, GAPS),
    (np.nan_to_num(GAPS, nan=-9.9).astype("f4"), {"missing_value": "-9.9f, 1e20"}, GAPS),
    (
        np.nan_to_num(GAPS * 2, nan=-1).astype("i2"),
        {"missing_value": "-1", "scale_factor": 0.5},
        GAPS,
    ),
]


@pytest.mark.parametrize(("stored", "attributes", "meant"), ODD_ATTRIBUTES)
def test_attributes_that_xarray_misses_are_applied_or_warned_of(
    tmp_path, stored, attributes, meant
):
    path = write(tmp_path / "t.nc", stored, attributes)
    assert_reads(path, meant.astype(float))
    read = xr.load_dataset(path)
    with pytest.warns(
        UserWarning, match=f"^{(read.v != meant).sum().item():,} .*{next(iter(attributes))}"
    ):
        dc.summarize(read, dc.Mean(), size=3)


def test_packing_and_limits_may_be_text_and_markers_signed(tmp_path):
    attributes = {"scale_factor": "0.5", "add_offset": "1", "valid_max": "118"}
    path = write(tmp_path / "t.nc", TABLE.astype("i2"), attributes)
    assert_reads(path, TABLE / 2 + 1)
    with pytest.warns(UserWarning, match=f"^{(TABLE > 118).sum()} .*valid_range"):
        dc.summarize(path, dc.Mean(), size=3)
    write(path, np.int8([[-1, -2], [3, 4]]), {"_Unsigned": "true", "missing_value": np.int8(-1)})
    with pytest.warns(UserWarning, match="^1 .*missing_value.*255"):
        dc.summarize(path, dc.Mean(), size=3)


@pytest.mark.parametrize(
    "later",
    [days(15), days(0, "days since 2000-01-16"), days(15).isel(time=slice(None, None, -1))],
    ids=["same units", "other units", "reversed"],
)
def test_times_that_are_in_two_files_are_warned_of(tmp_path, later):
    with pytest.warns(UserWarning, match=r"^5 label.*'time'.*2000-01-.*0\.nc and .*2\.nc"):
        assert opened(written(tmp_path, days(0), days(40), later)).n_rows == 60


@pytest.mark.filterwarnings("error::UserWarning")
def test_rows_that_each_file_numbers_anew_do_not_overlap(tmp_path):
    part = pd.DataFrame({"a": TABLE[:, 0]}).to_xarray()
    assert opened(written(tmp_path, part, part)).n_rows == 460


def test_what_each_file_notes_of_itself_comes_with_its_rows(tmp_path):
    def noted(first):
        issued = (), first, {"units": "days since 2000-01-01"}
        return days(first).assign(base=first, version=3).assign_coords(issued=issued, height=2)

    pattern = written(tmp_path, noted(0), noted(20))
    coreset = dc.summarize(pattern, dc.Mean(), size=2, by="base")
    taken = coreset.take(pattern)
    assert coreset.points.shape[1] == 3 and list(coreset.groups) == [0, 20]
    np.testing.assert_array_equal(taken.base, coreset.indices // 20 * 20)
    np.testing.assert_array_equal(taken.issued.dt.day, taken.base + 1)
    with pytest.raises(ValueError, match="'height' has other values"):
        dc.Table(written(tmp_path, noted(0), noted(20).assign_coords(height=10)))


@pytest.mark.filterwarnings("error::xarray.SerializationWarning")
@pytest.mark.parametrize(
    ("firsts", "calendar"),
    [((91_000, 105_000), "standard"), ((-190_000, 0), "standard"), ((0, 105_000), "360_day")],
)
def test_times_of_any_era_have_one_type(tmp_path, firsts, calendar):
    units = "days since 2006-01-01"
    pattern = written(tmp_path, *(days(first, units, calendar=calendar) for first in firsts))
    coreset = dc.summarize(pattern, dc.Mean(), size=1, by="time.year")
    coreset.take(pattern).to_netcdf(tmp_path / "out.cdf")
    numbers = np.add.outer(firsts, np.arange(20)).ravel()[coreset.indices]
    with netCDF4.Dataset(tmp_path / "out.cdf") as file:
        found = netCDF4.num2date(file["time"][:], file["time"].units, file["time"].calendar)
    assert list(map(str, found)) == list(map(str, netCDF4.num2date(numbers, units, calendar)))


@pytest.mark.parametrize("form", ["memory", "files", "store", "array of a store"])
def test_coordinates_along_the_rows_are_keys_and_weights(tmp_path, form):
    data = xr.decode_cf(xr.concat([days(0), days(20)], "time"))
    data = data.assign_coords(site=("time", ["a", "b"] * 20), share=("time", TABLE[:40, 0]))
    if form == "files":
        source = written(tmp_path, data.isel(time=slice(7)), data.isel(time=slice(7, None)))
    elif form == "memory":
        source = data
    else:
        data.to_zarr(tmp_path / "t.zarr", zarr_format=2)
        source = tmp_path / ("t.zarr" if form == "store" else "t.zarr/t")
    plan = opened(source, by=["site", "time.month"], weights="share", typed=True, leaf_rows=9)
    assert keys_of(plan) == list(zip(["a", "b"] * 20, [1] * 31 + [2] * 9, strict=True))
    np.testing.assert_array_equal(weights_of(plan), TABLE[:40, 0])
    np.testing.assert_array_equal(rows_of(plan), data.t)
    assert dc.sample(source, 4, by="site").sizes["time"] == 8


@pytest.mark.parametrize("kind", ["NETCDF4", CLASSIC[0]])
def test_a_small_file_at_a_url_is_fetched_once(tmp_path, kind):
    values = np.tile(TABLE, (4, 100))
    write(tmp_path / "t.nc", values, kind=kind)
    with web_server(tmp_path) as web:
        coreset = dc.summarize(f"{web.url}/t.nc/v", dc.Mean(), size=3)
    np.testing.assert_array_equal(coreset.points, values[coreset.indices])
    assert len(web.sizes) == 1 and len(web.requests) <= 4


@pytest.mark.skipif(os.name != "posix", reason="Windows cannot replace an open file")
@pytest.mark.parametrize("read", [str, xr.open_dataset, lambda path: xr.open_mfdataset([path]) * 2])
def test_a_file_that_is_replaced_is_noticed_whoever_opened_it(tmp_path, read):
    data = read(write(tmp_path / "t.nc", TABLE))
    plan = opened(data)
    before = plan.fingerprint()
    plan.require_unchanged()
    write(tmp_path / "u.nc", TABLE + 1).replace(tmp_path / "t.nc")
    with pytest.raises(ValueError, match=r"t\.nc has changed"):
        plan.require_unchanged()
    assert opened(data).fingerprint() != before


def test_no_file_stays_open(tmp_path):
    dc.summarize(path := write(tmp_path / "t.nc", TABLE), dc.Mean(), size=3).take(path)
    gc.collect()
    assert str(path) not in [file.path for file in psutil.Process().open_files()]
