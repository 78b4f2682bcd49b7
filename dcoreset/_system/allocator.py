"""Letting glibc reuse the memory of a tile's temporaries inside a Dask worker.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ set. That also freezes the size from which glibc
maps fresh pages for an allocation at 128 KiB, below a tile, and faulting those pages in again for
every tile takes longer than the arithmetic.
"""

import ctypes
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from <malloc.h>
_FROZEN_MMAP_BYTES = 2**17
_MMAP_BYTES = 2**22  # from this size NumPy asks for huge pages, which are cheap to fault in
_TRIM_BYTES = 2**23


@cache
def _initial_trim_bytes() -> int | None:
    """The trim threshold, if that is the only way in which this process's malloc was tuned."""
    try:
        # glibc read these at start-up. `os.environ` can differ: a LocalCluster writes to it.
        variables = Path("/proc/self/environ").read_bytes().split(b"\0")
    except OSError:
        return None
    tunings = [
        line for line in variables if re.match(rb"MALLOC_(TRIM|MMAP)_|GLIBC_TUNABLES=", line)
    ]
    found = re.fullmatch(rb"MALLOC_TRIM_THRESHOLD_=([1-9]\d{0,8}|0)", b"\0".join(tunings))
    return int(found[1]) if found and hasattr(ctypes.CDLL(None), "mallopt") else None


def _set(mmap_bytes: int, trim_bytes: int) -> None:
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_MMAP_THRESHOLD, mmap_bytes)
    mallopt(_M_TRIM_THRESHOLD, trim_bytes)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise both thresholds for a while. Does nothing where they could not be put back exactly."""
    trim_bytes = _initial_trim_bytes()
    if trim_bytes is None:
        yield
        return
    _set(_MMAP_BYTES, max(trim_bytes, _TRIM_BYTES))
    try:
        yield
    finally:
        _set(_FROZEN_MMAP_BYTES, trim_bytes)
