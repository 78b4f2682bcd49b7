"""The arrays of a saved coreset, read within limits.

Zarr allocates whatever a store's metadata or a chunk's header claims. So the little of the format
that `save` writes is read here, and every size is checked before it is allocated.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dcoreset._io.remote import Address
from dcoreset._result.places import file_at

# The limits, which docs/format.md states.
MOST_EXPANSION = 2**31  # the bytes that the arrays may take beyond the size of their files
MOST_JSON_BYTES = 2**26  # a million column names take a third of this
_MOST_CHUNK_BYTES = 2**28  # `save` writes chunks of 32 MiB, or of one row
_MOST_CHUNKS = 2**16  # which makes 2 TiB


class OverLimit(ValueError):
    """A size that no real coreset has."""


@dataclass(frozen=True)
class StoredArray:
    folder: Address
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[np.generic]
    compressed: bool

    @classmethod
    def open(cls, folder: Address) -> "StoredArray":
        metadata = read_metadata(folder)
        shape, dtype = tuple(metadata["shape"]), np.dtype(str(metadata["data_type"]))
        chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        codecs = [codec["name"] for codec in metadata["codecs"]]
        whole = all(type(n) is int and n >= 0 for n in shape + chunks)
        if not (whole and all(chunks) and len(chunks) == len(shape) <= 2 and dtype.kind in "biuf"):
            raise ValueError(f"{folder.name} has shape {shape}, chunks {chunks} and type {dtype}")
        if codecs not in (["bytes"], ["bytes", "zstd"]):
            raise ValueError(f"{folder.name} has the codecs {codecs}, which save never writes")
        return cls(folder, shape, chunks, dtype.newbyteorder("<"), "zstd" in codecs)

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(-(-n // step) for n, step in zip(self.shape, self.chunks, strict=True))

    @property
    def chunk_bytes(self) -> int:
        return math.prod(self.chunks) * self.dtype.itemsize

    def read(self) -> NDArray[np.generic]:
        """A lost chunk reads as zeros, as it does in Zarr."""
        from numcodecs import Zstd

        array = np.zeros(self.shape, self.dtype)
        for cell in np.ndindex(self.grid) if array.size else ():
            if not (file := file_at(self.folder.child("/".join(["c", *map(str, cell)])))):
                continue
            data = file.read(0, 2 * self.chunk_bytes + 1024)  # more than compression ever adds
            if self.compressed:  # into an output, so that the chunk's header cannot ask for more
                data = Zstd().decode(data, out=np.zeros(self.chunk_bytes, np.uint8))
            part = array[
                tuple(slice(i * n, (i + 1) * n) for i, n in zip(cell, self.chunks, strict=True))
            ]
            chunk = np.frombuffer(data, self.dtype).reshape(self.chunks)
            part[...] = chunk[tuple(map(slice, part.shape))]
        return array


def read_metadata(folder: Address) -> Any:
    if not (file := file_at(folder.child("zarr.json"))):
        raise ValueError(f"{folder.name}/zarr.json is missing")
    check_limit(f"{folder.name}/zarr.json holds", file.size, MOST_JSON_BYTES, "bytes")
    return json.loads(file.read(0, file.size))


def check_sizes(arrays: Mapping[str, StoredArray]) -> None:
    """Refuse arrays that would take long to read, or far more memory than their files suggest."""
    sizes = {name: math.prod(array.grid) * array.chunk_bytes for name, array in arrays.items()}
    for name, array in arrays.items():
        check_limit(f"a chunk of {name} claims", array.chunk_bytes, _MOST_CHUNK_BYTES, "bytes")
    if (claimed := sum(sizes.values())) > MOST_EXPANSION:  # only then must the files be listed
        folders = (array.folder for array in arrays.values())
        largest = max(sizes, key=sizes.__getitem__)
        check_limit(
            f"with {largest} of shape {arrays[largest].shape}, its arrays exceed their files by",
            claimed - sum(one.request(lambda system, path: system.du(path)) for one in folders),
            MOST_EXPANSION,
            "bytes",
        )
    n_chunks = sum(math.prod(array.grid) for array in arrays.values())
    check_limit("its arrays claim", n_chunks, _MOST_CHUNKS, "chunks")


def check_limit(what: str, found: int, most: int, unit: str) -> None:
    if found > most:
        raise OverLimit(f"{what} {found:,} {unit}, and the limit is {most:,}")
