"""Packed, missing and invalid values, held against xarray."""

import base64
import struct
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr
from sources_support import TABLE, leaves, opened, rows_of

import dcoreset as dc
from dcoreset._system.notices import summed

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")

NETCDF_FILL = 9.969209968386869e36


def write(path, values, attributes, zarr_format=3, **options):
    """An array with exactly these attributes, in a group that xarray can open."""
    if zarr_format == 2:
        attributes = attributes | {"_ARRAY_DIMENSIONS": ["row", "column"]}
    else:
        options["dimension_names"] = ["row", "column"]
    group = zarr.create_group(path, zarr_format=zarr_format)
    config = {"write_empty_chunks": True}
    return group.create_array("x", data=values, attributes=attributes, config=config, **options)


def warned(data):
    found = summed(leaf.notices for leaf in leaves(opened(data)))
    return [str(notice) for notice in found if not notice.quiet]


def generated(random, zarr_format):
    """Values, attributes and a fill value, with markers that do and do not fit the type."""

    def pick(*choices):
        return choices[random.integers(len(choices))]

    dtype = np.dtype(pick("i1", "u1", "i2", "u2", "i4", "u4", "i8", "f2", "f4", "f8", ">i2", ">f4"))
    if dtype.kind == "f":
        pool = [0.0, -9.9, 999.0, 0.1, 1234.5, float("nan")]
    else:
        pool = [0, 1, 100, np.iinfo(dtype).min, np.iinfo(dtype).max, np.iinfo(dtype).max - 1]
    values = np.array(pool, dtype)[random.integers(len(pool), size=(12, 3))]
    fill = pick(*pool)
    if dtype.kind == "f" and zarr_format == 3:
        fill = base64.standard_b64encode(struct.pack("<d", fill)).decode()
    choices = {
        "_FillValue": fill,
        "missing_value": pick(pick(*pool), [pool[1], pool[3]], -1),
        "scale_factor": pick(0.01, -2.5, 1.0, float(np.float32(0.1)), [0.5]),
        "add_offset": pick(273.15, 7, 0.0),
        "_Unsigned": pick("true", "false", "True"),
    }
    attributes = {name: value for name, value in choices.items() if random.random() < 0.45}
    if isinstance(attributes.get("scale_factor"), list):
        attributes.setdefault("add_offset", 1.0)  # xarray cannot read such a factor alone
    return values, attributes, pick(None, *pool) if zarr_format == 2 else pick(*pool)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_generated_encodings_are_decoded_bit_for_bit_as_by_xarray(zarr_format, n_cases=60):
    random, compared = np.random.default_rng(zarr_format), 0
    for _ in range(n_cases):
        values, attributes, fill = generated(random, zarr_format)
        array = write({}, values, attributes, zarr_format, fill_value=fill)
        with warnings.catch_warnings(action="ignore"):
            try:
                expected = xr.open_zarr(array.store, chunks=None, consolidated=False).x.to_numpy()
            except (OverflowError, KeyError, TypeError):  # a few encodings are beyond xarray
                continue
        compared += 1
        case = f"{values.dtype}, {attributes}, fill {fill}"
        np.testing.assert_array_equal(rows_of(opened(array)), expected.astype(float), case)
    assert compared > 0.8 * n_cases


def test_the_marker_of_big_endian_unsigned_integers_keeps_its_byte_order():
    """xarray swaps the bytes of this marker, and so reads 100 as a number and 25600 as missing."""
    values = np.array([[100, 25600, -1]], ">i2")
    array = write({}, values, {"_Unsigned": "true"}, zarr_format=2, fill_value=100)
    np.testing.assert_array_equal(rows_of(opened(array)), [[np.nan, 25600, 65535]])


def test_booleans_and_dates_are_what_xarray_takes_them_for():
    flags = write({}, np.array([[0, 1, 2]], "i1"), {"dtype": "bool"})
    np.testing.assert_array_equal(rows_of(opened(flags)), [[0, 1, 1]])
    with pytest.raises(TypeError, match="Found dates"):
        opened(write({}, TABLE, {"units": "days since 2000-01-01"}))
    assert opened(write({}, TABLE, {"units": "mm since last reading"})).n_rows == 230


@pytest.mark.parametrize(
    ("dtype", "odd", "attributes", "fault"),
    [
        ("f8", 500, {"valid_range": [0.0, 200.0]}, "valid_range"),
        ("f4", -1, {"valid_min": 0}, "valid_range"),
        ("i2", 121, {"valid_max": 120, "scale_factor": -0.1, "add_offset": 5.0}, "valid_range"),
        (
            "i2",
            300,
            {"valid_range": [100.0, 102.0], "scale_factor": 0.01, "add_offset": 100.0},
            "valid_range",
        ),
        ("i1", -1, {"valid_range": [0, -6], "_Unsigned": "true"}, "valid_range"),
        ("f4", NETCDF_FILL, {}, "default fill"),
        ("f8", NETCDF_FILL, {"missing_value": -999}, "default fill"),
        ("i2", -32767, {"scale_factor": 0.3}, "default fill"),
        ("i1", -1, {"missing_value": -1, "_Unsigned": "true"}, "xarray does not apply"),
    ],
)
def test_invalid_values_are_read_and_warned_of(dtype, odd, attributes, fault):
    values = TABLE.astype(dtype)
    assert warned(write({}, values, attributes)) == []
    values[::50, 2] = odd
    (message,) = warned(write({}, values, attributes, chunks=(20, 6)))
    assert message.startswith("5 value(s)")
    assert fault in message


def test_values_at_the_limits_and_masked_ones_are_valid():
    limits = {"valid_range": [-0.1, 0.1], "missing_value": 99}
    assert warned(write({}, np.array([[-0.1, 0.1, 99]], "f4"), limits)) == []
    assert warned(write({}, np.array([[-32767, 5]], "i2"), {"_FillValue": 5})) == []


def test_a_fill_value_that_made_the_missing_values_is_named():
    counts = np.arange(30).reshape(10, 3) % 7
    zeros = write({}, counts, {}, zarr_format=2)
    with pytest.raises(ValueError, match="row 0, column 0.*fill value 0 .*mask_and_scale=False"):
        dc.summarize(zeros, dc.Mean(), eps=0)
    with pytest.warns(UserWarning, match="fill value 0 count as missing"):
        assert dc.summarize(zeros, dc.Mean(), eps=0, nan_policy="omit").n_omitted == 5
    as_numbers = xr.open_zarr(zeros.store, mask_and_scale=False, consolidated=False)
    np.testing.assert_array_equal(rows_of(opened(as_numbers)), counts)
    with pytest.raises(ValueError, match="All 10 rows.*fill value 0"):
        dc.summarize(write({}, counts * [0, 1, 1], {}, 2), dc.Mean(), eps=0, nan_policy="omit")

    meant = write({}, counts, {"_FillValue": 6})
    with pytest.raises(ValueError, match="fill value 6"):
        dc.summarize(meant, dc.Mean(), eps=0)
    assert warned(meant) == []
