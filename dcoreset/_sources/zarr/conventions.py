"""Packed and missing values, as xarray and the CF conventions store them in Zarr."""

import base64
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcoreset._blocks.block import Block, Floats, Index
from dcoreset._blocks.matrix import as_floats
from dcoreset._sources.zarr.internals import Array


@dataclass(frozen=True)
class Encoding:
    """A stored value `v` is missing if it is in `missing`, and else means `v * scale + offset`."""

    missing: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    wrap: tuple[float, float] | None = None  # the range that integers of the wrong sign belong in

    def decode(self, stored: Floats) -> Floats:
        values = stored
        if self.wrap is not None:
            low, high = self.wrap
            values = values + (high - low) * ((values < low) * 1.0 - (values >= high))
        values = values * self.scale
        values += self.offset
        for marker in self.missing:
            values[stored == marker] = np.nan
        return values


@dataclass(frozen=True)
class Decoded(Block):
    """A block of packed values, decoded."""

    block: Block
    encoding: Encoding

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    def stored(self, index: Index) -> Floats:
        return self.encoding.decode(as_floats(self.block.stored(index)))


def encoding_of(array: Array, label: str) -> Encoding | None:
    """What the attributes of a Zarr array say about its values, if anything."""
    attributes, dtype = array.attrs.asdict(), array.dtype
    units, meant = str(attributes.get("units", "")), str(attributes.get("dtype", ""))
    if (" since " in units and "calendar" in attributes) or meant.startswith("timedelta"):
        raise TypeError(
            f"Found dates or durations (units {units!r}) in {label}, not real numbers. To use "
            "the stored counts, pass the array from xarray.open_zarr(..., decode_cf=False)."
        )
    markers = [attributes.get("_FillValue"), attributes.get("missing_value")]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        markers.append(array.metadata.fill_value)
    try:
        missing = np.array([value for marker in markers for value in _numbers(marker)])
        (scale,) = _numbers(attributes.get("scale_factor")) or [1.0]
        (offset,) = _numbers(attributes.get("add_offset")) or [0.0]
    except (TypeError, ValueError, struct.error) as error:
        raise ValueError(
            f"Cannot understand how {label} is packed ({error}). Its attributes scale_factor, "
            "add_offset, _FillValue and missing_value must be numbers: correct or remove them."
        ) from error
    if dtype.kind == "f":
        missing = missing.astype(dtype)  # 1e20 in JSON stands for the float32 nearest to it
    wrap, size = None, 2.0 ** (8 * dtype.itemsize)
    match dtype.kind, str(attributes.get("_Unsigned")).lower():
        case "i", "true":
            wrap = (0.0, size)
        case "u", "false":
            wrap = (-size / 2, size / 2)
    encoding = Encoding(tuple(missing[~np.isnan(missing)].tolist()), scale, offset, wrap)
    return None if encoding == Encoding() else encoding


def _numbers(value: Any) -> list[float]:
    if value is None:
        return []
    if isinstance(value, list | tuple):
        return [number for item in value for number in _numbers(item)]
    if isinstance(value, str) and value.endswith("="):
        return list(struct.unpack("<d", base64.standard_b64decode(value)))
    return [float(value)]
