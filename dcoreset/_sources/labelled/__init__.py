"""Data whose axes have labels: xarray, NetCDF and AnnData."""
