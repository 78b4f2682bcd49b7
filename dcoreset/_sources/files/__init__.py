"""Paths and URLs, and the file formats other than Zarr."""
