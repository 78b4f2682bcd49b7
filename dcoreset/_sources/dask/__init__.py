"""Dask arrays and DataFrames, and xarray data, which Dask reads unless it is in memory."""
