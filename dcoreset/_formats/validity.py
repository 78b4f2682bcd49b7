"""Values that the CF conventions call invalid, and that xarray reads as numbers all the same.

We read them as xarray does, and warn. This serves NetCDF files and xarray objects as well as Zarr.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._blocks.block import Block, spans, tile_rows
from dcoreset._system.notices import Notice

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

# What netCDF leaves where nothing was written, by stored type. Bytes have no value to spare.
_DEFAULT_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63},
    **{"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}
_ROUNDING = 2.0**-22  # limits and values may each have passed through float32

Range = tuple[float, float]  # of decoded values, with room for their rounding


@dataclass(frozen=True)
class Validity:
    """What to look for among the decoded values of one variable."""

    label: str
    valid: Range | None = None
    unwritten: Range | None = None  # netCDF's default fill value
    markers: tuple[float, ...] = ()  # the stored values that were decoded as missing
    unmasked: tuple[float, ...] = ()  # the values that were meant to be, but that xarray misses

    def notices(self, block: Block) -> list[Notice]:
        return [] if block.is_sparse else [*self._suspects(block), *self._masked(block)]

    def _suspects(self, block: Block) -> Iterator[Notice]:
        if not (self.valid or self.unwritten or self.unmasked):
            return
        for values in _tiles(block):
            if self.valid:
                low, high = np.array(self.valid)
                if _reach(values, low, upward=False) or _reach(values, high, upward=True):
                    outside = values[(values < low) | (values > high)]
                    yield self._found(outside, "lie outside its valid_range (valid_min, valid_max)")
            if self.unwritten:
                low, high = np.array(self.unwritten)
                if _reach(values, low if low > 0 else high, upward=low > 0):
                    unwritten = values[(values >= low) & (values <= high)]
                    yield self._found(unwritten, "equal netCDF's default fill value")
            if self.unmasked:
                fault = "stand for a _FillValue or missing_value that xarray does not apply"
                yield self._found(values[np.isin(values, self.unmasked)], fault)

    def _found(self, values: NDArray[Any], fault: str) -> Notice:
        return Notice(
            f"<count> value(s) of {self.label} {fault}, the first being <first>. They were read "
            "as numbers, as xarray reads them. If they are missing values, open the data in "
            "xarray and mask them with where().",
            len(values),
            f"{values[0]:g}" if len(values) else "",
        )

    def _masked(self, block: Block) -> Iterator[Notice]:
        # Zero is Zarr's default fill value, and seldom meant to mark what is missing: warn of it.
        quiet = 0 not in self.markers
        if self.markers and (quiet or any(np.isnan(values).any() for values in _tiles(block))):
            yield Notice(
                f"In {'the data' if quiet else self.label}, values equal to the fill value "
                f"{' or '.join(f'{marker:g}' for marker in self.markers)} count as missing, as in "
                "xarray. To read them as numbers, open it in xarray with mask_and_scale=False "
                "(which also leaves packed values packed), or store it with another fill value.",
                quiet=quiet,
            )


def _tiles(block: Block) -> Iterator[NDArray[Any]]:
    return map(block.stored, spans(block.shape[0], tile_rows(block.shape[1])))


def _reach(values: NDArray[Any], limit: float, upward: bool) -> bool:
    """Whether any value is at or beyond the limit: one quick pass, which skips NaN."""
    if upward:
        return bool(np.fmax.reduce(values, axis=None) >= limit)
    return bool(np.fmin.reduce(values, axis=None) <= limit)


def validity_of(label: str, attributes: Mapping[Any, Any], dtype: "DTypeLike") -> Validity | None:
    """The check of a variable stored as `dtype`. Of xarray's, pass `attrs | encoding`."""
    dtype = np.dtype(dtype)
    scale, offset = (
        float(next(iter(_numbers(attributes, name)), default))
        for name, default in (("scale_factor", 1), ("add_offset", 0))
    )
    unsigned = dtype.kind == "i" and attributes.get("_Unsigned") == "true"

    def decoded(low: float, high: float) -> Range:
        if unsigned:
            low, high = (x % 256**dtype.itemsize if -np.inf < x < 0 else x for x in (low, high))
        low, high = _widened(low, high) if dtype.kind == "f" else (low - 0.5, high + 0.5)
        low, high = sorted((low * scale + offset, high * scale + offset))
        return low, high

    lows = _numbers(attributes, "valid_range")[:1] or _numbers(attributes, "valid_min")
    highs = _numbers(attributes, "valid_range")[1:] or _numbers(attributes, "valid_max")
    valid = None
    if lows or highs:
        low, high = (lows or [-np.inf])[0], (highs or [np.inf])[0]
        # CF wants limits in stored units. Floats beside packed integers are in unpacked ones.
        if dtype.kind != "f" and isinstance((lows or highs)[0], float):
            valid = _widened(low - abs(scale) / 2, high + abs(scale) / 2)
        else:
            valid = decoded(low, high)

    fills = _numbers(attributes, "_FillValue")
    markers = tuple(dict.fromkeys(fills + _numbers(attributes, "missing_value")))
    # A fill value of its own replaces the default. But xarray gives one to floats that had none.
    default = None if fills and dtype.kind != "f" else _DEFAULT_FILLS.get(dtype.str[1:])
    unwritten = None if default is None or unsigned else decoded(default, default)
    return Validity(label, valid, unwritten, markers) if valid or unwritten or markers else None


def _numbers(attributes: Mapping[Any, Any], name: str) -> list[float]:
    values = np.ravel(attributes.get(name, ()))
    return list(values[~np.isnan(values)].tolist()) if values.dtype.kind in "iuf" else []


def _widened(low: float, high: float) -> Range:
    return low - _ROUNDING * abs(low), high + _ROUNDING * abs(high)
